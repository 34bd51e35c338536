"""Kernels on the elimination tree, which tells where a Cholesky factor has entries."""

import numpy as np

from epifem.engine.compiler.jit import jit
from epifem.engine.movement.graph import Graph


def elimination_tree(graph: Graph) -> np.ndarray:
    """Each node's parent: the first row below the diagonal in its column of the factor, or -1."""
    parent = np.full(graph.nodes, -1, np.int32)
    _link(graph.starts, graph.neighbours, parent, parent.copy())
    return parent


@jit
def _link(starts: np.ndarray, neighbours: np.ndarray, parent: np.ndarray, shortcut: np.ndarray) -> None:
    for row in range(len(parent)):
        for edge in range(starts[row], starts[row + 1]):
            node = neighbours[edge]
            while 0 <= node < row:
                above = shortcut[node]
                shortcut[node] = row
                if above < 0:
                    parent[node] = row
                node = above


def subtree_sums(parent: np.ndarray, values: np.ndarray) -> np.ndarray:
    sums = values.astype(np.int64)
    _add_upwards(parent, sums)
    return sums


@jit
def _add_upwards(parent: np.ndarray, sums: np.ndarray) -> None:
    for node in range(len(parent)):
        if parent[node] >= 0:
            sums[parent[node]] += sums[node]


def postorder(parent: np.ndarray) -> np.ndarray:
    """An order with the same fill in which every subtree is contiguous."""
    order = np.empty(len(parent), np.int64)
    _place(parent, subtree_sums(parent, np.ones(len(parent))), np.full(len(parent) + 1, len(parent)), order)
    return order


@jit
def _place(parent: np.ndarray, sizes: np.ndarray, free_end: np.ndarray, order: np.ndarray) -> None:
    """Give each node its position in the postorder.

    Each subtree takes the end of its parent's free range. Roots share the last entry of `free_end`.
    """
    for node in range(len(parent) - 1, -1, -1):
        free_end[node] = free_end[parent[node]] - 1
        order[free_end[node]] = node
        free_end[parent[node]] -= sizes[node]


def row_counts(graph: Graph, parent: np.ndarray, width: int) -> np.ndarray:
    """For each group of `width` columns of the factor, the number of rows below it that hold an entry."""
    counts = np.zeros(-(-graph.nodes // width), np.int64)
    _walk(graph, parent, width, counts, np.empty(0, np.int32))
    return counts


def row_lists(graph: Graph, parent: np.ndarray, width: int, starts: np.ndarray) -> np.ndarray:
    """The rows that `row_counts` counts, sorted, with those of group k from `starts[k]` on."""
    rows = np.empty(starts[-1], np.int32)
    _walk(graph, parent, width, starts[:-1].copy(), rows)
    return rows


def _walk(graph: Graph, parent: np.ndarray, width: int, cursor: np.ndarray, rows: np.ndarray) -> None:
    seen = np.full(graph.nodes, -1, np.int32)
    shift = width.bit_length() - 1
    _walk_rows(graph.starts, graph.neighbours, parent, shift, seen, seen.copy(), cursor, rows)


@jit
def _walk_rows(
    starts: np.ndarray,
    neighbours: np.ndarray,
    parent: np.ndarray,
    shift: int,
    seen: np.ndarray,
    listed: np.ndarray,
    cursor: np.ndarray,
    rows: np.ndarray,
) -> None:
    """Go through the entries of the factor, row by row.

    A row of the factor has entries on the paths up the tree from the node's earlier neighbours.
    """
    for row in range(len(parent)):
        listed[row >> shift] = row
        for edge in range(starts[row], starts[row + 1]):
            node = neighbours[edge]
            while node < row and seen[node] != row:
                seen[node] = row
                group = node >> shift
                if listed[group] != row:
                    listed[group] = row
                    if len(rows):
                        rows[cursor[group]] = row
                    cursor[group] += 1
                node = parent[node]
