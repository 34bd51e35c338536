"""The Euler-multinomial step of pomp and odin: every rate is held at its value at the start of the step.

Of n individuals whose flows have the rates r_j a head, Binomial(n, 1 - exp(-dt sum of r_j)) leave, and they
share out among the flows in proportion to r_j. A flow from outside brings a Poisson number.
"""

import numpy as np

from epifem.engine.block import Block
from epifem.engine.compiler.jit import jit
from epifem.engine.compiler.program import Program
from epifem.engine.compiler.simd import aligned_zeros, any_lane, load, select, store, width
from epifem.engine.compiler.simd_math import exp, floor, maximum, minimum, ratio
from epifem.engine.noise.lane_draws import BINOMIAL, POISSON, TILE, draw, scratch
from epifem.engine.noise.streams import mix, names_of, stream_keys
from epifem.engine.schemes.common import coupling_stages, current_state, rates_at
from epifem.engine.stages import Local, Stage, Step
from epifem.engine.system import System, amount_row
from epifem.engine.workspace import Workspace
from epifem.errors import EpifemError
from epifem.expressions import ONE

_WIDTH = width(np.float64)
_MOST = 1e12  # individuals at one node; beyond, rounding would show in the draws
_OUTSIDE = -1


def multinomial_stages(system: System, dtype: np.dtype) -> list[Stage]:
    """The stages that work out the flows' rates, and then move the individuals."""
    program, state = Program(system.inputs, dtype), current_state(system)
    rates = rates_at(program, system, state, check_sign=ONE)
    program.stores |= {f"rate.{name}": rate for name, rate in rates.items()}
    return [*coupling_stages(Program(system.inputs, dtype), system, state), Local(program), _Exits(system)]


class _Exits(Stage):
    def __init__(self, system: System) -> None:
        self.system = system

    def start(self, space: Workspace) -> Step:
        system, rows = self.system, space.layout.rows
        place = {None: _OUTSIDE} | {name: k for k, name in enumerate(system.compartments)}
        flows = np.array(
            sorted(
                (
                    place[each.source],
                    place[each.target],
                    rows[f"rate.{each.name}"],
                    rows[amount_row(each.name)],
                )
                for each in system.flows
            )
        )
        padded = np.minimum(np.arange(space.work.shape[1]), space.nodes - 1)
        weights = np.repeat(system.weights[padded], space.lanes)
        paths = stream_keys(space.layout.seed, "counting/exits", space.streams)
        names = (names_of(system.order)[padded, None] ^ paths).ravel()
        moments = names_of(space.layout.grid.edges.view(np.int64))
        work = space.work.reshape(len(space.work), -1)
        counts = aligned_zeros((len(system.compartments), TILE), np.float64)
        fixed = (work, flows, weights, names, counts, aligned_zeros((6, TILE), np.float64), *scratch())
        size = -(-space.nodes * space.lanes // _WIDTH) * _WIDTH

        def step(block: Block, k: int) -> None:
            if not _move(*fixed, size, moments[space.step], block.lengths[k]):
                raise EpifemError(
                    f"A node has over {_MOST:.0e} individuals at t = {space.time:g}, more than the scheme "
                    "'euler_multinomial' can count. Check whether the model grows without bound."
                )

        return step


@jit
def _move(
    work: np.ndarray,
    flows: np.ndarray,
    weights: np.ndarray,
    names: np.ndarray,
    counts: np.ndarray,
    tile: np.ndarray,
    packed: np.ndarray,
    places: np.ndarray,
    size: int,
    moment: np.uint64,
    length: float,
) -> bool:
    """`flows` has the rows of each flow's source, target, rate and amount, and is sorted by source."""
    keys, numbers, chances, leaving, moved, rest = tile[0], tile[1], tile[2], tile[3], tile[4], tile[5]
    bits, row = keys.view(np.uint64), work.shape[1]
    for first in range(0, size, TILE):
        count = min(TILE, size - first)
        own = names[first : first + count]
        for at in range(count):
            bits[at] = mix(own[at] + moment)
        for c in range(len(counts)):
            for at in range(0, count, _WIDTH):
                whole = floor(load(work, c * row + first + at) * load(weights, first + at) + 0.5)
                if any_lane(whole > _MOST):
                    return False
                store(counts, c * TILE + at, whole)
        for f in range(len(flows)):
            source, target, rate, amount = flows[f, 0], flows[f, 1], flows[f, 2] * row, flows[f, 3] * row
            last = f
            while last + 1 < len(flows) and flows[last + 1, 0] == source:
                last += 1
            if source == _OUTSIDE:
                for at in range(0, count, _WIDTH):
                    mean = maximum(load(work, rate + first + at), 0.0) * load(weights, first + at) * length
                    if any_lane(mean > _MOST):
                        return False
                    store(numbers, at, mean)
                draw(POISSON, numbers, numbers, keys, count, moved, packed, places)
            else:
                for at in range(0, count, _WIDTH):
                    total = maximum(load(work, rate + first + at), 0.0)
                    for later in range(f + 1, last + 1):
                        total += maximum(load(work, flows[later, 2] * row + first + at), 0.0)
                    store(rest, at, total)
                if f == 0 or flows[f - 1, 0] != source:
                    for at in range(0, count, _WIDTH):
                        density = load(work, source * row + first + at)
                        x = select(density > 0.0, load(rest, at) * length / density, 0.0)
                        store(chances, at, select(x < 1e-5, x * (1.0 - 0.5 * x), 1.0 - exp(-x)))
                        store(numbers, at, floor(density * load(weights, first + at) + 0.5))
                    draw(BINOMIAL, numbers, chances, keys, count, leaving, packed, places)
                if f < last:
                    for at in range(0, count, _WIDTH):
                        share = ratio(maximum(load(work, rate + first + at), 0.0), load(rest, at))
                        store(chances, at, minimum(share, 1.0))
                    draw(BINOMIAL, leaving, chances, keys, count, moved, packed, places)
                for at in range(0, count, _WIDTH):
                    taken = load(moved, at) if f < last else load(leaving, at)
                    store(moved, at, taken)
                    store(leaving, at, load(leaving, at) - taken)
                    store(counts, source * TILE + at, load(counts, source * TILE + at) - taken)
            for at in range(0, count, _WIDTH):
                weight, taken = load(weights, first + at), load(moved, at)
                before = floor(load(work, amount + first + at) * weight + 0.5)
                store(work, amount + first + at, (before + taken) / weight)
                if target != _OUTSIDE:
                    store(counts, target * TILE + at, load(counts, target * TILE + at) + taken)
        for c in range(len(counts)):
            for at in range(0, count, _WIDTH):
                store(work, c * row + first + at, load(counts, c * TILE + at) / load(weights, first + at))
    return True
