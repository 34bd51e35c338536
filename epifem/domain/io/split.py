"""Polygons and solid cells cut into triangles and tetrahedra that match across shared faces."""

import numpy as np

from epifem.domain.simplices import determinant, spans, tangent_frames
from epifem.errors import EpifemError

# The faces of each solid in VTK's node order, all turning the same way seen from outside.
FACES: dict[str, list[tuple[int, ...]]] = {
    "pyramid": [(0, 3, 2, 1), (0, 1, 4), (1, 2, 4), (2, 3, 4), (3, 0, 4)],
    "wedge": [(0, 2, 1), (3, 4, 5), (0, 1, 4, 3), (1, 2, 5, 4), (2, 0, 3, 5)],
    "hexahedron": [(0, 3, 2, 1), (4, 5, 6, 7), (0, 1, 5, 4), (1, 2, 6, 5), (2, 3, 7, 6), (3, 0, 4, 7)],
}


def _skin(kind: str, cells: np.ndarray) -> np.ndarray:
    """The triangles that cover each solid cell, as cells x triangles x 3.

    A four-sided face is cut from its lowest node, as its other cell cuts it.
    """
    triangles = []
    for face in FACES[kind]:
        nodes = cells[:, face]
        if len(face) == 4:
            nodes = np.take_along_axis(nodes, (nodes.argmin(axis=1)[:, None] + np.arange(4)) % 4, axis=1)
            triangles.append(nodes[:, [0, 2, 3]])
        triangles.append(nodes[:, :3])
    return np.stack(triangles, axis=1)


def _cones(skin: np.ndarray, apex: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The tetrahedra from each cell's apex to the triangles that do not touch it, and the cell of each."""
    parents, faces = np.nonzero((skin != apex[:, None, None]).all(axis=2))
    return np.column_stack([apex[parents], skin[parents, faces]]), parents


def _folded(points: np.ndarray, tetrahedra: np.ndarray, parents: np.ndarray, count: int) -> np.ndarray:
    """Which cells have tetrahedra of both orientations, which therefore overlap."""
    volumes = determinant(spans(points, tetrahedra))
    return np.bincount(parents, np.abs(volumes), count) > (1 + 1e-9) * np.abs(
        np.bincount(parents, volumes, count)
    )


def split_solids(
    kind: str, cells: np.ndarray, points: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Tetrahedra, the cell of each, and the cells that needed a node at their centre.

    A cell is cut from its lowest node. One too warped for that is cut from its centre; these new nodes are
    numbered after `points`.
    """
    skin = _skin(kind, cells)
    tetrahedra, parents = _cones(skin, cells.min(axis=1))
    folded = _folded(points, tetrahedra, parents, len(cells))
    warped = np.flatnonzero(folded)
    if len(warped):
        centres = points[cells[warped]].mean(axis=1)
        more, owners = _cones(skin[warped], len(points) + np.arange(len(warped)))
        for centre in centres[_folded(np.vstack([points, centres]), more, owners, len(warped))]:
            raise EpifemError(
                f"The {kind} near {centre.tolist()} folds over itself. Repair or refine the mesh there."
            )
        tetrahedra = np.vstack([tetrahedra[~folded[parents]], more])
        parents = np.concatenate([parents[~folded[parents]], warped[owners]])
    return tetrahedra, parents, warped


def split_quads(cells: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Triangles and the quad of each. The cut is the Delaunay diagonal, or the only one inside the quad."""
    corners = np.pad(points, ((0, 0), (0, 3 - points.shape[1])))[cells]
    ahead, behind = np.roll(corners, -1, axis=1) - corners, np.roll(corners, 1, axis=1) - corners
    turns = np.cross(ahead, behind)
    sines = np.linalg.norm(turns, axis=2)
    # In a simple quad, the corner that spans the largest triangle is convex.
    reference = turns[np.arange(len(cells)), sines.argmax(axis=1)]
    signs = np.einsum("nvd,nd->nv", turns, reference) / np.maximum(sines.max(axis=1) ** 2, 1e-300)[:, None]
    for crossed in corners[
        ((signs < -1e-9).sum(axis=1) == 2) & (signs[:, :2] * signs[:, 2:] < 0).all(axis=1)
    ]:
        raise EpifemError(
            f"The quadrilateral near {crossed.mean(axis=0).tolist()} crosses itself. "
            "List its nodes in order round it."
        )
    angles = np.arctan2(sines, np.einsum("nvd,nvd->nv", ahead, behind))
    angles = np.where(signs < -1e-9, 2 * np.pi - angles, angles)
    other = angles[:, 1] + angles[:, 3] > angles[:, 0] + angles[:, 2] + 1e-9
    cells = np.where(other[:, None], np.roll(cells, -1, axis=1), cells)
    return cells[:, [[0, 1, 2], [0, 2, 3]]].reshape(-1, 3), np.repeat(np.arange(len(cells)), 2)


def split_polygons(cells: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Triangles and the polygon of each, by a constrained Delaunay triangulation in the polygon's plane."""
    import shapely

    corners = np.pad(points, ((0, 0), (0, 3 - points.shape[1])))[cells]
    corners = corners - corners[:, :1]
    normals = np.cross(corners[:, :-1], corners[:, 1:]).sum(axis=1)
    longest = corners[np.arange(len(cells)), np.linalg.norm(corners, axis=2).argmax(axis=1)]
    flat = corners @ tangent_frames(np.stack([longest, np.cross(normals, longest)], axis=1)).transpose(
        0, 2, 1
    )
    polygons = shapely.polygons(flat)
    for bad in cells[~shapely.is_valid(polygons)]:
        raise EpifemError(
            f"The polygon at {points[bad[0]].tolist()} is flat or crosses itself. Repair the mesh there."
        )
    triangles, parents = shapely.get_parts(
        shapely.constrained_delaunay_triangles(polygons), return_index=True
    )
    vertices = shapely.get_coordinates(triangles).reshape(-1, 4, 2)[:, :3]
    local = np.abs(vertices[:, :, None] - flat[parents, None]).sum(axis=3).argmin(axis=2)
    return np.take_along_axis(cells[parents], local, axis=1), parents
