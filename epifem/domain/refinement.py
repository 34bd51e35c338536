"""Halving a mesh's edges, and carrying regions and nodal values to the finer mesh.

scikit-fem refines too, but one method serves every kind of cell here, on curved surfaces as well, and each
new node is the middle of a known edge. That is what lets totals be kept exactly.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from epifem.domain.assembly import Elements
from epifem.domain.parts import Parts
from epifem.domain.regions import deal_nodes
from epifem.domain.simplices import determinant, local_edges, spans
from epifem.errors import listing
from epifem.meshing.limits import check_nodes

if TYPE_CHECKING:
    from epifem.domain.domain import Domain

# The children of a cell whose edges are all halved. Its vertices come first, then the middles of its edges.
_TRIANGLES = [[0, 3, 4], [3, 1, 5], [4, 5, 2], [3, 5, 4]]
_CORNERS = [[0, 4, 5, 6], [4, 1, 7, 8], [5, 7, 2, 9], [6, 8, 9, 3]]
# The octahedron between a tetrahedron's corners is cut along one of three diagonals.
_DIAGONALS = np.array([[4, 9], [5, 8], [6, 7]])
_RINGS = [[5, 6, 8, 7], [4, 7, 9, 6], [4, 8, 9, 5]]
_CORES = np.array(
    [[[*ends, ring[k - 1], ring[k]] for k in range(4)] for ends, ring in zip(_DIAGONALS, _RINGS, strict=True)]
)


@dataclass(frozen=True, eq=False)
class _Prolongation:
    """The way from a field on a mesh to that on its refinement, whose first nodes are the old ones.

    Regions are counted from 1 here, with 0 for the nodes in none.
    """

    ends: np.ndarray  # of the edge that each new node halves: 2 x new nodes
    old_weights: np.ndarray
    weights: np.ndarray
    regions: np.ndarray

    def __call__(self, values: np.ndarray) -> tuple[np.ndarray, float]:
        """The finer values, and the largest share by which a region's were scaled to keep its total.

        Linear interpolation keeps the domain's total. A region's changes, since each new node on a border
        goes wholly to one side. That is made up on the new nodes, between the values at their edges' ends.
        """
        old = len(values)
        first, second = values[self.ends]
        fine = np.concatenate([values, (first + second) / 2])
        sides = self.regions[self.ends]
        if (sides[0] == sides[1]).all() or not np.isfinite(values).all() or not np.ptp(values):
            return fine, 0.0
        wanted = np.bincount(self.regions[:old], values * self.old_weights)
        level = np.zeros(len(wanted))
        level[self.regions[:old]] = values
        if (level[self.regions[:old]] == values).all():
            fine = level[self.regions]
        elif values.min() >= 0:
            room = np.concatenate([np.zeros(old), np.abs(first - second) / 2])
            fine += (
                room * np.clip(_ratio(wanted - self._totals(fine), self._totals(room)), -1, 1)[self.regions]
            )
            fine = np.maximum(fine, 0)
        # Shares, masks and the numbers of regions are no counts, and must stay what they are.
        if values.min() < 0 or values.max() <= (1 if (values % 1).any() else max(1, len(wanted))):
            return fine, 0.0
        change = _ratio(wanted - self._totals(fine), self._totals(fine))
        change[np.abs(change) < 1e-12] = 0
        return fine * (1 + change[self.regions]), float(np.abs(change).max())

    def _totals(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self.regions, values * self.weights)


def _ratio(above: np.ndarray, below: np.ndarray) -> np.ndarray:
    return np.divide(above, below, out=np.zeros_like(above), where=below > 0)


def refine(domain: Domain, chosen: np.ndarray) -> tuple[Parts, np.ndarray]:
    """The domain with every edge halved in the cells that touch a `chosen` node, and those edges' ends."""
    elements, old = domain._elements, len(domain.points)
    lengths = np.linalg.norm(np.subtract(*domain.points[elements.edges]), axis=1)
    # Cells agree on how to cut the face between them, because they all cut edges in this one order.
    ranks = np.argsort(np.argsort(lengths, kind="stable"))
    halved = _edges_to_halve(elements, ranks, chosen[domain.cells].any(axis=1))
    check_nodes(old + halved.sum(), "The refined mesh")
    ends = elements.edges[:, halved]
    points = np.concatenate([domain.points, domain.points[ends].mean(axis=0)])
    middles = np.where(halved, old + np.cumsum(halved) - 1, -1)[elements.cell_edges]

    # Regular cuts keep the cells' shapes, but a tetrahedron's faces then fit no bisected neighbour.
    vertices = domain.cells.shape[1]
    regular = (middles >= 0).all(axis=1) & (vertices == 3 or (vertices == 4 and halved.all()))
    cells = _bisected(domain.cells[~regular], middles[~regular], ranks[elements.cell_edges[~regular]])
    if regular.any():
        cells = np.concatenate([_cut_regularly(points, np.hstack([domain.cells, middles])[regular]), cells])
    if vertices - 1 == domain.dim:
        inverted = determinant(spans(points, cells)) < 0
        cells[inverted, :2] = cells[inverted, 1::-1]

    weights = Elements(points, cells).weights
    regions = _regions(domain.node_regions + 1, ends, points[old:], weights[old:])
    prolong = _Prolongation(ends, domain.weights, weights, regions)
    carried = {name: prolong(values) for name, values in domain.fields.items()}
    notes = list(domain.notes)
    if scaled := {name: change for name, (_, change) in carried.items() if change}:
        notes.append(
            f"Refining scaled {listing(scaled)} by up to {100 * max(scaled.values()):.2g}%, to keep each "
            "region's total. Set a field that is no density again, on the refined domain."
        )
    fields = {name: values for name, (values, _) in carried.items()}
    named = domain.regions, regions - 1, domain._region_codes
    return Parts(points, cells, domain._crs_wkt, *named, fields, notes, domain._outline), ends


