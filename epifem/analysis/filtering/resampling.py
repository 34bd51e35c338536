"""Resampling in place, and what the particles' family tree says about the error of the likelihood.

A particle that has offspring stays in its lane, and its further copies take the lanes of those that have
none. So nothing is overwritten before it is read, and most of the state never moves.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numba.typed import List

from epifem.engine.compiler.jit import jit

_LAG = 4  # the resamplings after which a generation's offspring are counted, up to twice as many


def listed(arrays: Sequence[np.ndarray]) -> Any:
    """The batches' arrays as a list that kernels take."""
    found = _list_of(arrays[0])
    for each in arrays[1:]:
        _append(found, each)
    return found


@jit
def _list_of(first: np.ndarray) -> Any:
    found = List()
    found.append(first)
    return found


@jit
def _append(arrays: Any, more: np.ndarray) -> None:
    arrays.append(more)


@jit
def add_reported(
    works: Any, terms: np.ndarray, weights: np.ndarray, amounts: np.ndarray, sums: np.ndarray
) -> None:
    """Add to sums[stream] each term's (stream, row, node) individuals, then empty the rows of the amounts."""
    first = 0
    for work in works:
        count = min(work.shape[2], sums.shape[1] - first)
        for k in range(len(terms)):
            own, values = sums[terms[k, 0], first : first + count], work[terms[k, 1], terms[k, 2]]
            weight = weights[terms[k, 2]]
            for lane in range(count):
                own[lane] += weight * values[lane]
        for row in amounts:
            work[row] = 0
        first += count


@jit
def systematic(weights: np.ndarray, offsets: np.ndarray) -> tuple[np.ndarray, float]:
    """Each particle's parent, for rows of weights that add up to 1; and the sum of the squared roundings."""
    count = weights.shape[1]
    parents, spare, rounding = np.empty(weights.shape, np.int64), np.empty(count + 2, np.int64), 0.0
    for row in range(len(weights)):
        own, reached, before, copies = parents[row], offsets[row], 0, 0
        for k in range(count):
            reached += count * weights[row, k]
            upto = min(int(reached), count) if k < count - 1 else count
            own[k] = offspring = upto - before
            rounding += (offspring - count * weights[row, k]) ** 2
            spare[copies] = spare[copies + 1] = k  # whether needed or not: a branch would cost more
            for more in range(2, offspring - 1):
                spare[copies + more] = k
            copies, before = copies + max(offspring - 1, 0), upto
        copies = 0
        for k in range(count):
            childless = own[k] == 0
            own[k] = spare[copies] if childless else k
            copies += childless
    return parents, rounding / count**2


@jit
def copy_from_parents(works: Any, rows: np.ndarray, blocks: np.ndarray, parents: np.ndarray) -> None:
    """Give particle k, at each node, the `rows` of particle parents[blocks[node], k]."""
    particles = parents.shape[1]
    values = np.empty(particles, works[0].dtype)
    for row in rows:
        for node in range(len(blocks)):
            own, first = parents[blocks[node]], 0
            for work in works:
                lanes, part = work[row, node], values[first:]
                for lane in range(min(len(lanes), len(part))):
                    part[lane] = lanes[lane]
                first += len(lanes)
            first = 0
            for work in works:
                lanes = work[row, node]
                for lane in range(len(lanes)):  # spare lanes repeat the last particle
                    lanes[lane] = values[np.uint64(own[min(first + lane, particles - 1)])]
                first += len(lanes)


class Ancestry:
    """The variance of the log-likelihood from one run, by how unevenly ancestors have left offspring.

    This is Chan and Lai's estimate over windows of time, since in the long run all descend from one.
    """

    def __init__(self, blocks: int, particles: int) -> None:
        self.ancestors = np.tile(np.arange(particles), (2, blocks, 1))  # in two generations, the older first
        self.tally = np.zeros(2)  # the variance from earlier windows, and the number of resamplings

    def follow(self, parents: np.ndarray, rounding: float) -> None:
        _follow(self.ancestors, parents)
        self.tally += -rounding, 1
        if self.tally[1] % _LAG == 0:
            self.tally[0] += _unevenness(self.ancestors[0]) - _unevenness(self.ancestors[1])
            self.ancestors[0], self.ancestors[1] = self.ancestors[1], np.arange(parents.shape[1])

    @property
    def error(self) -> float:
        return float(np.sqrt(max(self.tally[0] + _unevenness(self.ancestors[0]), 0)))


@jit
def _follow(ancestors: np.ndarray, parents: np.ndarray) -> None:
    for generation in ancestors:
        for block in range(len(generation)):
            own, chosen = generation[block], parents[block]
            for k in range(len(own)):
                own[k] = own[np.uint64(chosen[k])]


@jit
def _unevenness(ancestors: np.ndarray) -> float:
    found, count = 0.0, ancestors.shape[1]
    for own in ancestors:
        offspring, squares = np.zeros(count), 0.0
        for ancestor in own:
            offspring[ancestor] += 1
        for each in offspring:
            squares += (each - 1) ** 2
        found -= np.log1p(-squares / count**2)  # a relative variance, as the variance of a logarithm
    return found
