"""Triangles that fill an outline."""

import numpy as np

from epifem.errors import EpifemError
from epifem.meshing.gmsh_process import run_gmsh, time_limit
from epifem.meshing.rings import Rings
from epifem.meshing.sizes import Sizes

_REMEDY = "Try a slightly different size."


def areas(points: np.ndarray, triangles: np.ndarray) -> np.ndarray:
    """The signed area of each triangle: positive for one that runs anticlockwise."""
    u, v = (points[triangles[:, corner]] - points[triangles[:, 0]] for corner in (1, 2))
    return (u[:, 0] * v[:, 1] - u[:, 1] * v[:, 0]) / 2


def node_areas(points: np.ndarray, triangles: np.ndarray) -> np.ndarray:
    return np.bincount(triangles.ravel(), np.repeat(areas(points, triangles) / 3, 3), len(points))


def triangulate(rings: Rings, sizes: Sizes, nodes: float) -> tuple[np.ndarray, np.ndarray]:
    """The points and the anticlockwise triangles. `nodes` is the count to expect, for the time limit."""
    # gmsh's tolerances are absolute, so it works near the origin in units of the edge length.
    origin, unit = rings.xy.mean(axis=0), sizes.largest
    mesh = run_gmsh(
        "plane",
        time_limit(nodes + len(rings.xy)),
        _REMEDY,
        xy=(rings.xy - origin) / unit,
        after=rings.after,
        ring=rings.ring,
        piece=rings.piece,
        sizes=_view(_graded(rings, sizes), origin, unit),
    )
    points, triangles = mesh["points"][:, :2] * unit + origin, mesh["cells"]
    signed = areas(points, triangles)
    triangles[signed < 0] = triangles[signed < 0, ::-1]
    if not (signed.all() and np.isclose(np.abs(signed).sum(), rings.shape().area, rtol=1e-6, atol=0)):
        raise EpifemError(f"gmsh's triangles do not fill the outline. {_REMEDY}")
    return points, triangles


def _graded(rings: Rings, sizes: Sizes) -> Sizes:
    """The sizes, growing gradually from the outline's short edges."""
    middles = rings.middles
    local = sizes.at(middles)
    if not len(sizes.points) and (rings.lengths > 0.6 * local).all():
        return sizes
    inner = middles + rings.inward * (1.5 * local / rings.lengths)[:, None]
    low, high = rings.xy.min(axis=0) - 4 * sizes.largest, rings.xy.max(axis=0) + 4 * sizes.largest
    frame = np.array([low, high, [low[0], high[1]], [high[0], low[1]]])
    further = middles + rings.inward * (3 * local / rings.lengths)[:, None]
    others = np.vstack([inner, further, frame])
    values = np.append(np.minimum(local, 1.4 * rings.lengths), sizes.at(others))
    return sizes.including(np.vstack([middles, others]), values)


def _view(sizes: Sizes, origin: np.ndarray, unit: float) -> np.ndarray:
    """Rows of x, y, z and size at the three corners of each triangle, as gmsh takes a field."""
    if not len(sizes.points):
        return np.empty((0, 12))
    corners = sizes.triangulation.simplices
    corners = corners[(sizes.values[corners] < unit).any(axis=1)]
    x, y = ((sizes.points - origin) / unit).T
    return np.hstack([x[corners], y[corners], np.zeros(corners.shape), sizes.values[corners] / unit])
