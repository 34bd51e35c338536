"""Valid polygons from whatever geometries a file holds."""

from typing import Any

import numpy as np
import shapely


def parts(geometries: Any, kind: int = shapely.GeometryType.POLYGON) -> tuple[np.ndarray, np.ndarray]:
    """The non-empty simple geometries of one kind, however deeply nested, and which input each came from."""
    found, owners = shapely.get_parts(geometries, return_index=True)
    while (shapely.get_type_id(found) >= shapely.GeometryType.MULTIPOINT).any():
        found, inner = shapely.get_parts(found, return_index=True)
        owners = owners[inner]
    kept = (shapely.get_type_id(found) == kind) & ~shapely.is_empty(found)
    return found[kept], owners[kept]


def valid(polygons: Any) -> Any:
    """Each with everything that its shell encloses, less its holes. Both lobes of a bow tie count."""
    return shapely.make_valid(polygons, method="structure", keep_collapsed=False)


def union(polygons: Any) -> shapely.MultiPolygon:
    return shapely.MultiPolygon(list(parts(shapely.union_all(polygons))[0]))


def holes(shape: Any) -> np.ndarray:
    """The holes of a polygon or multipolygon, as polygons."""
    rings, owners = shapely.get_rings(parts(shape)[0], return_index=True)
    return shapely.polygons(rings[np.diff(owners, prepend=-1) == 0])


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * bool(count != 1)}"
