"""The connected pieces of a system, between which nobody moves, and their totals."""

import numpy as np
from scipy.sparse.csgraph import connected_components

from epifem.engine.compiler.jit import jit
from epifem.engine.compiler.lanes import filled, get, item, kernel_view, put, span
from epifem.engine.compiler.simd import fma
from epifem.engine.compiler.simd_math import absolute
from epifem.engine.movement.graph import ImplicitSystem
from epifem.engine.movement.scratch import Scratch

# Nodes summed in the state's own precision before the sum moves to float64.
_RUN = 64


class Pieces:
    """The connected pieces of a mesh, each of which keeps its own total.

    Pieces follow the couplings that are not zero, so a line of zero diffusivity separates two.
    """

    def __init__(self, system: ImplicitSystem, dtype: np.dtype) -> None:
        links = system.graph.matrix(system.coupling != 0).copy()
        links.eliminate_zeros()
        self.starts, self.neighbours = links.indptr.astype(np.int64), links.indices.astype(np.int32)
        # The links go both ways, and strong components spare SciPy a transpose.
        self.count, self.labels = connected_components(links, connection="strong")
        self.weights = system.weights.astype(dtype)
        breaks = np.diff(self.labels, prepend=-1, append=-1) != 0
        breaks[::_RUN] = True
        self._runs = np.flatnonzero(breaks)

    def totals(self, u: np.ndarray, scratch: Scratch, *, magnitudes: bool = False) -> np.ndarray:
        """The integrals of u, or of |u|, in float64 and of shape (pieces, lanes)."""
        totals = np.zeros((self.count, u.shape[1]))
        partial = kernel_view(scratch.array("partial", 1, u.shape[1]))
        _add_up(kernel_view(u), self.weights, self._runs, self.labels, magnitudes, partial, totals)
        return totals

    def grow(self, u: np.ndarray, fractions: np.ndarray) -> None:
        """u <- u + fractions |u|, with fractions of shape (pieces, lanes). Zeros stay zero."""
        # Below a quarter of the rounding unit a fraction changes no bit, so skipping it is exact.
        active = (np.abs(fractions) > np.finfo(u.dtype).eps / 8).any(axis=1)
        if active.any():
            _grow(kernel_view(u), self._runs, self.labels, active, kernel_view(fractions.astype(u.dtype)))


@jit
def _add_up(
    u: np.ndarray,
    weights: np.ndarray,
    runs: np.ndarray,
    labels: np.ndarray,
    magnitudes: bool,
    partial: np.ndarray,
    totals: np.ndarray,
) -> None:
    lanes = totals.shape[1]
    for run in range(len(runs) - 1):
        for lane in range(0, lanes, span(u)):
            total = filled(u, 0.0)
            for node in range(runs[run], runs[run + 1]):
                value = get(u, lanes * node + lane)
                total = fma(item(weights, node), absolute(value) if magnitudes else value, total)
            put(partial, lane, total)
        piece = labels[runs[run]]
        for lane in range(lanes):
            totals[piece, lane] += item(partial, lane)


@jit
def _grow(
    u: np.ndarray, runs: np.ndarray, labels: np.ndarray, active: np.ndarray, fractions: np.ndarray
) -> None:
    lanes = u.size // len(u)
    for run in range(len(runs) - 1):
        piece = labels[runs[run]]
        if active[piece]:
            for lane in range(0, lanes, span(u)):
                fraction = get(fractions, lanes * piece + lane)
                for node in range(runs[run], runs[run + 1]):
                    value = get(u, lanes * node + lane)
                    put(u, lanes * node + lane, fma(fraction, absolute(value), value))
