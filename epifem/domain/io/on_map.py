"""A mesh in longitude and latitude, or in a projection, put on the equal-area plane in km."""

from typing import Any

import numpy as np

from epifem.errors import EpifemError
from epifem.readers.projection import choose_projection, project
from epifem.readers.rasters import transformer


def on_map(
    points: np.ndarray, solid: bool, crs: Any, notes: list[str]
) -> tuple[np.ndarray, str, np.ndarray | None]:
    """The points in km, their projection, and the heights that a surface had before it was laid flat."""
    import pyproj

    if points.shape[1] < 2:
        raise EpifemError("A mesh with one coordinate cannot be on a map. Leave out `crs`.")
    places = np.column_stack(transformer(crs, "EPSG:4326").transform(*points[:, :2].T))
    if not np.isfinite(places).all() or np.abs(places[:, 1]).max() > 90 or np.abs(places[:, 0]).max() > 360:
        raise EpifemError(
            f"The mesh has {_extent(points)}, which "
            f"{pyproj.CRS.from_user_input(crs).name} cannot have. Check "
            "its `crs`, and that x is the longitude."
        )
    crs_wkt = choose_projection(places, np.ones(len(places)))
    plane = project(crs_wkt, places)
    if solid:
        notes.append("The mesh's z was taken to be in metres, and is now in km like x and y.")
        return np.column_stack([plane, points[:, 2] / 1000]), crs_wkt, None
    if points.shape[1] == 2 or not np.ptp(points[:, 2]):
        return plane, crs_wkt, None
    notes.append("The mesh was laid flat on the map, and its z is the field 'elevation'.")
    return plane, crs_wkt, points[:, 2]


def degrees_note(points: np.ndarray) -> list[str]:
    """A note if a mesh is where a map in degrees would be. Others are drawn from the origin, or about it."""
    if points.shape[1] < 2:
        return []
    low, high = points.min(axis=0), points.max(axis=0)
    fits = low[0] >= -180 and high[0] <= 360 and max(-low[1], high[1]) <= 90
    away = np.linalg.norm(np.clip(0, low[:2], high[:2])) > 2
    # Heights in metres dwarf a few degrees.
    if points.shape[1] == 3 and (high - low)[2] < 2 * (high - low)[:2].max():
        return []
    note = (
        f"The mesh has {_extent(points)}, which may be degrees of longitude and latitude, "
        "but was taken as it is. "
        'Give crs="EPSG:4326" if they are, or crs="planar" if not.'
    )
    return [note] if fits and away else []


def _extent(points: np.ndarray) -> str:
    return " and ".join(
        f"{axis} from {x.min():.6g} to {x.max():.6g}" for axis, x in zip("xy", points.T, strict=False)
    )
