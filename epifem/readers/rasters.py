"""Reading the part of a raster that a mesh needs, no finer than it needs, and placing the mesh in it."""

from __future__ import annotations

import math
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from epifem.errors import EpifemError, plural, warn
from epifem.readers.text import existing_file

_STRIP = 2_000_000  # pixels read at a time


def transformer(source: Any, target: Any) -> Any:
    """A pyproj transformer with x (or longitude) first."""
    import pyproj

    try:
        return pyproj.Transformer.from_crs(source, target, always_xy=True)
    except pyproj.exceptions.ProjError as error:
        raise EpifemError(
            f"The coordinate system cannot be used ({error}). Give a `crs` such as 'EPSG:4326'."
        ) from None


@dataclass(frozen=True)
class Band:
    """One band of an open raster. Positions in it are (column, row), in pixels from its top left corner."""

    dataset: Any
    name: str
    index: int
    nodata: float | None
    crs: Any

    @property
    def size(self) -> np.ndarray:
        return np.array([self.dataset.width, self.dataset.height])

    def positions(self, places: np.ndarray, geographic: bool) -> np.ndarray:
        """Where places fall: (lon, lat) if `geographic`, or else coordinates in the raster's own system."""
        x, y = places.T
        if geographic:
            x, y = transformer("EPSG:4326", self._system()).transform(x, y)
            if not (np.isfinite(x).all() and np.isfinite(y).all()):
                raise EpifemError(
                    f"The projection of {self.name} does not reach the domain. Check its `crs`."
                )
            if self._wraps():
                # Make the longitudes continuous across the antimeridian, on the raster's side of it.
                centre = (self.dataset.bounds.left + self.dataset.bounds.right) / 2
                x = centre + (x[0] - centre + 180) % 360 - 180 + (x - x[0] + 180) % 360 - 180
        a, b, c, d, e, f = tuple(~self.dataset.transform)[:6]
        return np.column_stack([a * x + b * y + c, d * x + e * y + f])

    def blocks(
        self, corner: np.ndarray, shape: np.ndarray, step: np.ndarray, *, counts: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """The sum and the number of valid pixels in each of `shape` blocks of `step` pixels, from `corner`.

        The blocks may run off the raster, or round the globe. Both arrays are indexed [row, column].
        """
        sums, valid = np.zeros(shape[::-1]), np.zeros(shape[::-1])
        turn = round(360 / abs(self.dataset.transform.a)) if self._wraps() else 0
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
                values, good = self._read(((top, bottom), (low[0], high[0])), counts)
                rows, row_starts = np.unique(
                    (np.arange(top, bottom) - origin[1]) // step[1], return_index=True
                )
                for target, source in ((sums, values), (valid, good)):
                    across = np.add.reduceat(source, column_starts, axis=1, dtype=float)
                    target[np.ix_(rows, columns)] += np.add.reduceat(across, row_starts, axis=0)
        return sums, valid

    def total(self) -> float | None:
        """The sum of all counts, or None if the raster is too large to read for that alone."""
        return float(self._read(None, False)[0].clip(0).sum()) if self.size.prod() <= _STRIP else None

    def _read(self, window: Any, counts: bool) -> tuple[np.ndarray, np.ndarray]:
        stored = self.dataset.read(self.index, window=window, masked=True)
        good = ~np.ma.getmaskarray(stored) & np.isfinite(stored.data)
        if self.nodata is not None:
            good &= ~np.isclose(stored.data, self.nodata, rtol=1e-6 * (stored.dtype.kind == "f"), atol=0)
        values = (
            stored.data.astype(float) * self.dataset.scales[self.index - 1]
            + self.dataset.offsets[self.index - 1]
        )
        values[~good] = 0
        suspect = values[
            (np.abs(values) > 1e30) | (values < 0 if counts else np.isin(values, (-9999, -99999, -32768)))
        ]
        if suspect.size:
            raise EpifemError(
                f"{self.name} has pixels of {suspect[0]:g}, which is no plausible "
                f"{'count' if counts else 'value'}. "
                f"If they mean 'no data', give nodata={suspect[0]:.7g}."
            )
        return values, good

    def _system(self) -> Any:
        if self.crs is not None:
            return self.crs
        left, bottom, right, top = self.dataset.bounds
        if max(abs(bottom), abs(top)) > 90.5 or min(left, right) < -180.5 or max(left, right) > 360.5:
            raise EpifemError(f"{self.name} does not say which coordinate system it is in. Give it as `crs`.")
        warn(f"{self.name} has no coordinate system, and was taken to be in longitude and latitude.")
        object.__setattr__(self, "crs", "EPSG:4326")
        return self.crs

    def _wraps(self) -> bool:
        import pyproj

        upright = math.isclose(self.dataset.transform.b, 0, abs_tol=1e-12)
        return self.crs is not None and upright and pyproj.CRS.from_user_input(self.crs).is_geographic


@contextmanager
def open_band(
    path: str | os.PathLike[str], band: int | None, nodata: float | None, crs: Any
) -> Iterator[Band]:
    import rasterio

    path = existing_file(path)
    try:
        with warnings.catch_warnings(action="ignore", category=rasterio.errors.NotGeoreferencedWarning):
            dataset = rasterio.open(path.resolve())
        with dataset:
            if dataset.transform.is_identity:
                raise EpifemError(f"{path.name} does not say where its pixels are. Save it as a GeoTIFF.")
            if (band is None and dataset.count != 1) or (band is not None and band not in dataset.indexes):
                raise EpifemError(
                    f"{path.name} has {plural(dataset.count, 'band')}. Choose one with `band`, counting "
                    "from 1."
                )
            system = crs or (dataset.crs.to_wkt() if dataset.crs else None)
            yield Band(dataset, path.name, band or 1, nodata, system)
    except rasterio.errors.RasterioError as error:
        raise EpifemError(
            f"Cannot read {path.name} as a raster ({error.__cause__ or error}). Is it a whole GeoTIFF?"
        ) from None
