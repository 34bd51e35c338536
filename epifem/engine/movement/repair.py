"""Lifting negative values to zero without creating anybody."""

import numpy as np

from epifem.engine.compiler.jit import jit
from epifem.engine.compiler.lanes import PANEL, filled, get, item, kernel_view, put, span
from epifem.engine.compiler.simd import any_lane, fma
from epifem.engine.compiler.simd_math import maximum, minimum, ratio
from epifem.engine.movement.pieces import Pieces
from epifem.engine.movement.scratch import Scratch


def repair(u: np.ndarray, pieces: Pieces, scratch: Scratch) -> None:
    """Fill each marked undershoot from the node's neighbours, in proportion to what they hold.

    What they cannot give comes from the whole piece, again in proportion. Lanes with no negative
    value keep every bit.
    """
    debts = scratch.array("debts", pieces.count, u.shape[1])
    debts.fill(0)
    links = (pieces.starts, pieces.neighbours)
    _borrow(kernel_view(u), scratch.undershoots, *links, pieces.weights, pieces.labels, kernel_view(debts))
    if debts.any():
        totals = pieces.totals(u, scratch)
        fractions = np.divide(debts, totals, out=np.zeros_like(totals), where=totals > 0)
        pieces.grow(u, -np.minimum(fractions, 1))


@jit
def _borrow(
    u: np.ndarray,
    undershoots: np.ndarray,
    starts: np.ndarray,
    neighbours: np.ndarray,
    weights: np.ndarray,
    labels: np.ndarray,
    debts: np.ndarray,
) -> None:
    lanes = u.size // len(u)
    zero = filled(u, 0.0)
    for panel in range(len(undershoots)):
        if not undershoots[panel]:
            continue
        for node in range(PANEL * panel, min(PANEL * (panel + 1), len(u))):
            begin, end = item(starts, node), item(starts, node + 1)
            for lane in range(0, lanes, span(u)):
                value = get(u, lanes * node + lane)
                if not any_lane(value < zero):
                    continue
                put(u, lanes * node + lane, value - minimum(value, zero))
                needed = item(weights, node) * maximum(-value, zero)
                nearby = zero
                for edge in range(begin, end):
                    other = item(neighbours, edge)
                    nearby = fma(item(weights, other), maximum(get(u, lanes * other + lane), zero), nearby)
                taken = minimum(needed, nearby)
                fraction = ratio(taken, nearby)
                for edge in range(begin, end):
                    at = lanes * item(neighbours, edge) + lane
                    put(u, at, fma(-fraction, maximum(get(u, at), zero), get(u, at)))
                at = lanes * item(labels, node) + lane
                put(debts, at, get(debts, at) + (needed - taken))
