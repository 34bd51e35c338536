"""Fractions of individuals made whole at random: right on average at each node, and with the total kept.

This is the pivotal method of Deville and Tille. Two fractions meet; one becomes whole, and the other takes
what is left over and goes on to the next meeting.
"""

from typing import Any

import numpy as np

from epifem.engine.compiler.jit import jit
from epifem.engine.counting.draws import following
from epifem.engine.counting.events import MOST_INDIVIDUALS
from epifem.engine.noise.streams import uniform
from epifem.engine.workspace import Workspace
from epifem.errors import EpifemError


def counts_of(space: Workspace, densities: np.ndarray) -> np.ndarray:
    """The whole numbers that rows of the batch stand for."""
    return np.rint(densities * space.weights[:, None])


def whole(
    space: Workspace, densities: np.ndarray, keys: np.ndarray, edges: np.ndarray | None = None
) -> np.ndarray:
    """Counts for `densities` (rows, nodes, lanes). Each row's total, and the sum of all, moves by under 1.

    Fractions meet along `edges` (2, edges), where given, so that each patch and island keeps its own.
    """
    counts = np.ascontiguousarray(densities * space.weights[:, None])
    if not (np.abs(counts) <= MOST_INDIVIDUALS).all():
        _, node, lane = np.argwhere(~(np.abs(counts) <= MOST_INDIVIDUALS))[0]
        raise EpifemError(
            f"There are over {MOST_INDIVIDUALS:.0e} individuals "
            f"{space.locate(space.time, node, lane)}, more than Demographic noise "
            "can count. Check the numbers, or leave that noise out."
        )
    # The engine's numbering depends on the size of the ensemble, and the domain's does not.
    _round(counts, keys, space.layout.positions, np.empty((2, 0), np.int64) if edges is None else edges)
    counts[..., space.count :] = counts[..., space.count - 1, None]
    return counts


@jit(_nrt=False)
def _meet(values: np.ndarray, a: int, b: int, key: Any) -> int:
    """Make one of two values whole, and return the place of the other. -1 stands for none."""
    if a < 0 or b < 0:
        return max(a, b)
    low_a, low_b = np.floor(values[a]), np.floor(values[b])
    part_a, part_b = values[a] - low_a, values[b] - low_b
    both = part_a + part_b
    full = 1.0 if both > 1 else 0.0
    if uniform(key) * abs(2 * full - both) < abs(full - part_a):
        values[a], values[b] = low_a + (both - full), low_b + full
        return a
    values[a], values[b] = low_a + full, low_b + (both - full)
    return b


@jit(_nrt=False)
def _root(parents: np.ndarray, node: int) -> int:
    while parents[node] != node:
        parents[node] = parents[parents[node]]
        node = parents[node]
    return node


@jit
def _round(counts: np.ndarray, keys: np.ndarray, positions: np.ndarray, edges: np.ndarray) -> None:
    rows, nodes, _ = counts.shape
    values, broken = np.empty(rows * nodes), np.empty(nodes, np.bool_)
    parents, holders = np.empty(nodes, np.int64), np.empty(nodes, np.int64)
    for lane in range(len(keys)):
        key, last = keys[lane], -1
        for row in range(rows):
            for node in range(nodes):
                value = values[row * nodes + node] = counts[row, node, lane]
                broken[node] = value != np.floor(value)
                parents[node], holders[node] = node, row * nodes + node if broken[node] else -1
            for across_gaps in range(2):
                for edge in range(edges.shape[1]):
                    if across_gaps or (broken[edges[0, edge]] and broken[edges[1, edge]]):
                        a, b = _root(parents, edges[0, edge]), _root(parents, edges[1, edge])
                        if a != b:
                            key = following(key)
                            parents[b], holders[a], holders[b] = (
                                a,
                                _meet(values, holders[a], holders[b], key),
                                -1,
                            )
            held = -1
            for node in positions:
                if holders[node] >= 0:
                    key = following(key)
                    held = _meet(values, held, holders[node], key)
            key = following(key)
            last = _meet(values, last, held, key)
        if last >= 0:
            low = np.floor(values[last])
            values[last] = low + (uniform(following(key)) < values[last] - low)
        for row in range(rows):
            for node in range(nodes):
                counts[row, node, lane] = values[row * nodes + node]
