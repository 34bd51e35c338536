"""Wiener noise and jumps on whole individuals: worked out as the default scheme does, then made whole."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from epifem.engine.block import Block
from epifem.engine.compiler.program import Program
from epifem.engine.counting.changes import add, move
from epifem.engine.counting.keys import Keys
from epifem.engine.counting.rounding import counts_of, whole
from epifem.engine.counting.wiener import Remainders, remainder_row
from epifem.engine.inputs import SPAN, STEP
from epifem.engine.noise.source import Gaussian, Impulse
from epifem.engine.schemes.common import coupling_stages, current_state
from epifem.engine.schemes.ito import directions, strengths
from epifem.engine.schemes.positive_noise import Terms, log_factors, remaining_noise, terms_of
from epifem.engine.stages import Local, Stage, Step
from epifem.engine.system import System
from epifem.engine.workspace import Workspace
from epifem.expressions import ZERO, call, total


def net_of_compensation(system: System) -> tuple[System, list[Impulse]]:
    """The system with its flows slowed by their jumps' compensators, and the jumps with the rest of those.

    Taking individuals back instead would fail whenever the flow's target happened to be empty.
    """
    jumps, flows = [term for term in terms_of(system) if isinstance(term, Impulse)], []
    for flow in system.flows:
        drag = total(term.drag for term in jumps if term.target == flow.name)
        flows.append(replace(flow, rate=flow.rate * call("max", 1 - drag, 0)) if drag != ZERO else flow)
        jumps = [
            replace(term, compensator=term.compensator - term.drag / call("max", drag, 1) * STEP)
            if term.target == flow.name and term.drag != ZERO
            else term
            for term in jumps
        ]
    return replace(system, flows=tuple(flows)), jumps


def noise_stages(system: System, terms: Terms, dtype: np.dtype) -> list[Stage]:
    """The stages that apply `terms`: all the Wiener noise, or all the jumps."""
    if not terms:
        return []
    gaussians = [term for term in terms if isinstance(term, Gaussian)]
    targets = {term.target for term in terms if isinstance(term, Impulse)}.union(
        *(t.sigmas for t in gaussians)
    )
    program, before, logs = Program(system.inputs, dtype), current_state(system), log_factors(system, terms)
    state = {name: program.let(name, value * call("exp", logs[name])) for name, value in before.items()}
    state, amounts = remaining_noise(program, system, state, {}, terms)
    moved = directions(system, amounts)
    changes = {name: state[name] - before[name] - moved[name] for name in before} | amounts
    names = [name for name in changes if name in targets]
    for name in names:
        value = program.stores[f"change.{name}"] = program.let(f"{name}_change", changes[name])
        program.require(value, None, f"The noise on {name!r}", "Check its strength, and what it acts on.")
        if gaussians:
            variance = total(strengths(system, t).get(name, ZERO) ** 2 * t.variance for t in gaussians)
            program.stores[f"deviation.{name}"] = call("sqrt", variance * SPAN)
    couplings = coupling_stages(Program(system.inputs, dtype), system, before)
    return [*couplings, Local(program), _EnvironmentalNoise(system, names, gaussian=bool(gaussians))]


class _EnvironmentalNoise(Stage):
    """The stage that lets Wiener noise and jumps act on whole individuals.

    Applies the rows `change.<name>`, for compartments and flows.
    """

    def __init__(self, system: System, names: list[str], *, gaussian: bool) -> None:
        self.system, self.names, self.gaussian = system, names, gaussian

    def rows(self) -> list[str]:
        return [remainder_row(name) for name in self.names if self.gaussian]

    def start(self, space: Workspace) -> Step:
        def rounding(name: str) -> Callable[[], np.ndarray]:
            keys = Keys(space, f"jumps on {name}")
            return lambda: whole(space, space.row(f"change.{name}")[None], keys.now())[0]

        rounded = {name: Remainders(space, name) if self.gaussian else rounding(name) for name in self.names}
        compartments = [name for name in self.names if name in self.system.compartments]
        flows = [flow for flow in self.system.flows if flow.name in self.names]

        def step(block: Block, k: int) -> None:
            changes = {name: rounded[name]() for name in self.names}
            # Gains come first and losses last, so that the flows find everyone they were worked out for.
            for name in compartments:
                add(space, name, np.maximum(changes[name], 0))
            for flow in flows:
                move(space, flow, changes[flow.name])
            for name in compartments:
                add(space, name, np.clip(changes[name], -counts_of(space, space.row(name)), 0))

        return step
