"""Symmetric over-relaxation sweeps, with paths in the lanes.

The scaled matrix is omega I - L - L^T, with L strictly lower. The sweeps work on x = (I - L^T) v and on
the matrix with (I - L)^-1 on its left, so that one iteration reads each entry once (Eisenstat's form).
A triangle is (starts, columns, values), with its rows in the order in which they are swept.
"""

import numpy as np

from epifem.engine.compiler.jit import jit
from epifem.engine.compiler.lanes import PANEL, filled, get, item, put, span
from epifem.engine.compiler.simd import any_lane, fma, prefetch

# How far ahead the vectors are requested, in nodes.
_AHEAD = 24


@jit
def sweep_up(upper: tuple, x: np.ndarray, v: np.ndarray) -> None:
    """The upward Gauss-Seidel sweep: v <- (I - L^T)^-1 x."""
    starts, columns, values = upper
    width = span(x)
    for row in range(len(x)):
        at = width * (len(x) - 1 - row)
        prefetch(x, at - width * _AHEAD)
        prefetch(v, at - width * _AHEAD)
        total = get(x, at)
        for entry in range(item(starts, row), item(starts, row + 1)):
            total = fma(item(values, entry), get(v, width * item(columns, entry)), total)
        put(v, at, total)


@jit
def sweep_down(
    lower: tuple,
    omega: float,
    gain: float,
    momentum: float,
    right: np.ndarray,
    x: np.ndarray,
    v: np.ndarray,
    previous: np.ndarray,
) -> None:
    """The downward sweep, with Chebyshev's update.

    previous <- x + momentum (x - previous) + gain residual, given v from `sweep_up`, which is used up.
    """
    starts, columns, values = lower
    width = span(x)
    for row in range(len(x)):
        at = width * row
        ahead = at + width * _AHEAD
        prefetch(right, ahead)
        prefetch(x, ahead)
        prefetch(v, ahead)
        prefetch(previous, ahead)
        now, solution = get(x, at), get(v, at)
        total = fma(2 - omega, solution, get(right, at) - now)
        for entry in range(item(starts, row), item(starts, row + 1)):
            total = fma(item(values, entry), get(v, width * item(columns, entry)), total)
        put(v, at, total)
        put(previous, at, fma(gain, total - solution, fma(momentum, now - get(previous, at), now)))


@jit
def take_lanes(u: np.ndarray, lane: int, scales: np.ndarray, vector: np.ndarray) -> None:
    """Copy lanes out of the state: vector <- scales u, for the lanes from `lane`."""
    lanes = u.size // len(u)
    for node in range(len(u)):
        put(vector, span(u) * node, item(scales, node) * get(u, lanes * node + lane))


@jit
def return_lanes(
    u: np.ndarray, lane: int, scales: np.ndarray, vector: np.ndarray, undershoots: np.ndarray
) -> None:
    """Copy lanes back into the state.

    u <- scales vector, for the lanes from `lane`, marking the panels with a negative value.
    """
    lanes = u.size // len(u)
    for node in range(len(u)):
        value = item(scales, node) * get(vector, span(u) * node)
        put(u, lanes * node + lane, value)
        if any_lane(value < filled(u, 0.0)):
            undershoots[node // PANEL] = True
