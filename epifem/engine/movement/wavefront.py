"""Explicit stages that pass over memory together.

Neighbours are numbered close to each other, so a stage can follow about one bandwidth behind the stage
before it, and finds its values and its matrix still in cache. Two arrays serve all stages: each writes over
the last but one. The turns are the stages and, if those end in the spare array, a copy back.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from epifem.engine.compiler.jit import jit
from epifem.engine.compiler.lanes import PANEL, entry, filled, get, item, put, request, span
from epifem.engine.compiler.simd import any_lane, fma, prefetch
from epifem.engine.compiler.simd_math import minimum

TILE = 256  # nodes that one stage does before the next has its turn
# How far ahead memory is requested, in rows and in entries. The processor's own guesses fall behind.
_ROWS_AHEAD, _ENTRIES_AHEAD = 32, 96


class Rows(NamedTuple):
    """A matrix whose rows are nodes, or vectors of nodes, each with whole pairs of entries."""

    starts: np.ndarray
    offsets: np.ndarray  # the column less the row, in nodes
    rates: np.ndarray
    growth: np.ndarray  # what each row adds up to; empty if that is zero
    needs: np.ndarray  # for each tile, the last tile that the turn before must have done


def regions(needs: np.ndarray, turns: int, count: int) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """Up to `count` parts to be swept side by side, and the wedges between them, to be swept afterwards.

    A region holds the first tile and the stop of each turn. The parts shrink from turn to turn.
    """
    wedges = [np.zeros((turns, 2), np.int64)]
    for part in range(1, count):
        bounds = [(part * len(needs) // count,) * 2]
        while len(bounds) < turns:
            bounds.append((int(np.searchsorted(needs, bounds[-1][0])), needs[max(bounds[-1][1] - 1, 0)] + 1))
        if bounds[-1][0] > wedges[-1][-1, 1] and bounds[-1][1] < len(needs):
            wedges.append(np.array(bounds, np.int64))
    wedges.append(np.full((turns, 2), len(needs), np.int64))
    return [np.stack([left[:, 1], right[:, 0]], axis=1) for left, right in pairwise(wedges)], wedges[1:-1]


@jit(_nrt=False)  # or counting references to the arrays would cost as much as a tile
def sweep(
    a: np.ndarray,
    b: np.ndarray,
    starts: np.ndarray,
    offsets: np.ndarray,
    rates: np.ndarray,
    growth: np.ndarray,
    needs: np.ndarray,
    stages: np.ndarray,
    region: np.ndarray,
    lanes: int,
    undershoots: np.ndarray,
    done: np.ndarray,
) -> None:
    """Take a region of `a` through all stages, with `b` to spare.

    `lanes` is the length of a node, and `done` holds each turn's next tile.
    """
    turns, length = len(region), a.size // len(a)
    rows, turn = TILE * lanes // length, turns - 1
    while turn >= 0:  # the latest turn that can go on does so
        tile = done[turn]
        if tile == region[turn, 1] or (turn and done[turn - 1] < min(needs[tile] + 1, region[turn - 1, 1])):
            turn -= 1
            continue
        begin, end = tile * rows, min((tile + 1) * rows, len(a))
        source, target = (b, a) if turn % 2 else (a, b)
        if turn == len(stages):
            for at in range(begin * length, end * length, span(a)):
                put(target, at, get(source, at))
        else:
            gain, momentum = stages[turn, 0], stages[turn, 1]
            dips = _stage(source, target, starts, offsets, rates, growth, begin, end, lanes, gain, momentum)
            if dips and turn == len(stages) - 1:
                for panel in range(tile * TILE // PANEL, min((tile + 1) * TILE // PANEL, len(undershoots))):
                    undershoots[panel] = True
        done[turn] += 1
        turn = turns - 1


@jit(_nrt=False)
def _stage(
    source: np.ndarray,
    target: np.ndarray,
    starts: np.ndarray,
    offsets: np.ndarray,
    rates: np.ndarray,
    growth: np.ndarray,
    begin: int,
    end: int,
    lanes: int,
    gain: float,
    momentum: float,
) -> bool:
    """One stage on some rows, and whether it left a negative value. Differences keep a level exactly."""
    length, zero = source.size // len(source), filled(source, 0.0)
    gains, momenta, lowest = filled(source, gain), filled(source, momentum), zero
    ahead = _ROWS_AHEAD * length
    for lane in range(0, length, span(source)):
        k = item(starts, begin)
        for row in range(begin, end):
            at, stop = row * length + lane, item(starts, row + 1)
            own = get(source, at)
            request(source, at + ahead + lanes * max(item(offsets, stop - 2), item(offsets, stop - 1)))
            request(target, at + ahead)
            prefetch(offsets, k + _ENTRIES_AHEAD)
            prefetch(rates, span(rates) * (k + _ENTRIES_AHEAD))
            change = entry(growth, row) * own if len(growth) else zero
            while True:
                change = fma(entry(rates, k), get(source, at + lanes * item(offsets, k)) - own, change)
                change = fma(
                    entry(rates, k + 1), get(source, at + lanes * item(offsets, k + 1)) - own, change
                )
                if rates.ndim > 1:
                    prefetch(rates, span(rates) * (k + _ENTRIES_AHEAD))
                    prefetch(rates, span(rates) * (k + _ENTRIES_AHEAD + 1))
                k += 2
                if k == stop:
                    break
            new = fma(gains, change, own)
            if momentum:
                new = fma(momenta, own - get(target, at), new)
            put(target, at, new)
            lowest = minimum(lowest, new)
    return any_lane(lowest < zero)
