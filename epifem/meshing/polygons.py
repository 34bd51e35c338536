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
    """The polygons made valid: all that a shell encloses, less its holes. Both lobes of a bow tie count."""
    return shapely.make_valid(polygons, method="structure", keep_collapsed=False)


def union(polygons: Any) -> shapely.MultiPolygon:
    return shapely.MultiPolygon(list(parts(shapely.union_all(polygons))[0]))


def holes(shape: Any) -> np.ndarray:
    """The holes of a polygon or multipolygon, as polygons."""
    rings, owners = shapely.get_rings(parts(shape)[0], return_index=True)
    return shapely.polygons(rings[np.diff(owners, prepend=-1) == 0])


def samples(polygons: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A few thousand points that fill the polygons, the area that each stands for, and its polygon."""
    areas, found = shapely.area(polygons), []
    for polygon, area, inside in zip(polygons, areas, shapely.point_on_surface(polygons), strict=True):
        grid = np.empty((0, 2))
        if (count := int(60 * np.sqrt(area / areas.sum()))) > 1:
            steps = (np.indices((count, count)).reshape(2, -1).T + 0.5) / count
            low, high = np.reshape(polygon.bounds, (2, 2))
            grid = low + steps * (high - low)
            grid = grid[shapely.contains_xy(polygon, *grid.T)]
        found.append(grid if len(grid) else shapely.get_coordinates(inside))
    counts = np.array([len(each) for each in found])
    return np.concatenate(found), np.repeat(areas / counts, counts), np.repeat(np.arange(len(found)), counts)
