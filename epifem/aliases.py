"""Names for the kinds of argument that the public functions take, for readers, editors and type checkers."""

from __future__ import annotations

import datetime
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Protocol, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

if TYPE_CHECKING:
    from epifem.domain.domain import Domain


class Spatial(Protocol):
    """Data that puts itself on a domain's nodes: a Spot, Table, Points or Raster."""

    def _on(self, domain: Domain) -> np.ndarray: ...


class Temporal(Protocol):
    """A value that goes through several in time: a Series or Switching."""

    @property
    def values(self) -> Iterable[object]: ...


class Distribution(Protocol):
    """A SciPy distribution with its parameters, such as `scipy.stats.expon(scale=2)`."""

    def support(self) -> tuple[Any, Any]: ...

    def cdf(self, x: float, /) -> ArrayLike: ...


class Projection(Protocol):
    """A coordinate reference system of pyproj or rasterio."""

    def to_wkt(self) -> str: ...


class Client(Protocol):
    """A `dask.distributed.Client`, which need not be installed."""

    def submit(self, *args: Any, **kwargs: Any) -> Any: ...


# Values by name. A checker reads a dict of mixed values as one of objects, so the entries are left open.
Values: TypeAlias = Mapping[str, Any]
# A number, formula, nodal array, function of the coordinates, dict by region, or data in space or time.
Value: TypeAlias = float | str | ArrayLike | Callable[..., ArrayLike] | Values | Spatial | Temporal
# A number, or a formula such as a parameter's name.
Scalar: TypeAlias = float | str
# A date: text such as "2020-03-08", or a date of Python, NumPy or pandas.
Date: TypeAlias = str | datetime.date | np.datetime64
# A model time or, in a run with a start date, a date.
Moment: TypeAlias = float | Date
Moments: TypeAlias = Moment | Sequence[Moment] | np.ndarray
# One name or several.
Names: TypeAlias = str | Sequence[str]
# Coordinates: (lon, lat) on a map, and x alone on a line.
Place: TypeAlias = float | Sequence[float] | np.ndarray
# A coordinate reference system: an EPSG code, or text such as "EPSG:4326".
CRS: TypeAlias = int | str | Projection
# Whether to show a bar, or a function that is called with the fraction done.
Progress: TypeAlias = bool | Callable[[float], None]
