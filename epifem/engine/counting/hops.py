"""The stage in which individuals hop between nodes, each on its own."""

from typing import Any

import numpy as np

from epifem.engine.block import Block
from epifem.engine.compiler.jit import jit
from epifem.engine.counting.conductances import TOLERATED
from epifem.engine.counting.draws import binomial, following
from epifem.engine.counting.keys import Keys
from epifem.engine.counting.walks import Table, Walk
from epifem.engine.movement.cache import OperatorCache
from epifem.engine.movement.diffusivity import Diffusivity, LaneGroups
from epifem.engine.noise.streams import child, children, uniform
from epifem.engine.stages import Stage, Step
from epifem.engine.system import System
from epifem.engine.workspace import Layout, Workspace
from epifem.errors import warn
from epifem.expressions import evaluate

_CACHE_BYTES = 1 << 29
_SINGLY = 2.0  # where fewer are expected, placing them one by one is quicker than a binomial number


class Hop(Stage):
    """Diffusion of whole individuals over one step."""

    def __init__(self, system: System) -> None:
        assert system.diffusion is not None
        self.system, self.diffusion, self.warned = system, system.diffusion, False
        self.walks = OperatorCache[Walk](lambda walk: walk.bytes, _CACHE_BYTES)

    def prepare(self, layout: Layout) -> None:
        system, self.positions = self.system, layout.positions
        self.diffusivities = [Diffusivity(system, name) for name in self.diffusion.diffusivities]
        self.units = {}
        for name, entries in self.diffusion.diffusivities.items():
            # The usual step is made a stored power of the walk, unless that would tie one path to another.
            usual = max(float(np.abs(evaluate(entry, system.inputs.at(0.0))).max()) for entry in entries)
            swept = any(entry.names & system.inputs.swept.keys() for entry in entries)
            self.units[name] = usual * layout.grid.dt if 0 < usual < np.inf and not swept else 1.0

    def journey(self, name: str, diffusivity: np.ndarray, length: float) -> list[tuple]:
        """The moves of one step. Diffusivities that differ only by a factor share one walk."""
        if not (scale := float(np.abs(diffusivity).max())):
            return []
        fractions, exponents = np.frexp(diffusivity / scale)
        shape = np.ldexp(np.rint(fractions * 2**24), exponents - 24)  # without the rounding of the factor
        weights, unit = self.system.in_domain_order(self.system.weights), self.units[name]
        with self.walks.using(shape, unit, lambda: Walk(self.diffusion, shape, weights, unit)) as walk:
            moves = walk.moves(scale * length, name)
            if walk.error > TOLERATED and not self.warned:
                self.warned = True
                warn(
                    f"On this mesh, whole individuals of {name!r} spread at a rate that differs from their "
                    f"diffusivity's by about {walk.error:.0%}, because of its obtuse cells. Use better "
                    "shaped cells, stretched along the fast direction if the diffusivity has one."
                )
        return moves

    def start(self, space: Workspace) -> Step:
        hoppers = [
            (
                space.row(each.name),
                Keys(space, f"hops of {each.name}"),
                LaneGroups(each, space.count, self.journey),
            )
            for each in self.diffusivities
        ]

        def step(block: Block, k: int) -> None:
            for row, keys, groups in hoppers:
                now = keys.now()
                for moves, lanes in groups.at(block, k):
                    for turn, move in enumerate(moves):
                        own = children(now[lanes], np.full(len(lanes), turn))
                        _hop(row, space.weights, self.positions, lanes, own, *move)

        return step


@jit(_nrt=False)
def _scatter(table: Table, node: int, count: float, key: Any, arrived: np.ndarray) -> None:
    """A multinomial draw: binomial numbers for the likely places, then the rest one by one."""
    starts, places, beyond = table
    entry, last = starts[node], starts[node + 1] - 1
    while entry < last:
        chance = 1 - beyond[entry + 1] / beyond[entry]
        if count * chance < _SINGLY:
            break
        key = following(key)
        going = binomial(key, count, chance)
        arrived[places[entry]] += going
        count, entry = count - going, entry + 1
    if entry == last:
        arrived[places[last]] += count
        return
    for _ in range(int(count)):
        key = following(key)
        level, chosen = uniform(key) * beyond[entry], entry
        while chosen < last and beyond[chosen + 1] > level:
            chosen += 1
        arrived[places[chosen]] += 1


@jit
def _hop(
    row: np.ndarray,
    weights: np.ndarray,
    positions: np.ndarray,
    lanes: np.ndarray,
    keys: np.ndarray,
    short: Table,
    long: Table,
    share: float,
) -> None:
    """Move individuals between nodes by one move of a walk.

    Each individual follows the `long` table with the chance `share`, and otherwise the `short` one.
    """
    arrived = np.zeros((len(lanes), len(positions)))
    for node in range(len(positions)):
        at = positions[node]
        for k in range(len(lanes)):
            if row[at, lanes[k]]:
                count, key = np.rint(row[at, lanes[k]] * weights[at]), child(keys[k], node)
                far = binomial(child(key, 0), count, share) if share else 0.0
                if far:
                    _scatter(long, node, far, child(key, 1), arrived[k])
                _scatter(short, node, count - far, key, arrived[k])
    for node in range(len(positions)):
        at = positions[node]
        for k in range(len(lanes)):
            row[at, lanes[k]] = arrived[k, node] / weights[at]
