"""Nodes in groups, such as the regions of each stratum, with sums over them in a fixed order."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from epifem.engine.compiler.jit import jit


@dataclass(frozen=True, eq=False)
class Groups:
    """`of[node]` is a node's group, from 0 to `count` - 1."""

    of: np.ndarray
    count: int

    @cached_property
    def first(self) -> np.ndarray:
        """A node of each group, to read what is the same throughout it. An empty group gets node 0."""
        first = np.zeros(self.count, np.int64)
        first[self.of[::-1]] = np.arange(len(self.of))[::-1]
        return first

    def renumbered(self, order: np.ndarray) -> "Groups":
        return Groups(self.of[order], self.count)

    def sums(self, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """From (nodes, lanes), the weighted sums as (groups, lanes) in float64."""
        sums = np.zeros((self.count, values.shape[1]))
        _add_up(np.ascontiguousarray(values), weights, self.of, sums)
        return sums


def region_groups(node_regions: np.ndarray, regions: int, strata: int, order: np.ndarray) -> Groups:
    """Stratum by stratum: each region, and then the nodes in none. `node_regions` is by position."""
    stratum = order // (len(order) // strata)
    return Groups(stratum * (regions + 1) + node_regions % (regions + 1), strata * (regions + 1))


def stratum_groups(strata: int, order: np.ndarray) -> Groups:
    return Groups(order // (len(order) // strata), strata)


@jit
def _add_up(values: np.ndarray, weights: np.ndarray, of: np.ndarray, sums: np.ndarray) -> None:
    for node in range(len(of)):
        weight, own, row = weights[node], sums[of[node]], values[node]
        for lane in range(len(row)):
            own[lane] += weight * row[lane]


@jit
def blend(
    values: np.ndarray,
    kept: np.ndarray,
    shape: np.ndarray,
    added: np.ndarray,
    of: np.ndarray,
    out: np.ndarray,
) -> None:
    """Set out = kept * values + shape * added. `kept` and `added` are (groups, lanes), `shape` nodal."""
    for node in range(len(of)):
        scale, own, more, row, target = shape[node], kept[of[node]], added[of[node]], values[node], out[node]
        for lane in range(len(row)):
            target[lane] = own[lane] * row[lane] + scale * more[lane]
