"""Reading the part of a raster that a mesh needs, no finer than it needs, and placing the mesh in it."""

from __future__ import annotations

import math
import os
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from epifem.errors import EpifemError, listing, plural, suggest, warn
from epifem.readers import grids
from epifem.readers.archives import contents, is_packed, unpacked
from epifem.readers.fills import equal_to
from epifem.readers.names import match_names
from epifem.readers.pixels import Pixels, Window, check_fills
from epifem.readers.text import existing_file

_STRIP = 2_000_000  # pixels read at a time
_NETCDF = (".nc", ".nc4", ".cdf", ".netcdf")
_SUFFIXES = (".tif", ".tiff", ".asc", ".bil", ".img", ".grd", ".grib", ".grb", ".grb2", ".grib2", *_NETCDF)


def transformer(source: Any, target: Any, force_over: bool = False) -> Any:
    """A pyproj transformer with x (or longitude) first."""
    import pyproj

    try:
        return pyproj.Transformer.from_crs(source, target, always_xy=True, force_over=force_over)
    except pyproj.exceptions.ProjError as error:
        raise EpifemError(
            f"The coordinate system cannot be used ({error}). Give a `crs` such as 'EPSG:4326'."
        ) from None


@dataclass
class Band:
    """One band of an open raster. Positions in it are (column, row), in pixels from its top left corner."""

    pixels: Pixels
    nodata: Sequence[float]
    crs: Any
    noted: set[float] = field(default_factory=set)

    @property
    def name(self) -> str:
        return self.pixels.name

    @property
    def size(self) -> np.ndarray:
        return np.array(self.pixels.size)

    def positions(self, places: np.ndarray, geographic: bool) -> list[np.ndarray]:
        """Where places fall: (lon, lat) if `geographic`, or else coordinates in the raster's own system.

        Places on both sides of the meridian at which a projection is cut fall on it twice, once at each
        edge, and run on beyond it.
        """
        x, y = places.T
        if not geographic:
            return [self.pixels.at(x, y)]
        east, north = transformer("EPSG:4326", self._system()).transform(x, y)
        if not (np.isfinite(east).all() and np.isfinite(north).all()):
            raise EpifemError(f"The projection of {self.name} does not reach the domain. Check its `crs`.")
        if self._wraps():
            # Make the longitudes continuous across the antimeridian, on the raster's side of it.
            centre = (self.pixels.bounds[0] + self.pixels.bounds[2]) / 2
            east = centre + (east[0] - centre + 180) % 360 - 180 + (east - east[0] + 180) % 360 - 180
            return [self.pixels.at(east, north)]
        plain = self.pixels.at(east, north)
        unbroken = x[0] + (x - x[0] + 180) % 360 - 180
        over = transformer("EPSG:4326", self.crs, force_over=True)
        with np.errstate(invalid="ignore"):
            turns = [self.pixels.at(*over.transform(unbroken + turn, y)) for turn in (0, 360, -360)]
            agreeing = [np.abs(each - plain).max(axis=1) < 1e-3 for each in turns]
        whole = any(each.all() for each in agreeing)
        found = (
            [plain] if whole else [each for each, agrees in zip(turns, agreeing, strict=True) if agrees.any()]
        )
        if not found or not np.isfinite(found).all():
            raise EpifemError(
                f"The projection of {self.name} is cut within the domain. Reproject the raster."
            )
        # A raster of the Pacific may itself run on beyond the edge.
        return [each for each in found if self._holds(each)] or [*filter(self._holds, turns), plain][:1]

    def _holds(self, positions: np.ndarray) -> bool:
        inside = (positions.max(axis=0) > 0) & (positions.min(axis=0) < self.size)
        return bool(np.isfinite(positions).all() and inside.all())

    def blocks(
        self,
        corner: np.ndarray,
        shape: np.ndarray,
        step: np.ndarray,
        *,
        counts: bool,
        frame: int = 0,
        only: Callable[[np.ndarray], np.ndarray] | None = None,
    ) -> tuple[np.ndarray, np.ndarray]:
        """The sum and the number of valid pixels in each of `shape` blocks of `step` pixels, from `corner`.

        The blocks may run off the raster, or round the globe. Both arrays are indexed [row, column].
        `only` says which pixels to add, given their centres as (column, row) in blocks.
        """
        sums, valid = np.zeros(shape[::-1]), np.zeros(shape[::-1])
        turn = round(360 / abs(self.pixels.transform.a)) if self._wraps() else 0
        for shift in sorted({0, turn, -turn}):
            origin = corner + np.array([shift, 0])
            low = np.maximum(origin, 0)
            high = np.minimum(
                origin + shape * step, np.minimum(self.size, [turn or self.size[0], self.size[1]])
            )
            if np.any(high <= low):
                continue
            columns, column_starts = np.unique(
                (np.arange(low[0], high[0]) - origin[0]) // step[0], return_index=True
            )
            height = max(1, _STRIP // (high[0] - low[0]))
            for top in range(low[1], high[1], height):
                bottom = min(top + height, high[1])
                values, good = self._read(((top, bottom), (low[0], high[0])), frame, counts)
                if only is not None:
                    down, along = np.nonzero(values)
                    centres = np.column_stack([along + low[0], down + top]) - origin + 0.5
                    values[down, along] *= only(centres / step)
                rows, row_starts = np.unique(
                    (np.arange(top, bottom) - origin[1]) // step[1], return_index=True
                )
                for target, source in ((sums, values), (valid, good)):
                    across = np.add.reduceat(source, column_starts, axis=1, dtype=float)
                    target[np.ix_(rows, columns)] += np.add.reduceat(across, row_starts, axis=0)
        return sums, valid

    def total(self, frame: int = 0) -> float | None:
        """The sum of all counts, or None if the raster is too large to read for that alone."""
        if self.size.prod() > _STRIP:
            return None
        try:
            return float(self._read(((0, self.size[1]), (0, self.size[0])), frame, False)[0].clip(0).sum())
        except EpifemError:
            return None  # an undeclared fill value, far from the domain

    def _read(self, window: Window, frame: int, counts: bool) -> tuple[np.ndarray, np.ndarray]:
        stored = self.pixels.read(window, frame)
        good = ~np.ma.getmaskarray(stored) & np.isfinite(stored.data) & ~equal_to(stored.data, self.nodata)
        check_fills(self.pixels, stored.data[good], counts, self.noted)
        return np.where(good, stored.data, 0).astype(
            float
        ) * self.pixels.scale + good * self.pixels.offset, good

    def _system(self) -> Any:
        if self.crs is not None:
            return self.crs
        left, bottom, right, top = self.pixels.bounds
        if max(abs(bottom), abs(top)) > 90.5 or min(left, right) < -180.5 or max(left, right) > 360.5:
            raise EpifemError(f"{self.name} does not say which coordinate system it is in. Give it as `crs`.")
        warn(f"{self.name} has no coordinate system, and was taken to be in longitude and latitude.")
        self.crs = "EPSG:4326"
        return self.crs

    def _wraps(self) -> bool:
        import pyproj

        upright = math.isclose(self.pixels.transform.b, 0, abs_tol=1e-12)
        return self.crs is not None and upright and pyproj.CRS.from_user_input(self.crs).is_geographic


@contextmanager
def open_band(
    source: Any, band: int | None, variable: str | None, nodata: float | Sequence[float] | None, crs: Any
) -> Iterator[Band]:
    """From a file, perhaps packed, or an xarray object. In an archive, `variable` may name a file."""

    def of(pixels: Pixels) -> Band:
        return Band(pixels, [] if nodata is None else np.ravel(nodata).tolist(), crs or pixels.crs)

    if not isinstance(source, str | os.PathLike):
        yield of(grids.grid_pixels(source, "the xarray object", variable, band))
        return
    with unpacked(existing_file(source), _SUFFIXES, "raster") as files:
        named = [each for each in files if variable and 0 in match_names([each.name, each.stem], [variable])]
        if len(named or files) > 1:
            names = [each.name for each in files]
            raise EpifemError(
                f"{Path(source).name} holds several rasters: {listing(names, 20)}. Unpack "
                "it, or choose one, as "
                f"in variable={names[0]!r}."
            )
        (path,) = named or files
        if _is_netcdf(path):
            with grids.opened(path) as dataset:
                chosen = None if named and variable not in dataset else variable
                yield of(grids.grid_pixels(dataset, path.name, chosen, band))
        else:
            with _gdal_pixels(path, band, None if named else variable) as pixels:
                yield of(pixels)


def may_have_times(source: Any) -> bool:
    """Whether a raster is of a kind that can have a time axis."""
    if not isinstance(source, str | os.PathLike):
        return True
    path = existing_file(source)
    return (
        any(each.suffix.lower() in _NETCDF for each in contents(path))
        if is_packed(path)
        else _is_netcdf(path)
    )


def _is_netcdf(path: Path) -> bool:
    with path.open("rb") as file:
        return path.suffix.lower() in _NETCDF or file.read(3) == b"CDF"


@contextmanager
def _gdal_pixels(path: Path, band: int | None, variable: str | None) -> Iterator[Pixels]:
    import rasterio

    try:
        with warnings.catch_warnings(action="ignore", category=rasterio.errors.NotGeoreferencedWarning):
            dataset = rasterio.open(path.resolve())
        with dataset:
            if not dataset.count and dataset.subdatasets:
                held = listing(each.rpartition(":")[2] for each in dataset.subdatasets)
                raise EpifemError(
                    f"{path.name} holds several rasters: {held}. Save one as GeoTIFF or NetCDF."
                )
            if dataset.transform.is_identity:
                raise EpifemError(f"{path.name} does not say where its pixels are. Save it as a GeoTIFF.")
            if variable is not None:
                names = [each or "" for each in dataset.descriptions]
                if (band := match_names([variable], names)[0] + 1) < 1:
                    hint = suggest(variable, filter(None, names))
                    raise EpifemError(f"{path.name} has no band called {variable!r}. {hint}")
            if (band is None and dataset.count != 1) or (band is not None and band not in dataset.indexes):
                raise EpifemError(
                    f"{path.name} has {plural(dataset.count, 'band')}. Choose one with `band`, counting "
                    "from 1."
                )
            index = band or 1
            yield Pixels(
                path.name if dataset.count == 1 else f"band {index} of {path.name}",
                (dataset.width, dataset.height),
                dataset.crs.to_wkt() if dataset.crs else None,
                dataset.transform,
                lambda window, frame: dataset.read(index, window=window, masked=True),
                dataset.scales[index - 1],
                dataset.offsets[index - 1],
                dataset.nodatavals[index - 1] is not None,
                dataset.units[index - 1] or "",
            )
    except rasterio.errors.RasterioError as error:
        raise EpifemError(
            f"Cannot read {path.name} as a raster ({error.__cause__ or error}). Is it a whole GeoTIFF?"
        ) from None
