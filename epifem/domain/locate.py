"""The point of a mesh nearest to any given point, found with k-d trees."""

from collections.abc import Iterator
from functools import cached_property
from itertools import chain, combinations
from typing import NamedTuple

import numpy as np

from epifem.domain import simplices

# A barycentric coordinate this far below zero is rounding: the point is on the cell's side.
_ROUNDING = 1e-9


class Located(NamedTuple):
    """Where points lie on a mesh: the nodes round the nearest spot, their shares, and its distance."""

    nodes: np.ndarray
    shares: np.ndarray
    distance: np.ndarray


def _barycentric(corners: np.ndarray, points: np.ndarray) -> np.ndarray:
    """The coordinates of each point's projection on the line, plane or space of its simplex."""
    edges, offsets = corners[:, 1:] - corners[:, :1], points - corners[:, 0]
    if edges.shape[1] < edges.shape[2]:
        if edges.shape[1] == 2:
            # The normal completes the basis; the normal equations would square a thin triangle's condition.
            edges = np.concatenate([edges, np.cross(edges[:, 0], edges[:, 1])[:, None]], axis=1)
        else:
            edges, offsets = edges @ edges.transpose(0, 2, 1), np.einsum("nij,nj->ni", edges, offsets)
    shares = np.ones(corners.shape[:2])
    for vertex in range(1, corners.shape[1]):
        replaced = edges.copy()
        replaced[:, vertex - 1] = offsets
        shares[:, vertex] = simplices.determinant(replaced) / simplices.determinant(edges)
        shares[:, 0] -= shares[:, vertex]
    return shares


def _closest(corners: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The shares of the nearest point of each simplex, and its distance: the best over all its faces."""
    count, vertices = corners.shape[:2]
    shares, distance = np.zeros((count, vertices)), np.full(count, np.inf)
    for face in chain.from_iterable(combinations(range(vertices), size + 1) for size in range(vertices)):
        trial = np.zeros_like(shares)
        trial[:, face] = _barycentric(corners[:, face], points)
        gap = np.linalg.norm(np.einsum("nv,nvd->nd", trial, corners - points[:, None]), axis=1)
        better = (trial.min(axis=1) >= 0) & (gap < distance)
        shares[better], distance[better] = trial[better], gap[better]
    return shares, distance


class _Index:
    """A search tree of simplices by centroid.

    Each octave of size has its own tree, so a graded mesh gives few candidates.
    """

    def __init__(self, points: np.ndarray, cells: np.ndarray) -> None:
        from scipy.spatial import KDTree

        self.cells = cells
        self.centroids = np.mean([points[nodes] for nodes in cells.T], axis=0)
        self.radii = np.max(
            [np.linalg.norm(points[nodes] - self.centroids, axis=1) for nodes in cells.T], axis=0
        )
        self.tree = KDTree(self.centroids, balanced_tree=False)

    @cached_property
    def _octaves(self) -> list:
        from scipy.spatial import KDTree

        octave = np.frexp(self.radii)[1]
        groups = [np.flatnonzero(octave == each) for each in np.unique(octave)]
        return [
            (group, KDTree(self.centroids[group], balanced_tree=False), self.radii[group].max())
            for group in groups
        ]

    def within(
        self, points: np.ndarray, reach: np.ndarray | float
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Batches of (point, simplex) pairs that include every simplex within `reach` of a point."""
        for group, tree, radius in self._octaves:
            found = tree.query_ball_point(points, (reach + radius) * (1 + _ROUNDING), return_sorted=False)
            which = np.repeat(np.arange(len(points)), [len(each) for each in found])
            cells = group[np.fromiter(chain.from_iterable(found), np.intp, len(which))]
            for part in simplices.chunks(len(which)):
                yield which[part], cells[part]


class Locator:
    """Exact point location on one mesh, in memory proportional to cells plus points."""

    def __init__(self, points: np.ndarray, cells: np.ndarray) -> None:
        self.points, self.cells = points, cells
        # A surface or a curve has no inside: every point is located by its distance.
        self.solid = cells.shape[1] > points.shape[1]

    @cached_property
    def _interior(self) -> _Index:
        return _Index(self.points, self.cells)

    @cached_property
    def _outline(self) -> _Index:
        return _Index(self.points, simplices.boundary_facets(self.cells) if self.solid else self.cells)

    @cached_property
    def typical_edge(self) -> float:
        """The median edge length, each cell counting by its measure."""
        cells = self.cells[:: max(1, len(self.cells) // 20_000)]
        lengths = simplices.edge_lengths(self.points, cells).mean(axis=1)
        weights = simplices.measures(self.points, cells)
        return float(np.quantile(lengths, 0.5, weights=weights, method="inverted_cdf"))

    def locate(self, points: np.ndarray) -> Located:
        shape = len(points), self.cells.shape[1]
        found = Located(np.zeros(shape, np.int32), np.zeros(shape), np.full(len(points), np.inf))
        for part in simplices.chunks(len(points), 4096):
            batch = Located(*(array[part] for array in found))
            if self.solid:
                self._find_inside(points[part], batch)
            self._find_outside(points[part], batch)
        return found

    def _find_inside(self, points: np.ndarray, found: Located) -> None:
        def attempt(which: np.ndarray, cells: np.ndarray) -> None:
            shares = _barycentric(self.points[self.cells[cells]], points[which])
            inside = np.flatnonzero(shares.min(axis=1) >= -_ROUNDING)
            inside = inside[np.unique(which[inside], return_index=True)[1]]
            # Dropping what is only rounding makes a node's own place give exactly its value.
            which, shares = which[inside], np.where(shares[inside] > 1e-14, shares[inside], 0)
            found.nodes[which] = self.cells[cells[inside]]
            found.shares[which] = shares / shares.sum(axis=1, keepdims=True)
            found.distance[which] = 0

        index = self._interior
        # The bound keeps the search short for points far outside; the tree then answers with its length.
        nearest = index.tree.query(points, distance_upper_bound=2 * index.radii.max())[1]
        close = np.flatnonzero(nearest < len(self.cells))
        attempt(close, nearest[close])
        rest = close[found.distance[close] > 0]
        if len(rest):
            for which, cells in index.within(points[rest], 0.0):
                attempt(rest[which], cells)

    def _find_outside(self, points: np.ndarray, found: Located) -> None:
        rest = np.flatnonzero(found.distance > 0)
        if not len(rest):
            return
        index = self._outline

        def attempt(which: np.ndarray, facets: np.ndarray) -> None:
            nodes = index.cells[facets]
            shares, distance = _closest(self.points[nodes], points[which])
            best = np.lexsort((distance, which))
            best = best[
                (np.diff(which[best], prepend=-1) > 0) & (distance[best] < found.distance[which[best]])
            ]
            which, width = which[best], nodes.shape[1]
            found.nodes[which] = nodes[best, :1]
            found.nodes[which, :width], found.shares[which, :width] = nodes[best], shares[best]
            found.distance[which] = distance[best]

        attempt(rest, index.tree.query(points[rest])[1])
        for which, facets in index.within(points[rest], found.distance[rest]):
            which = rest[which]
            at_least = np.linalg.norm(points[which] - index.centroids[facets], axis=1) - index.radii[facets]
            hopeful = at_least < found.distance[which]
            attempt(which[hopeful], facets[hopeful])
