"""The stage in which individuals hop between nodes, each on its own."""

from __future__ import annotations

import hashlib
import threading
from typing import TYPE_CHECKING, Any

import numpy as np

from epifem.engine.counting.conductances import TOLERATED
from epifem.engine.counting.draws import binomial, following
from epifem.engine.counting.keys import Keys
from epifem.engine.counting.walks import Table, Walk
from epifem.engine.diffuse import checked_diffusivity
from epifem.engine.inputs import Coefficient
from epifem.engine.jit import jit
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
        self.coefficients, self.units = {}, {}
        for name, entries in self.diffusion.diffusivities.items():
            self.coefficients[name] = [Coefficient(entry, system.inputs) for entry in entries]
            # The usual step is made a whole rung of the walk, unless that would tie one path to another.
            usual = max(float(np.abs(evaluate(entry, system.inputs.at(0.0))).max()) for entry in entries)
            varied = any(entry.names & system.inputs.varied.keys() for entry in entries)
            self.units[name] = usual * engine.grid.dt if 0 < usual < np.inf and not varied else 1.0

    def journey(self, name: str, numbers: np.ndarray, length: float, time: float) -> list[tuple]:
        """The legs of one step. Diffusivities that differ only by a factor share one walk."""
        coefficients = self.coefficients[name]
        ends = np.cumsum([len(each.numbers) for each in coefficients])
        entries = [each(own) for each, own in zip(coefficients, np.split(numbers, ends[:-1]), strict=True)]
        diffusivity = checked_diffusivity(self.system, name, entries, time)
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
        hoppers = [_Hopper(self, name, batch) for name in self.coefficients]

        def step(block: Block, k: int) -> None:
            for hopper in hoppers:
                hopper.step(block, k)

        return step


class _Hopper:
    """One compartment of one batch. Its lanes may differ in diffusivity, in a sweep or under Switching."""

    def __init__(self, stage: Hop, name: str, batch: Batch) -> None:
        self.stage, self.name, self.batch = stage, name, batch
        self.keys = Keys(batch, f"hops of {name}")
        self.block: Block | None = None
        self.known: tuple[bytes, float] | None = None
        self.journeys: dict[tuple[bytes, float], list[tuple]] = {}

    def step(self, block: Block, k: int) -> None:
        stage, batch = self.stage, self.batch
        if block is not self.block:
            self.block = block
            self.numbers = block.table(
                [part for each in stage.coefficients[self.name] for part in each.numbers]
            )
        if self.known != (known := (self.numbers[k].tobytes(), block.lengths[k])):
            self.known = known
            self.regroup(self.numbers[k].T[: batch.count], float(block.lengths[k]), block.edges[k])
        keys, row = self.keys.now(), batch.row(self.name)
        for legs, lanes in self.groups:
            for turn, leg in enumerate(legs):
                own = children(keys[lanes], np.full(len(lanes), turn))
                _hop(row, batch.system.weights, stage.positions, lanes, own, *leg)

    def regroup(self, numbers: np.ndarray, length: float, time: float) -> None:
        lanes_of: dict[tuple[bytes, float], list[int]] = {}
        for lane, own in enumerate(numbers):
            lanes_of.setdefault((own.tobytes(), length), []).append(lane)
        self.journeys = {
            key: self.journeys.get(key) or self.stage.journey(self.name, numbers[lanes[0]], length, time)
            for key, lanes in lanes_of.items()
        }
        self.groups = [(self.journeys[key], np.array(lanes)) for key, lanes in lanes_of.items()]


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
