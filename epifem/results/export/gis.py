"""GeoTIFF maps and GeoPackage regions.

Both are built in memory and then written, because GDAL does not report every failed write.
"""

from __future__ import annotations

import io
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from epifem.errors import EpifemError
from epifem.files import PathLike, replacing_file
from epifem.results.export.rasterize import Rasterizer
from epifem.results.fields import cell_dimension, find_field
from epifem.results.geometry import region_polygons
from epifem.results.strata import pooled
from epifem.results.summary import outcomes
from epifem.results.tables import require_regions
from epifem.results.text import unused
from epifem.results.times import saved_times, time_label

if TYPE_CHECKING:
    from epifem.domain.domain import Domain
    from epifem.results.result import Result

_MOST_PIXELS = 16_000_000
_RESERVED_COLUMNS = ("fid", "geom", "geometry")


def write_geotiff(
    result: Result,
    path: PathLike,
    names: str | Sequence[str] | None,
    index: int,
    size: float | None,
    crs: Any,
) -> Path:
    from rasterio.io import MemoryFile
    from rasterio.transform import Affine

    projection = _Projection(result.domain, crs)
    names = [names] if isinstance(names, str) else list(names or map(str, (*result.mean, *result.maps)))
    bands = [find_field(result, name) for name in names]
    points = projection(result.domain.points)
    pixels = Rasterizer(points, result.domain.cells, _pixel_size(points, size, 1000 if crs is None else 1))
    with MemoryFile() as memory:
        with memory.open(
            driver="GTiff",
            width=pixels.width,
            height=pixels.height,
            count=len(bands),
            dtype="float64",
            crs=projection.wkt,
            transform=Affine(pixels.size, 0, pixels.left, 0, -pixels.size, pixels.top),
            nodata=np.nan,
            compress="deflate",
            interleave="band",
        ) as raster:
            for band, (name, field) in enumerate(zip(names, bands, strict=True), start=1):
                raster.write(pixels.image(field.at(index), categorical=field.categorical), band)
                raster.set_band_description(band, name)
                raster.set_band_unit(band, field.units)
            raster.update_tags(time=time_label(result, saved_times(result)[index]))
        with replacing_file(path) as draft:
            draft.write_bytes(memory.read())
    return Path(path)


def _pixel_size(points: np.ndarray, size: float | None, unit: float) -> float:
    """A pixel's side in the units of the points, from a `size` that counts in `unit`, or by default."""
    extent = np.ptp(points, axis=0) / unit
    if size is None:
        return unit * extent.max() / np.clip(4 * np.sqrt(len(points)), 500, 2000)
    smallest = np.sqrt(extent.prod() / _MOST_PIXELS)
    if not smallest <= size <= extent.max():
        raise EpifemError(
            f"A pixel size of {size} does not suit a map of {extent[0]:.4g} by {extent[1]:.4g} in "
            f"{'its own units' if unit == 1 else 'km'}. Choose one from {1.01 * smallest:.3g} to "
            f"{0.99 * extent.max():.3g}."
        )
    return unit * size


def write_geopackage(result: Result, path: PathLike, index: int, crs: Any) -> Path:
    import pyogrio.raw
    import shapely

    domain = result.domain
    projection = _Projection(domain, crs)
    require_regions(result)
    polygons = np.array(region_polygons(domain), dtype=object)
    columns = {
        "region": np.array(domain.regions, dtype=object),
        "area": shapely.area(polygons),
        "time": np.full(len(polygons), saved_times(result)[index]),
    }
    totals = {
        name: pooled(result.model, array.variable).isel(time=index) for name, array in result.regions.items()
    }
    # The outcomes keep their names, and a flow that shares one gets an underscore.
    summaries = outcomes(result, by_region=True)
    named = [(unused(str(name), map(str, summaries), str.casefold), each) for name, each in totals.items()]
    for name, values in (*named, *summaries.items()):
        # SQLite ignores the case of column names.
        columns[unused(str(name), [*columns, *_RESERVED_COLUMNS], str.casefold)] = np.asarray(
            values.mean("path"), dtype=float
        )

    memory = io.BytesIO()
    pyogrio.raw.write(
        memory,
        shapely.to_wkb(shapely.transform(polygons, projection)),
        list(columns.values()),
        list(columns),
        layer="regions",
        driver="GPKG",
        geometry_type="MultiPolygon",
        crs=projection.wkt,
    )
    with replacing_file(path) as draft:
        draft.write_bytes(memory.getvalue())
    return Path(path)


def _in_metres(crs: Any) -> Any:
    """The same projection in metres, which GIS programs expect: some misread kilometres."""
    description = crs.to_json_dict()
    for axis in description["coordinate_system"]["axis"]:
        axis["unit"] = "metre"
    return type(crs).from_json_dict(description)


class _Projection:
    """The map from the coordinates of the mesh to those of the file."""

    def __init__(self, domain: Domain, crs: Any) -> None:
        import pyproj

        if domain.dim != 2 or cell_dimension(domain) != 2 or domain.crs is None:
            raise EpifemError(
                "The domain has no place on the Earth, which a GIS file needs. Make it with "
                "Domain.from_boundary, or export with to_paraview instead."
            )
        try:
            target = _in_metres(domain.crs) if crs is None else pyproj.CRS.from_user_input(crs)
            self._transformer = pyproj.Transformer.from_crs(domain.crs, target, always_xy=True)
        except pyproj.exceptions.ProjError as error:
            raise EpifemError(f"Cannot use the CRS {crs!r}: {error}. Give one such as 'EPSG:4326'.") from None
        self.wkt = target.to_wkt()
        self._turn = 0.0
        if not np.isfinite(self(domain.points)).all():
            raise EpifemError(f"The CRS {crs!r} does not cover the whole domain. Leave `crs` out.")
        # Across the antimeridian the coordinates run on past the world's edge, so that the map is one piece.
        if target.is_geographic:
            x = self(domain.points)[:, 0]
            self._turn = 360.0 * (np.ptp(x) > 180 and np.ptp(x % 360) < np.ptp(x))
        elif self._tears(domain):
            self._transformer = pyproj.Transformer.from_crs(
                domain.crs, target, always_xy=True, force_over=True
            )
        if self._tears(domain, cells_only=True):
            raise EpifemError(
                f"The edge of the map in the CRS {crs!r}, such as longitude 180 or a pole, cuts through the "
                "domain. Leave `crs` out, or give one that is centred on the domain."
            )

    def __call__(self, points: np.ndarray) -> np.ndarray:
        x, y = self._transformer.transform(*points.T)
        return np.column_stack([x % self._turn if self._turn else x, y])

    def _tears(self, domain: Domain, *, cells_only: bool = False) -> bool:
        """Whether the world's edge cuts a cell, or the line to a node from the first, as between islands.

        The middle of such a line lands near one of its ends.
        """
        ends = np.column_stack([domain.cells.ravel(), np.roll(domain.cells, 1, axis=1).ravel()])
        if not cells_only:
            ends = np.vstack([ends, np.arange(1, len(domain.points))[:, None] * [0, 1]])
        (one, other), middle = self(domain.points)[ends.T], self(domain.points[ends].mean(axis=1))
        astray, length = (np.hypot(*each.T) for each in (middle - (one + other) / 2, one - other))
        return bool((astray > 0.4 * length + 1e-6 * length.max()).any())
