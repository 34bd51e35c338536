"""The stage in which individuals hop between nodes, each on its own."""

from __future__ import annotations

import hashlib
import threading
from typing import TYPE_CHECKING, Any

import numpy as np

from epifem.engine.compiler.jit import jit
from epifem.engine.counting.conductances import TOLERATED
from epifem.engine.counting.draws import binomial, following
from epifem.engine.counting.keys import Keys
from epifem.engine.counting.walks import Table, Walk
from epifem.engine.movement.diffusivity import Diffusivity, LaneGroups
from epifem.engine.noise.streams import child, children, uniform
from epifem.engine.stages import Stage
from epifem.errors import warn
from epifem.expressions import evaluate

if TYPE_CHECKING:
    from epifem.engine.batch import Batch
    from epifem.engine.block import Block
    from epifem.engine.engine import Engine
    from epifem.engine.stages import Step

_CACHE_BYTES = 1 << 29
_SINGLY = 2.0  # where fewer are expected, placing them one by one is quicker than a binomial number


class Hop(Stage):
    def prepare(self, engine: Engine) -> None:
        system = self.system = engine.system
        assert system.diffusion is not None
        self.diffusion, self.lock, self.warned = system.diffusion, threading.Lock(), False
        self.walks: dict[tuple[bytes, float], Any] = {}
        self.positions = system.in_domain_order(np.arange(system.nodes))
        self.diffusivities = [Diffusivity(system, name) for name in self.diffusion.diffusivities]
        self.units = {}
        for name, entries in self.diffusion.diffusivities.items():
            # The usual step is made a whole rung of the walk, unless that would tie one path to another.
            usual = max(float(np.abs(evaluate(entry, system.inputs.at(0.0))).max()) for entry in entries)
            varied = any(entry.names & system.inputs.swept.keys() for entry in entries)
            self.units[name] = usual * engine.grid.dt if 0 < usual < np.inf and not varied else 1.0

    def journey(self, name: str, diffusivity: np.ndarray, length: float) -> list[tuple]:
        """The legs of one step. Diffusivities that differ only by a factor share one walk."""
        if not (scale := float(np.abs(diffusivity).max())):
            return []
        fractions, exponents = np.frexp(diffusivity / scale)
        shape = np.ldexp(np.rint(fractions * 2**24), exponents - 24)  # without the rounding of the factor
        key = (hashlib.sha256(shape.tobytes()).digest(), self.units[name])
        with self.lock:
            walk = self.walks[key] = self.walks.pop(key, None) or Walk(
                self.diffusion, shape, self.system.in_domain_order(self.system.weights), self.units[name]
            )
            legs = walk.legs(scale * length, name)
            while len(self.walks) > 1 and sum(each.bytes for each in self.walks.values()) > _CACHE_BYTES:
                del self.walks[next(iter(self.walks))]
            if walk.error > TOLERATED and not self.warned:
                self.warned = True
                warn(
                    f"On this mesh, whole individuals of {name!r} spread at a rate that differs from their "
                    f"diffusivity's by about {walk.error:.0%}, because of its obtuse cells. Use better "
                    "shaped cells, stretched along the fast direction if the diffusivity has one."
                )
        return legs

    def start(self, batch: Batch) -> Step:
        hoppers = [
            (
                batch.row(each.name),
                Keys(batch, f"hops of {each.name}"),
                LaneGroups(each, batch.count, self.journey),
            )
            for each in self.diffusivities
        ]

        def step(block: Block, k: int) -> None:
            for row, keys, groups in hoppers:
                now = keys.now()
                for legs, lanes in groups.at(block, k):
                    for turn, leg in enumerate(legs):
                        own = children(now[lanes], np.full(len(lanes), turn))
                        _hop(row, batch.system.weights, self.positions, lanes, own, *leg)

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
    """Each individual follows the `long` table with the chance `share`, and otherwise the `short` one."""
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
