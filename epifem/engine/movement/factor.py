"""The factorisation (I - L) D (I - L)^T, by panels, without its negligible entries.

Eliminating a node of an `ImplicitSystem` leaves another: the node hands shares of its mass to its neighbours
and couples them to each other. Each pivot is taken as mass plus couplings, not by subtraction from a
diagonal, so totals are kept to rounding for any step and whichever couplings are dropped.
"""

from dataclasses import dataclass

import numpy as np

from epifem.engine.compiler.jit import jit
from epifem.engine.compiler.lanes import PANEL, get_panel, item, put
from epifem.engine.compiler.simd import any_lane, fma
from epifem.engine.compiler.simd_math import absolute
from epifem.engine.movement.dissection import Dissection
from epifem.engine.movement.graph import ImplicitSystem

# The entries of a panel's own triangle: (1, 0), (2, 0), (2, 1), (3, 0), (3, 1), (3, 2).
TRIANGLE = 6


@dataclass(frozen=True)
class Factor:
    """The triangular factor of an `ImplicitSystem`, in panels of columns.

    Panel k has `triangles[k]` and, in `rows[starts[k]:starts[k + 1]]`, those rows of `shares`.
    """

    starts: np.ndarray
    rows: np.ndarray
    shares: np.ndarray
    triangles: np.ndarray
    pivots: np.ndarray


def padded(values: np.ndarray, fill: float) -> np.ndarray:
    """Nodal values, followed by `fill` up to a whole number of panels."""
    return np.concatenate([values, np.full(-len(values) % PANEL, fill)])


def factorise(dissection: Dissection, system: ImplicitSystem, tolerance: float) -> Factor:
    """Factor `system`, dropping couplings below `tolerance` times the masses that they join.

    Dropping c between i and j misplaces at most c |v_i - v_j| individuals: `tolerance` times those present.
    The limit also falls with the weakest node that a coupling passes through, once on the way in and once
    on the way out, so that slow movement and leaks through a near barrier keep their relative accuracy.
    """
    mass, strength = system.mass, system.coupling_sums(absolute=True)
    passing = mass * (np.minimum(mass, strength) / mass) ** 2
    limits = tolerance * padded(np.where(strength > 0, passing, np.inf), np.inf)
    panels, room = len(dissection.starts) - 1, int(dissection.starts[-1])
    starts, rows, shares = np.zeros(panels + 1, np.int64), np.empty(room, np.int32), np.empty((room, PANEL))
    triangles, pivots = np.empty((panels, TRIANGLE)), np.empty(PANEL * panels)
    _eliminate(
        (system.graph.starts, system.graph.neighbours, system.coupling),
        (dissection.starts, dissection.rows),
        (starts, rows, shares, triangles, pivots),
        (np.full(panels, -1), np.full(panels, -1), np.zeros(panels, np.int64)),
        padded(mass, 1.0),
        limits,
        np.zeros((PANEL * panels, PANEL)),
        np.zeros((PANEL, PANEL)),
    )
    # Shrinking in place spares a copy of the largest array of a run.
    shares.resize((starts[-1], PANEL), refcheck=False)
    return Factor(starts, rows[: starts[-1]], shares, triangles, pivots)


@jit
def _eliminate(
    matrix: tuple,
    pattern: tuple,
    factor: tuple,
    queues: tuple,
    mass: np.ndarray,
    limits: np.ndarray,
    work: np.ndarray,
    block: np.ndarray,
) -> None:
    """Compute the factor, panel by panel.

    Left-looking: each finished panel waits in the queue of the next panel that it has a row in.
    """
    edge_starts, neighbours, coupling = matrix
    pattern_starts, pattern_rows = pattern
    starts, rows, shares, triangles, pivots = factor
    head, link, cursor = queues
    for panel in range(len(head)):
        first = PANEL * panel
        for node in range(first, min(first + PANEL, len(edge_starts) - 1)):
            for edge in range(item(edge_starts, node), item(edge_starts, node + 1)):
                if item(neighbours, edge) > node:
                    work[item(neighbours, edge), node - first] = item(coupling, edge)

        earlier = head[panel]
        while earlier >= 0:
            following, stop = link[earlier], starts[earlier + 1]
            at = _add_fill(first, earlier, cursor[earlier], stop, rows, shares, pivots, work, block)
            if at < stop:
                target = item(rows, at) // PANEL
                cursor[earlier], link[earlier], head[target] = at, head[target], earlier
            earlier = following

        begin = end = starts[panel]
        limit = min(min(limits[first], limits[first + 1]), min(limits[first + 2], limits[first + 3]))
        for entry in range(pattern_starts[panel], pattern_starts[panel + 1]):
            row = item(pattern_rows, entry)
            couplings, row_limit = get_panel(work, PANEL * row), min(limit, item(limits, row))
            put(work, PANEL * row, couplings * 0.0)
            if any_lane(absolute(couplings) > row_limit):
                rows[end], limits[row] = row, row_limit
                put(shares, PANEL * end, couplings)
                end += 1
        starts[panel + 1] = end
        _finish_panel(panel, begin, end, rows, shares, triangles, pivots, mass, work)
        if begin < end:
            target = item(rows, begin) // PANEL
            cursor[panel], link[panel], head[target] = begin, head[target], panel


