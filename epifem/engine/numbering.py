"""The order in which the engine keeps the nodes, which decides how memory is passed over."""

from dataclasses import dataclass
from math import atan2

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from epifem.engine.compiler.jit import jit
from epifem.engine.movement.dissection import Dissection, dissect
from epifem.engine.movement.graph import Graph, canonical


@dataclass(frozen=True)
class Numbering:
    """The order in which the engine holds the nodes.

    `order[k]` is the mesh node at position k, and `graph` and `points` are by position.

    Every solver works under any numbering. With a `dissection`, a factor reads the state in order.
    """

    pattern: sparse.csr_matrix  # as the mesh numbers it
    order: np.ndarray
    graph: Graph
    points: np.ndarray
    dissection: Dissection | None = None


def banded(stiffness: sparse.spmatrix, points: np.ndarray) -> Numbering:
    """Cuthill and McKee's numbering, ring by ring from one end, which keeps neighbours close."""
    pattern = canonical(stiffness)
    graph = Graph.of(pattern)
    if points.shape[1] == 2:
        order, seeds = (
            np.empty(graph.nodes, np.int64),
            np.argsort(points[:, np.ptp(points, axis=0).argmax()], kind="stable"),
        )
        _rings(
            graph.starts,
            graph.neighbours,
            np.array(points, order="C"),
            seeds,
            order,
            np.full(graph.nodes, -1),
            np.empty(graph.nodes),
        )
    else:
        order = reverse_cuthill_mckee(pattern, symmetric_mode=True).astype(np.int64)
    return Numbering(pattern, order, graph.renumbered(order), points[order])


@jit
def _rings(
    starts: np.ndarray,
    neighbours: np.ndarray,
    points: np.ndarray,
    seeds: np.ndarray,
    order: np.ndarray,
    parents: np.ndarray,
    turns: np.ndarray,
) -> None:
    """A breadth-first search that takes a node's new neighbours from right to left.

    Each ring is then numbered along its length, so nodes side by side have neighbours side by side.
    """
    done = found = 0
    for seed in seeds:
        if parents[seed] < 0:
            order[found], parents[seed] = seed, seed
            found += 1
        while done < found:
            node, first = order[done], found
            x, y = points[node, 0], points[node, 1]
            ahead_x, ahead_y = x - points[parents[node], 0], y - points[parents[node], 1]
            for edge in range(starts[node], starts[node + 1]):
                other = neighbours[edge]
                if parents[other] < 0:
                    to_x, to_y = points[other, 0] - x, points[other, 1] - y
                    parents[other], at = node, found
                    turns[other] = atan2(ahead_x * to_y - ahead_y * to_x, ahead_x * to_x + ahead_y * to_y)
                    while at > first and turns[order[at - 1]] > turns[other]:
                        order[at] = order[at - 1]
                        at -= 1
                    order[at] = other
                    found += 1
            done += 1


def dissected(stiffness: sparse.spmatrix, points: np.ndarray) -> Numbering:
    """Nested dissection, which keeps a factor sparse."""
    pattern = canonical(stiffness)
    found = dissect(Graph.of(pattern), points)
    return Numbering(pattern, found.order, found.graph, points[found.order], found)
