"""The mesh as the nonlocal terms see it: weighted points, their spacing, and who is near whom."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.spatial import cKDTree

_PAIRS_AT_ONCE = 1_000_000


class Geometry:
    """A flat mesh: `points` (nodes, dim), lumped `weights`, and `cells` (cells, dim + 1)."""

    def __init__(self, points: np.ndarray, weights: np.ndarray, cells: np.ndarray) -> None:
        self.points = np.ascontiguousarray(points, np.float64)
        self.weights = np.ascontiguousarray(weights, np.float64)
        self.cells = np.asarray(cells, np.int64)
        self.count, self.dim = self.points.shape
        self.extent = np.ptp(self.points, axis=0)
        self.diameter = float(np.hypot.reduce(self.extent))
        # Evenly spread through the node numbers: enough to estimate costs and typical row sums.
        self.sample = np.unique(np.linspace(0, self.count - 1, 200).astype(np.int64))

    def renumbered(self, order: np.ndarray) -> "Geometry":
        """The same mesh, whose node k is this one's node order[k]."""
        return Geometry(self.points[order], self.weights[order], np.argsort(order)[self.cells])

    @cached_property
    def tree(self) -> cKDTree:
        return cKDTree(self.points)

    @cached_property
    def spacing(self) -> np.ndarray:
        """The root mean square length of the edges around each node and its neighbours."""
        first, second = (self.cells[:, k].ravel() for k in np.triu_indices(self.dim + 1, 1))
        links = sparse.coo_array((np.ones(len(first)), (first, second)), shape=(self.count,) * 2)
        links = (links + links.T).tocoo()
        squares = ((self.points[links.row] - self.points[links.col]) ** 2).sum(axis=1)
        degree = np.bincount(links.row, minlength=self.count)
        own = np.bincount(links.row, squares, self.count) / degree
        return np.sqrt((own + np.bincount(links.row, own[links.col], self.count)) / (degree + 1))

    @cached_property
    def boundary(self) -> tuple[np.ndarray, np.ndarray]:
        """The facets that belong to one cell only (facets, dim), and that cell's remaining vertex."""
        corners = range(self.dim + 1)
        cells = np.sort(self.cells, axis=1)
        facets = np.concatenate([np.delete(cells, k, axis=1) for k in corners])
        opposite = cells.T.ravel()
        order = np.lexsort(facets.T)
        differs = np.concatenate([[True], np.diff(facets[order], axis=0).any(axis=1), [True]])
        alone = order[differs[:-1] & differs[1:]]
        return facets[alone], opposite[alone]

    def neighbours(self, nodes: np.ndarray, radius: float) -> Iterator[tuple[np.ndarray, ...]]:
        """Chunks (some nodes, position among them, other node) of the distinct pairs within `radius`."""
        for chunk, rows, columns in within(self.points[nodes], self.tree, radius):
            distinct = nodes[chunk][rows] != columns
            yield nodes[chunk], rows[distinct], columns[distinct]


def within(points: np.ndarray, tree: cKDTree, radius: float) -> Iterator[tuple[np.ndarray, ...]]:
    """Chunks (indices into `points`, position among those, index into `tree`) of pairs within `radius`."""
    counts = tree.query_ball_point(points[:: 1 + len(points) // 100], radius, return_length=True)
    pieces = 1 + int(counts.mean() * len(points) / _PAIRS_AT_ONCE)
    for chunk in np.array_split(np.arange(len(points)), min(pieces, len(points))):
        pairs = cKDTree(points[chunk]).sparse_distance_matrix(tree, radius, output_type="ndarray")
        yield chunk, pairs["i"], pairs["j"]


def directions(dim: int, count: int) -> np.ndarray:
    """About `count` evenly spread unit vectors in opposite pairs, none along an axis unless dim is 1."""
    half = count // 2
    k = np.arange(half) + 0.382
    if dim == 1:
        upper = np.ones((1, 1))
    elif dim == 2:
        upper = np.column_stack([np.cos(np.pi * k / half), np.sin(np.pi * k / half)])
    else:
        height, turn = (np.arange(half) + 0.5) / half, np.pi * (3 - np.sqrt(5)) * k
        ring = np.sqrt(1 - height**2)
        upper = np.column_stack([ring * np.cos(turn), ring * np.sin(turn), height])
    return np.concatenate([upper, -upper])
