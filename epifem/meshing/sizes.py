"""The edge length that a mesh should have at each place."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra
from scipy.spatial import Delaunay, KDTree

# How fast the edge length may grow with distance. Faster growth gives thin triangles.
GROWTH = 0.35
# The area per node of a mesh of equilateral triangles with edges of 1.
NODE_AREA = 3**0.5 / 2


@dataclass(frozen=True, eq=False)
class Sizes:
    """The edge length wanted at each place.

    It is `values` at `points`, linear between them, and `largest` where there are none.
    """

    largest: float
    points: np.ndarray = field(default_factory=lambda: np.empty((0, 2)))
    values: np.ndarray = field(default_factory=lambda: np.empty(0))

    @cached_property
    def triangulation(self) -> Any:
        # Joggled, so that points on a line or on top of each other all become vertices.
        return Delaunay(self.points - self.points.mean(axis=0), qhull_options="QJ")

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self.points)

    def at(self, xy: np.ndarray) -> np.ndarray:
        """The edge length wanted at the points `xy`.

        It is nearly the linear interpolant, and cheaper: no more than any nearby value allows.
        """
        if not len(self.points):
            return np.full(len(xy), self.largest)
        distances, nearest = self._tree.query(xy, k=list(range(1, min(4, len(self.points)) + 1)))
        values, weights = self.values[nearest], 1 / (distances + 1e-9 * self.largest) ** 2
        mean = (values * weights).sum(axis=1) / weights.sum(axis=1)
        return np.minimum(mean, (values + GROWTH * distances).min(axis=1))

    def scaled(self, factor: float) -> Sizes:
        return Sizes(self.largest * factor, self.points, self.values * factor)

    def including(self, points: np.ndarray, values: np.ndarray) -> Sizes:
        """These sizes with more samples, and every value lowered until none grows faster than GROWTH."""
        points, first = np.unique(np.vstack([points, self.points]), axis=0, return_index=True)
        values = np.concatenate([values, self.values])[first]
        result, count = Sizes(self.largest, points, values), len(points)
        starts, neighbours = result.triangulation.vertex_neighbor_vertices
        lengths = np.linalg.norm(points[neighbours] - np.repeat(points, np.diff(starts), axis=0), axis=1)
        # The bound is a shortest path from one more vertex, which reaches each sample at its value.
        graph = sparse.csr_matrix(
            (
                np.concatenate([GROWTH * lengths, values]),
                np.concatenate([neighbours, np.arange(count)]),
                np.append(starts, starts[-1] + count),
            ),
            shape=(count + 1, count + 1),
        )
        values[:] = dijkstra(graph, indices=count)[:count]
        return result

    def at_most(self, points: np.ndarray, values: np.ndarray) -> Sizes:
        """These sizes, lowered to `values` at `points`, and as before away from them."""
        present = self.at(points)
        finer = values < present
        if not finer.any():
            return self
        angles = np.arange(6) * np.pi / 3 + 0.1
        reach = np.maximum(present - values, present / 4)[finer] / GROWTH
        around = points[finer, None] + reach[:, None, None] * np.column_stack(
            [np.cos(angles), np.sin(angles)]
        )
        around = around.reshape(-1, 2)
        return self.including(np.vstack([points[finer], around]), np.append(values[finer], self.at(around)))
