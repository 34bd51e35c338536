"""Values that come from places, tables and rasters. Each becomes a nodal array through `_on(domain)`."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import TYPE_CHECKING, Literal

import numpy as np

from epifem.checks import is_number, require_number, settle
from epifem.errors import EpifemError, suggest

if TYPE_CHECKING:
    import xarray as xr

    from epifem.aliases import Value
    from epifem.domain.domain import Domain
    from epifem.readers.tables import Source


@dataclass(frozen=True)
class Spot:
    """People around one place, most of them near its centre.

    The count is exact however coarse the mesh is: a spot too small to resolve goes to the nodes of the
    cell that holds it.

    Parameters
    ----------
    at
        (lon, lat) on a map, and otherwise the coordinates.
    count
        The number of people.
    radius
        Beyond which there are none: km on a map, and otherwise the domain's unit of length.

    Examples
    --------
    >>> import epifem as ef
    >>> round(ef.Domain.rectangle(10, 10, 1).integrate(ef.Spot((5, 5), count=20, radius=2)), 9)
    20.0
    """

    at: Sequence[float] | float
    count: float
    radius: float

    def __post_init__(self) -> None:
        at = tuple(self.at) if isinstance(self.at, Sequence | np.ndarray) else (self.at,)
        if not all(is_number(each) and np.isfinite(each) for each in at):
            raise EpifemError(
                f"A Spot is at {self.at!r}. Give its coordinates as numbers: (lon, lat) or (x, y)."
            )
        settle(self, at=tuple(map(float, at)))
        require_number(self.count, "The count of a Spot", least=0)
        require_number(self.radius, "The radius of a Spot", least=0)

    def _on(self, domain: Domain) -> np.ndarray:
        from epifem.data.placing import place_spot

        return place_spot(domain, np.array(self.at), self.count, self.radius)


@dataclass(frozen=True)
class Points:
    """Counts at places such as towns, as a density with the same total.

    Places just off a coast are moved in, and those across a land border or further out are left out.
    Notes say how many people each is.

    Parameters
    ----------
    source
        A table with columns of longitude and latitude (x, y and z on a domain that is no map), or a GIS file
        or GeoDataFrame.
    column
        The column of counts. With None every row counts once.
    radius
        Over which each count is spread, in km on a map. With 0 it goes to the nearest node.
    coordinates
        The columns of the places, if they are not found by themselves.
    crs
        Their coordinate system, if it is not longitude and latitude.
    where, suppressed, sheet, decimal, encoding
        As for `Table`.

    Examples
    --------
    >>> import epifem as ef
    >>> towns = {"x": [2, 7], "y": [3, 8], "people": [1200, 300]}
    >>> round(ef.Domain.rectangle(10, 10, 1).integrate(ef.Points(towns, "people")))
    1500
    """

    source: Source
    column: str | None
    _: KW_ONLY
    radius: float = 0.0
    coordinates: Sequence[str] | None = None
    crs: str | None = None
    where: Mapping[str, object] | None = None
    suppressed: float | None = None
    sheet: str | None = None
    decimal: Literal[".", ","] | None = None
    encoding: str | None = None

    def __post_init__(self) -> None:
        require_number(self.radius, "The radius of Points", least=0)
        if self.suppressed is not None:
            require_number(self.suppressed, "`suppressed`", least=0)

    def _on(self, domain: Domain) -> np.ndarray:
        from epifem.data.points import place_towns

        return place_towns(self, domain)


@dataclass(frozen=True)
class Table:
    """One number per region, from a table.

    Parameters
    ----------
    source
        A CSV or xlsx file, perhaps zipped, a GIS file's attributes, or a data frame.
    key
        The column of the regions' names or codes; or several, such as ["province", "district"].
    column
        The column of numbers.
    kind
        A "count" is spread over its region and keeps its total. A "value" holds throughout the region.
    proportional_to
        A value in space, such as a `Raster`, that shapes each count. Without it counts are spread evenly.
    where
        The rows to keep, as in {"year": 2020} or {"sex": ["F", "M"]}.
    missing
        The number for regions that have none, which are otherwise refused.
    suppressed
        The number for counts that are withheld, such as "<5".
    unmatched
        Whether to "refuse" or "skip" rows that are no region.
    repeats
        Whether to "refuse" or "sum" several rows for one region.
    sheet, decimal, encoding
        The sheet, layer or file in an archive; the decimal mark; and the text's encoding. They are needed
        only when the file leaves them in doubt.

    Examples
    --------
    >>> import epifem as ef
    >>> italy = ef.Domain.example("italy")
    >>> seeds = {"region": [italy.regions[0]], "cases": [120]}
    >>> round(italy.integrate(ef.Table(seeds, "region", "cases", "count", missing=0)))
    120
    """

    source: Source
    key: str | Sequence[str]
    column: str
    kind: Literal["count", "value"]
    _: KW_ONLY
    proportional_to: Value | None = None
    where: Mapping[str, object] | None = None
    missing: float | None = None
    suppressed: float | None = None
    unmatched: Literal["refuse", "skip"] = "refuse"
    repeats: Literal["refuse", "sum"] = "refuse"
    sheet: str | None = None
    decimal: Literal[".", ","] | None = None
    encoding: str | None = None

    def __post_init__(self) -> None:
        _require_choice(self, "kind", ("count", "value"))
        _require_choice(self, "unmatched", ("refuse", "skip"))
        _require_choice(self, "repeats", ("refuse", "sum"))
        if self.proportional_to is not None and self.kind != "count":
            raise EpifemError("Only counts can be spread in proportion to something. Use kind='count'.")
        if self.suppressed is not None:
            require_number(self.suppressed, "`suppressed`", least=0)
        if self.missing is not None:
            require_number(self.missing, "`missing`", least=0 if self.kind == "count" else -np.inf)

    def _on(self, domain: Domain) -> np.ndarray:
        from epifem.data.table import spread_table

        return spread_table(self, domain)


@dataclass(frozen=True)
class Raster:
    """Counts or values on a grid of pixels, in any coordinate system, and perhaps through time.

    Coastal pixels count in full; where the population goes on across the outline, only the share inside does.
    A raster with a time axis can be a model's parameter, in a run with a start date. Each layer holds
    through its day, month or other interval, and is read when the run reaches it.

    Parameters
    ----------
    path
        A GeoTIFF, NetCDF or other raster file, perhaps zipped, or an xarray DataArray or Dataset.
    kind
        A "count" per pixel keeps its total. A "value", such as rainfall or people per km2, is averaged.
    variable
        The variable of a NetCDF file or Dataset, or the file in an archive, if there are several.
    band
        The one band or time to read, counting from 1.
    nodata
        The stored value, or values, that mark empty pixels, if the file does not say.
    crs
        The coordinate system, if the file does not say.
    missing
        The value where a "value" raster has no data, which is otherwise refused.
    period
        With "year", the layers of one year repeat in every year.

    Examples
    --------
    >>> import epifem as ef
    >>> import xarray as xr
    >>> people = xr.DataArray([[10, 20], [30, 40]], {"y": [2.5, 7.5], "x": [2.5, 7.5]})
    >>> round(ef.Domain.rectangle(10, 10, 1).integrate(ef.Raster(people, "count")))
    100
    """

    path: str | os.PathLike[str] | xr.DataArray | xr.Dataset
    kind: Literal["count", "value"]
    _: KW_ONLY
    variable: str | None = None
    band: int | None = None
    nodata: float | Sequence[float] | None = None
    crs: str | None = None
    missing: float | None = None
    period: Literal["year"] | None = None

    def __post_init__(self) -> None:
        _require_choice(self, "kind", ("count", "value"))
        if self.period is not None:
            _require_choice(self, "period", ("year",))
        if not isinstance(self.path, str | os.PathLike) and not hasattr(self.path, "coords"):
            raise EpifemError(
                f"A Raster is a file or an xarray object with coordinates, not {type(self.path).__name__}."
            )
        if self.nodata is not None and np.asarray(self.nodata).dtype.kind not in "iuf":
            raise EpifemError(f"`nodata` is {self.nodata!r}. Give a number, or a list of numbers.")

    def _on(self, domain: Domain) -> np.ndarray:
        from epifem.data.raster import raster_on_nodes

        return raster_on_nodes(self, domain)


def _require_choice(description: object, name: str, choices: Sequence[str]) -> None:
    value = getattr(description, name)
    if value not in choices:
        raise EpifemError(
            f"A {type(description).__name__} cannot have {name}={value!r}. {suggest(value, choices)}"
        )
