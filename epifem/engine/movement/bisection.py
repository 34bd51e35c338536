"""A nested dissection by straight cuts, for the systems on which METIS cannot be installed."""

import itertools

import numpy as np

from epifem.engine.movement.graph import Graph

_LEAF_NODES = 4


def bisection_order(graph: Graph, points: np.ndarray) -> np.ndarray:
    """Halve every part, level by level, in the direction that leaves the fewest nodes between the halves.

    Those nodes come after both halves.
    """
    points = points if points.shape[1] else np.arange(graph.nodes, dtype=float)[:, None]
    steps = itertools.product((-1, 0, 1), repeat=points.shape[1])
    sweeps = [np.argsort(points @ step, kind="stable") for step in steps if step > (0,) * len(step)]
    one, other = graph.owners(), graph.neighbours
    one, other = one[one < other], other[one < other]
    part, placed_at = np.zeros(graph.nodes, np.int64), np.zeros(graph.nodes, np.int64)
    while len(sweeps[0]):
        sizes = np.bincount(part[sweeps[0]])
        fewest = np.full(len(sizes), graph.nodes + 1)
        upper, between = np.zeros((2, graph.nodes), bool)
        for sweep in sweeps:  # each is sorted by part, and then along its direction
            side, border = np.zeros((2, graph.nodes), bool)
            side[sweep] = np.arange(len(sweep)) >= (np.cumsum(sizes) - sizes // 2)[part[sweep]]
            cut = np.flatnonzero(side[one] != side[other])
            border[np.where(side[one[cut]], other[cut], one[cut])] = True
            counts = np.bincount(part[border], minlength=len(sizes))
            better = sweep[(counts < fewest)[part[sweep]]]
            upper[better], between[better], fewest = side[better], border[better], np.minimum(fewest, counts)
        going_on = np.zeros(graph.nodes, bool)
        going_on[sweeps[0]] = ~between[sweeps[0]] & (sizes[part[sweeps[0]]] > _LEAF_NODES)
        placed_at -= going_on
        part = 2 * part + upper
        sweeps = [sweep[going_on[sweep]] for sweep in sweeps]
        sweeps = [sweep[np.argsort(part[sweep], kind="stable")] for sweep in sweeps]
        inside = going_on[one] & going_on[other]
        one, other = one[inside], other[inside]
    return np.argsort(placed_at, kind="stable")
