"""Reductions over a batch's nodes and lanes. All sum in float64 and in a fixed order."""

import numpy as np

from epifem.engine.compiler.jit import jit
from epifem.engine.system import System
from epifem.engine.workspace import Workspace

_TILE = 136  # nodes; not a power of two, or the rows would share their cache sets


def region_sums(space: Workspace, system: System) -> np.ndarray:
    """Each variable's integral over each region, then over the domain: (paths, variables, regions + 1)."""
    sums = np.zeros((len(space.reported), system.regions + 1, space.lanes))
    _region_sums(space.work, system.weights, system.node_regions, sums)
    if system.demographic:  # a count over a weight, times the weight, is whole only to rounding
        np.rint(sums, out=sums)
    return sums.transpose(2, 0, 1)[: space.count]


@jit
def _region_sums(work: np.ndarray, weights: np.ndarray, node_regions: np.ndarray, sums: np.ndarray) -> None:
    for row in range(len(sums)):
        for node in range(len(weights)):
            weight, region = weights[node], node_regions[node]  # -1, for no region, is the last slot
            for lane in range(work.shape[2]):
                sums[row, region, lane] += weight * work[row, node, lane]
        for region in range(sums.shape[1] - 1):
            for lane in range(work.shape[2]):
                sums[row, -1, lane] += sums[row, region, lane]


@jit
def add_moments(work: np.ndarray, paths: int, before: int, mean: np.ndarray, squares: np.ndarray) -> None:
    """Welford's update, path by path, so that the result does not depend on how paths are batched.

    `mean` is (variables, nodes) and already holds `before` paths; `squares` is for the compartments only.
    """
    shares = 1.0 / (before + 1 + np.arange(paths))
    nodes = mean.shape[1]
    tile = np.empty((paths, _TILE))  # with nodes along its rows, so that the updates run in vectors
    for row in range(len(mean)):
        for first in range(0, nodes, _TILE):
            count = min(_TILE, nodes - first)
            block, means = work[row, first : first + count], mean[row, first : first + count]
            for node in range(count):
                for lane in range(paths):
                    tile[lane, node] = block[node, lane]
            for lane in range(paths):
                values, share = tile[lane], shares[lane]
                if row < len(squares):
                    spreads = squares[row, first : first + count]
                    for node in range(count):
                        gap = values[node] - means[node]
                        means[node] += gap * share
                        spreads[node] += gap * (values[node] - means[node])
                else:
                    for node in range(count):
                        means[node] += (values[node] - means[node]) * share


@jit
def add_outcomes(peak: np.ndarray, arrival: np.ndarray, paths: int, sums: np.ndarray) -> None:
    """Add finished paths to the sums behind the maps.

    sums is (3, nodes): of the peaks, of the arrival times, and the number of paths that arrived.
    """
    for node in range(len(peak)):
        for lane in range(paths):
            sums[0, node] += peak[node, lane]
            if arrival[node, lane] < np.inf:
                sums[1, node] += arrival[node, lane]
                sums[2, node] += 1
