"""The order of elimination and the pattern of the factor, which depend on the mesh alone."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from epifem.engine.compiler.lanes import PANEL
from epifem.engine.movement.bisection import bisection_order
from epifem.engine.movement.elimination import (
    elimination_tree,
    postorder,
    row_counts,
    row_lists,
    subtree_sums,
)
from epifem.engine.movement.graph import Graph

# The node counts from which a mesh is cut in 2, 4 and 8 parts. The cut must not depend on the
# number of threads, or the rounding would.
_PART_NODES = (10_000, 100_000, 800_000)
_IMBALANCE = 1.2


@dataclass(frozen=True)
class Dissection:
    """A nested dissection, with the columns of the factor grouped in panels.

    Part k is panels `parts[k]` to `parts[k + 1]`. Parts touch only the panels from `parts[-1]` on, the
    separators, so they can be solved side by side.
    """

    order: np.ndarray
    graph: Graph
    parent: np.ndarray
    parts: tuple[int, ...]
    starts: np.ndarray

    @cached_property
    def rows(self) -> np.ndarray:
        """The rows of the factor below each panel: those of panel k are `rows[starts[k]:starts[k + 1]]`."""
        return row_lists(self.graph, self.parent, PANEL, self.starts)

    @property
    def entries(self) -> int:
        """The size of the factor if nothing is dropped."""
        return PANEL * int(self.starts[-1])


def dissect(graph: Graph, points: np.ndarray) -> Dissection:
    order = _nested_order(graph, points)
    order = order[postorder(elimination_tree(graph.renumbered(order)))]
    ordered = graph.renumbered(order)
    parent = elimination_tree(ordered)
    counts = row_counts(ordered, parent, 1)
    by_part, parts = _cut(parent, counts + 2 * PANEL)
    order = order[_along_separators(parent, counts, points[order])][by_part]
    ordered = graph.renumbered(order)
    parent = elimination_tree(ordered)
    starts = np.concatenate([[0], np.cumsum(row_counts(ordered, parent, PANEL))])
    return Dissection(order, ordered, parent, parts, starts)


def _nested_order(graph: Graph, points: np.ndarray) -> np.ndarray:
    if graph.nodes <= 2 * PANEL or not len(graph.neighbours):
        return np.arange(graph.nodes)
    try:
        import pymetis
    except ImportError:  # it has no wheel for Windows or ARM Linux
        return bisection_order(graph, points)

    adjacency = pymetis.CSRAdjacency(graph.starts, graph.neighbours.astype(np.int64))
    # ufactor: halves within 3% of each other, since threads wait for the larger one.
    order, _ = pymetis.nested_dissection(adjacency, options=pymetis.Options(seed=0, ufactor=30))
    return np.asarray(order, np.int64)


def _along_separators(parent: np.ndarray, counts: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Sort each supernode along its longest side, which adds no fill.

    The columns of a panel are then close in space, and the same rows are negligible in all of them.
    """
    nodes = np.arange(len(parent))
    if not points.shape[1]:
        return nodes
    only_child = np.bincount(parent + 1, minlength=len(parent) + 1)[2:] == 1
    continues = (parent[:-1] == nodes[1:]) & (counts[:-1] == counts[1:] + 1) & only_child
    is_first = np.concatenate([[True], ~continues])
    firsts, supernode = np.flatnonzero(is_first), np.cumsum(is_first) - 1
    extent = np.maximum.reduceat(points, firsts) - np.minimum.reduceat(points, firsts)
    return np.lexsort((points[nodes, extent.argmax(axis=1)[supernode]], supernode))


def _cut(parent: np.ndarray, work: np.ndarray) -> tuple[np.ndarray, tuple[int, ...]]:
    """Deal the subtrees of a postordered tree out to parts of equal work, and put the rest last."""
    count = 2 ** int(np.searchsorted(_PART_NODES, len(parent), side="right"))
    if count == 1:
        return np.arange(len(parent)), (0, -(-len(parent) // PANEL))
    below, sizes = subtree_sums(parent, work), subtree_sums(parent, np.ones(len(parent)))
    shared = below > _IMBALANCE * work.sum() / count
    roots = np.flatnonzero(~shared & ((parent < 0) | shared[parent]))
    part, loads = np.full(len(parent), count), np.zeros(count)
    for root in roots[np.argsort(-below[roots], kind="stable")]:
        lightest = loads.argmin()
        part[root + 1 - sizes[root] : root + 1] = lightest
        loads[lightest] += below[root]
    bounds = [0]
    for index in range(count):
        members = np.flatnonzero(part == index)
        panels = len(members) // PANEL
        part[members[PANEL * panels :]] = count  # no panel may straddle two parts
        bounds.append(bounds[-1] + panels)
    return np.argsort(part, kind="stable"), tuple(bounds)
