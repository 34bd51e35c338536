"""The start, interventions, other noise and aggregation, made to change whole individuals."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from epifem.engine.counting.keys import Keys
from epifem.engine.counting.rounding import counts_of, whole
from epifem.engine.noise.source import Impulse
from epifem.engine.program import Program
from epifem.engine.schemes.common import current_state
from epifem.engine.schemes.ito import directions
from epifem.engine.schemes.positive_noise import log_factors, remaining_noise
from epifem.engine.stages import Local, Stage
from epifem.engine.system import Pulse, System, Transition, amount_row
from epifem.expressions import ZERO, call

if TYPE_CHECKING:
    from epifem.engine.batch import Batch
    from epifem.engine.block import Block
    from epifem.engine.engine import Engine
    from epifem.engine.stages import Step


def round_start(batch: Batch) -> None:
    batch.state[:] = whole(batch, batch.state, Keys(batch, "start").now()) / batch.system.weights[:, None]


def move_whole(batch: Batch, pulse: Pulse, amount: np.ndarray) -> None:
    """Carry out an intervention that would move the density `amount`."""
    namesakes = [each for each in batch.engine.pulses[batch.edge] if each.name == pulse.name]
    turn = next(k for k, each in enumerate(namesakes) if each is pulse)
    _move(batch, pulse, whole(batch, amount[None], Keys(batch, f"pulse {turn} of {pulse.name}").now())[0])


def _move(batch: Batch, way: Pulse | Transition, counts: np.ndarray) -> None:
    if way.source is not None:
        counts = np.minimum(counts, counts_of(batch, batch.row(way.source)))
    if way.target is not None:
        counts = np.maximum(counts, -counts_of(batch, batch.row(way.target)))
    for name, sign in ((way.source, -1), (way.target, 1), (amount_row(way.name), 1)):
        if name is not None:
            _add(batch, name, sign * counts)


def _add(batch: Batch, name: str, counts: np.ndarray) -> None:
    row = batch.row(name)
    row[:] = (counts_of(batch, row) + counts) / batch.system.weights[:, None]


def noise_stages(system: System, dtype: np.dtype) -> list[Stage]:
    """Wiener noise and jumps as the default scheme takes them, left in rows of their own and then rounded."""
    terms = [term for source in system.noise for term in source.terms]
    targets = {
        name for term in terms for name in ([term.target] if isinstance(term, Impulse) else term.sigmas)
    }
    if not targets:
        return []
    program, before = Program(system.inputs, dtype), current_state(system)
    logs = log_factors(system)
    state = {name: program.let(name, value * call("exp", logs[name])) for name, value in before.items()}
    state, amounts = remaining_noise(program, system, state, {})
    moved = directions(system, amounts)
    changes = {name: state[name] - before[name] - moved[name] for name in before if name in targets}
    flows = [flow for flow in system.transitions if flow.name in targets]
    for name, change in (changes | {flow.name: amounts.get(flow.name, ZERO) for flow in flows}).items():
        value = program.stores[f"kick.{name}"] = program.let(f"{name}_kick", change)
        program.require(
            value, None, f"The noise on {name!r}", "Check its strength, and the rates it acts on."
        )
    return [Local(program), _Kick(list(changes), flows)]


class _Kick(Stage):
    def __init__(self, compartments: list[str], flows: list[Transition]) -> None:
        self.compartments, self.flows = compartments, flows

    def start(self, batch: Batch) -> Step:
        names = [*self.compartments, *(flow.name for flow in self.flows)]
        keys = {name: Keys(batch, f"noise on {name}") for name in names}

        def step(block: Block, k: int) -> None:
            kicks = {
                name: whole(batch, batch.row(f"kick.{name}")[None], keys[name].now())[0] for name in names
            }
            # Gains come first and losses last, so that the flows find everyone they were worked out for.
            for name in self.compartments:
                _add(batch, name, np.maximum(kicks[name], 0))
            for flow in self.flows:
                _move(batch, flow, kicks[flow.name])
            for name in self.compartments:
                _add(batch, name, np.clip(kicks[name], -counts_of(batch, batch.row(name)), 0))

        return step


class Gather(Stage):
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