@jit
def _add_fill(
    first: int,
    earlier: int,
    begin: int,
    end: int,
    rows: np.ndarray,
    shares: np.ndarray,
    pivots: np.ndarray,
    work: np.ndarray,
    block: np.ndarray,
) -> int:
    """Add the couplings that panel `earlier` left to the nodes from `first`. Returns its next row."""
    for k in range(PANEL):
        put(block, PANEL * k, get_panel(block, PANEL * k) * 0.0)
    at = begin
    while at < end and item(rows, at) < first + PANEL:
        for k in range(PANEL):
            block[k, item(rows, at) - first] = item(shares, PANEL * at + k) * item(
                pivots, PANEL * earlier + k
            )
        at += 1
    b0, b1, b2, b3 = get_panel(block, 0), get_panel(block, 4), get_panel(block, 8), get_panel(block, 12)
    for entry in range(begin, end):
        target, source = PANEL * item(rows, entry), PANEL * entry
        total = fma(item(shares, source), b0, get_panel(work, target))
        total = fma(item(shares, source + 1), b1, total)
        total = fma(item(shares, source + 2), b2, total)
        put(work, target, fma(item(shares, source + 3), b3, total))
    return at


@jit
def _finish_panel(
    panel: int,
    begin: int,
    end: int,
    rows: np.ndarray,
    shares: np.ndarray,
    triangles: np.ndarray,
    pivots: np.ndarray,
    mass: np.ndarray,
    work: np.ndarray,
) -> None:
    """Eliminate a panel's own nodes in turn, which changes its couplings into shares."""
    first = PANEL * panel
    for k in range(PANEL):
        pivot = item(mass, first + k)
        for later in range(k + 1, PANEL):
            pivot += work[first + later, k]
        for entry in range(begin, end):
            pivot += item(shares, PANEL * entry + k)
        pivots[first + k] = pivot
        for later in range(k + 1, PANEL):
            share = work[first + later, k] / pivot
            triangles[panel, later * (later - 1) // 2 + k] = share
            mass[first + later] += share * item(mass, first + k)
            for other in range(later + 1, PANEL):
                work[first + other, later] += share * work[first + other, k]
            for entry in range(begin, end):
                shares[entry, later] += share * item(shares, PANEL * entry + k)
        for entry in range(begin, end):
            share = item(shares, PANEL * entry + k) / pivot
            shares[entry, k] = share
            mass[item(rows, entry)] += share * item(mass, first + k)


def balanced_reciprocals(factor: Factor, mass: np.ndarray) -> np.ndarray:
    """The reciprocal pivots with which a factor whose shares were rounded keeps totals again.

    Each node keeps whatever its rounded shares do not hand on.
    """
    mass, kept = padded(mass, 1.0), np.ones(len(factor.pivots))
    _hand_on(factor.starts, factor.rows, factor.shares, factor.triangles, mass, kept)
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where((kept > 0) & (mass > 0), kept / mass, 1 / factor.pivots)


@jit
def _hand_on(
    starts: np.ndarray,
    rows: np.ndarray,
    shares: np.ndarray,
    triangles: np.ndarray,
    mass: np.ndarray,
    kept: np.ndarray,
) -> None:
    for node in range(len(mass)):
        panel, k = node // PANEL, node % PANEL
        for later in range(k + 1, PANEL):
            share = triangles[panel, later * (later - 1) // 2 + k]
            mass[node - k + later] += share * mass[node]
            kept[node] -= share
        for entry in range(starts[panel], starts[panel + 1]):
            mass[rows[entry]] += shares[entry, k] * mass[node]
            kept[node] -= shares[entry, k]
