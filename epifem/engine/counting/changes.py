"""The start, interventions and aggregation, made to change whole individuals."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from epifem.engine.counting.keys import Keys
from epifem.engine.counting.rounding import counts_of, whole
from epifem.engine.stages import Stage
from epifem.engine.system import Pulse, Transition, amount_row

if TYPE_CHECKING:
    from epifem.engine.batch import Batch
    from epifem.engine.block import Block
    from epifem.engine.engine import Engine
    from epifem.engine.stages import Step


def round_start(batch: Batch) -> None:
    batch.state[:] = whole(batch, batch.state, Keys(batch, "start").now()) / batch.system.weights[:, None]


def move_whole(batch: Batch, pulse: Pulse, amount: np.ndarray) -> None:
    """Carry out an intervention that would move the density `amount`."""
    namesakes = [each for each in batch.engine.pulses[batch.step] if each.name == pulse.name]
    turn = next(k for k, each in enumerate(namesakes) if each is pulse)
    move(batch, pulse, whole(batch, amount[None], Keys(batch, f"pulse {turn} of {pulse.name}").now())[0])


def move(batch: Batch, way: Pulse | Transition, counts: np.ndarray) -> None:
    """Move `counts` (nodes, lanes), or as many as there are. Negative ones go backwards."""
    if way.source is not None:
        counts = np.minimum(counts, counts_of(batch, batch.row(way.source)))
    if way.target is not None:
        counts = np.maximum(counts, -counts_of(batch, batch.row(way.target)))
    for name, sign in ((way.source, -1), (way.target, 1), (amount_row(way.name), 1)):
        if name is not None:
            add(batch, name, sign * counts)


def add(batch: Batch, name: str, counts: np.ndarray) -> None:
    row = batch.row(name)
    row[:] = (counts_of(batch, row) + counts) / batch.system.weights[:, None]


class Aggregate(Stage):
    """Aggregation for `share` of the step, after which each fraction joins its neighbours'."""

    def __init__(self, share: float, label: str) -> None:
        self.share, self.label = share, label

    def prepare(self, engine: Engine) -> None:
        system = engine.system
        edges = system.aggregation.edges
        edges = edges[:, system.order[edges[0]] < system.order[edges[1]]]
        self.edges = np.ascontiguousarray(edges[:, np.lexsort(system.order[edges])])

    def start(self, batch: Batch) -> Step:
        system = batch.system
        keys = {
            c: Keys(batch, f"{self.label} of {system.compartments[c]}") for c in system.aggregation.moving
        }

        def step(block: Block, k: int) -> None:
            system.aggregation(batch.state, self.share * float(block.lengths[k]))
            for c, own in keys.items():
                counts = whole(batch, np.maximum(batch.state[c : c + 1], 0), own.now(), self.edges)
                batch.state[c] = counts[0] / system.weights[:, None]

        return step