def _edges_to_halve(elements: Elements, ranks: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """Those of `cells`, and the longest edge of any cell that is cut, which keeps angles from shrinking."""
    edges = elements.cell_edges
    longest = edges[np.arange(len(edges)), ranks[edges].argmax(axis=1)]
    halved = np.zeros(len(ranks), bool)
    halved[edges[cells]] = True
    while (lacking := halved[edges].any(axis=1) & ~halved[longest]).any():
        halved[longest[lacking]] = True
    return halved


def _bisected(cells: np.ndarray, middles: np.ndarray, ranks: np.ndarray) -> np.ndarray:
    """Each cell cut in two at its longest edge that has a middle node, and so on with the halves."""
    ends, done = np.array(local_edges(cells.shape[1])), [cells[:0]]
    while len(cells):
        whole = (middles < 0).all(axis=1)
        done.append(cells[whole])
        cells, middles, ranks = cells[~whole], middles[~whole], ranks[~whole]
        rows, edge = np.arange(len(cells)), np.where(middles >= 0, ranks, -1).argmax(axis=1)
        halves, left = [], []
        for vertex in ends[:, edge]:
            halves.append(cells.copy())
            halves[-1][rows, vertex] = middles[rows, edge]
            left.append(np.where((ends == vertex[:, None, None]).any(axis=1), -1, middles))
        cells, middles, ranks = np.concatenate(halves), np.concatenate(left), np.tile(ranks, (2, 1))
    return np.concatenate(done)


def _cut_regularly(points: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """Four triangles or eight tetrahedra for each row of `nodes`: a cell's vertices and middles."""
    if nodes.shape[1] == 6:
        return nodes[:, _TRIANGLES].reshape(-1, 3)
    diagonals = [np.linalg.norm(points[nodes[:, a]] - points[nodes[:, b]], axis=1) for a, b in _DIAGONALS]
    cores = np.take_along_axis(nodes, _CORES.reshape(3, -1)[np.argmin(diagonals, axis=0)], axis=1)
    return np.hstack([nodes[:, _CORNERS].reshape(len(nodes), -1), cores]).reshape(-1, 4)


def _regions(regions: np.ndarray, ends: np.ndarray, points: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Every node's region. A new node takes half of its weight from each end, so each is owed that much."""
    rows = np.tile(np.arange(len(weights)), 2)
    shares = sparse.csr_matrix((np.tile(weights / 2, 2), (rows, regions[ends].ravel())))
    return np.concatenate([regions, deal_nodes(points, shares)])
