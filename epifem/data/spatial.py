"""Values that come from places, tables and rasters. Each becomes a nodal array through `_on(domain)`."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from epifem.checks import is_number, require_number, settle
from epifem.errors import EpifemError, suggest

if TYPE_CHECKING:
    from epifem.domain.domain import Domain


@dataclass(frozen=True)
class Spot:
    """`count` individuals within `radius` of the place `at`, most of them near its centre.

    On a map `at` is (lon, lat) and `radius` is in km. The count is exact however coarse the mesh is:
    a spot too small to resolve goes to the nodes of the cell that holds it.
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

    `source` is a table with longitude and latitude columns (x, y and z on a domain that is no map), or a
    GIS file or GeoDataFrame. `column` holds the counts; with None every row counts once. Each count goes
    to the nearest node, or is spread over `radius` (km). Places just off the outline are kept; those well
    outside are left out, with a note. `coordinates` names the columns if they are not found by
    themselves, and `crs` is their system if it is not longitude and latitude. The other options are
    those of `Table`.
    """

    source: Any
    column: str | None
    _: KW_ONLY
    radius: float = 0.0
    coordinates: Sequence[str] | None = None
    crs: str | None = None
    where: Mapping[str, Any] | None = None
    sheet: str | None = None
    decimal: Literal[".", ","] | None = None
    encoding: str | None = None

    def __post_init__(self) -> None:
        require_number(self.radius, "The radius of Points", least=0)

    def _on(self, domain: Domain) -> np.ndarray:
        from epifem.data.points import place_towns

        return place_towns(self, domain)


@dataclass(frozen=True)
class Table:
    """One number per region, from a CSV or xlsx file, a GIS file's attributes or a data frame.

    The column `key` holds the regions' names or codes, and `column` the numbers. A "count" is spread over
    its region, evenly or `proportional_to` another value, and keeps its total; a "value" holds throughout it.

    `where` keeps some rows, as in {"year": 2020}. `missing` is the number for regions that have none.
    Rows that are no region are refused unless `unmatched="skip"`, and several rows for one region
    unless `repeats="sum"`. `sheet` (of a workbook, or a GIS layer), `decimal` (the decimal mark) and
    `encoding` are needed only when the file leaves them in doubt.
    """

    source: Any
    key: str
    column: str
    kind: Literal["count", "value"]
    _: KW_ONLY
    proportional_to: Any = None
    where: Mapping[str, Any] | None = None
    missing: float | None = None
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
        if self.missing is not None:
            require_number(self.missing, "`missing`", least=0 if self.kind == "count" else -np.inf)

    def _on(self, domain: Domain) -> np.ndarray:
        from epifem.data.table import spread_table

        return spread_table(self, domain)


@dataclass(frozen=True)
class Raster:
    """A GeoTIFF or other raster, in any CRS: a "count" per pixel (total kept) or a "value" (averaged).

    A raster of people per km2 is a "value". Coastal pixels count in full; where the population goes on
    across the outline, only the share inside does. `nodata` marks empty pixels and `crs` places the
    raster, if the file does not. `missing` is the value where a "value" raster has no data.
    """

    path: str | os.PathLike[str]
    kind: Literal["count", "value"]
    _: KW_ONLY
    band: int | None = None
    nodata: float | None = None
    crs: str | None = None
    missing: float | None = None

    def __post_init__(self) -> None:
        _require_choice(self, "kind", ("count", "value"))

    def _on(self, domain: Domain) -> np.ndarray:
        from epifem.data.raster import raster_on_nodes

        return raster_on_nodes(self, domain)


def _require_choice(description: object, name: str, choices: Sequence[str]) -> None:
    value = getattr(description, name)
    if value not in choices:
        raise EpifemError(
            f"A {type(description).__name__} cannot have {name}={value!r}. {suggest(value, choices)}"
        )
