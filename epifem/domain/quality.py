"""How fit a mesh is for diffusion."""

from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy import sparse

from epifem.domain import simplices
from epifem.domain.assembly import Elements
from epifem.errors import plural


@dataclass(frozen=True)
class Quality:
    """A mesh's figures.

    `smallest_angle` is in degrees, between the sides of a triangle or the faces of a tetrahedron, and None
    without either. `wrong_sign_edges` counts positive off-diagonal stiffness entries, across which an
    implicit step can undershoot. Nobody diffuses from one of the `pieces` to another.
    """

    nodes: int
    cells: int
    edges: int
    measure: float
    smallest_angle: float | None
    wrong_sign_edges: int
    pieces: int

    def __str__(self) -> str:
        angle = "" if self.smallest_angle is None else f"smallest angle {self.smallest_angle:.1f} degrees, "
        return (
            f"{plural(self.nodes, 'node')}, {plural(self.cells, 'cell')}, measure {self.measure:,.7g}, "
            f"{angle}{self.wrong_sign_edges:,} of {self.edges:,} edges of the wrong sign, "
            f"{plural(self.pieces, 'connected piece')}"
        )


def _smallest_angle(points: np.ndarray, cells: np.ndarray) -> float:
    corners = np.pad(points[cells], ((0, 0), (0, 0), (0, 3 - points.shape[1])))
    vertices, smallest = range(cells.shape[1]), np.pi
    # The hinge of an angle is a vertex of a triangle, or an edge of a tetrahedron.
    for hinge in combinations(vertices, len(vertices) - 2):
        first, second = (corners[:, tip] - corners[:, hinge[0]] for tip in vertices if tip not in hinge)
        if len(hinge) == 2:
            axis = corners[:, hinge[1]] - corners[:, hinge[0]]
            first, second = np.cross(axis, first), np.cross(axis, second)
        angles = np.arctan2(
            np.linalg.norm(np.cross(first, second), axis=1), np.einsum("ij,ij->i", first, second)
        )
        smallest = min(smallest, angles.min())
    return float(np.degrees(smallest))


def quality(elements: Elements) -> Quality:
    from scipy.sparse.csgraph import connected_components

    points, cells, (low, high) = elements.points, elements.cells, elements.edges
    angle = None
    if cells.shape[1] > 2:
        angle = min(_smallest_angle(points, cells[part]) for part in simplices.chunks(len(cells)))
    diagonal = elements.stiffness.diagonal()
    # A right angle gives an entry of zero, up to rounding.
    wrong = elements.laplacian_by_cell @ np.ones(len(cells)) > 1e-10 * np.minimum(
        diagonal[low], diagonal[high]
    )
    graph = sparse.coo_matrix((np.ones(len(low), bool), (low, high)), shape=(len(points), len(points)))
    return Quality(
        nodes=len(points),
        cells=len(cells),
        edges=len(low),
        measure=float(elements.weights.sum()),
        smallest_angle=angle,
        wrong_sign_edges=int(wrong.sum()),
        pieces=int(connected_components(graph, directed=False)[0]),
    )
