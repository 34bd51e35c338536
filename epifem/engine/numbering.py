"""The order in which the engine keeps the nodes, which decides how memory is passed over."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from epifem.engine.movement.dissection import Dissection, dissect
from epifem.engine.movement.graph import Graph, canonical

# Solids of up to this many nodes are always factored.
_SMALL_SOLID = 15_000


@dataclass(frozen=True)
class Numbering:
    """The order in which the engine holds the nodes.

    `order[k]` is the mesh node at position k, and `graph` and `points` are by position.

    Every solver works under any numbering. With a `dissection`, a factor works without moving the state.
    """

    pattern: sparse.csr_matrix  # as the mesh numbers it
    order: np.ndarray
    graph: Graph
    points: np.ndarray
    dissection: Dissection | None = None


def number_nodes(stiffness: sparse.spmatrix, points: np.ndarray) -> Numbering:
    """The numbering that suits a mesh. Only the pattern of `stiffness` is used."""
    large_solid = points.shape[1] == 3 and len(points) > _SMALL_SOLID
    return (banded if large_solid else dissected)(stiffness, points)


def banded(stiffness: sparse.spmatrix, points: np.ndarray) -> Numbering:
    """Reverse Cuthill-McKee, which keeps neighbours close."""
    pattern = canonical(stiffness)
    order = reverse_cuthill_mckee(pattern, symmetric_mode=True).astype(np.int64)
    return Numbering(pattern, order, Graph.of(pattern).renumbered(order), points[order])


def dissected(stiffness: sparse.spmatrix, points: np.ndarray) -> Numbering:
    """Nested dissection, which keeps a factor sparse."""
    pattern = canonical(stiffness)
    found = dissect(Graph.of(pattern), points)
    return Numbering(pattern, found.order, found.graph, points[found.order], found)
