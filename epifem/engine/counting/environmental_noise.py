"""Wiener noise and jumps on whole individuals: worked out as the default scheme does, and then rounded."""

from dataclasses import replace

import numpy as np

from epifem.engine.block import Block
from epifem.engine.compiler.program import Program
from epifem.engine.counting.changes import add, move
from epifem.engine.counting.keys import Keys
from epifem.engine.counting.rounding import counts_of, whole
from epifem.engine.inputs import SPAN
from epifem.engine.noise.source import Gaussian, Impulse
from epifem.engine.schemes.common import coupling_stages, current_state
from epifem.engine.schemes.ito import directions, strengths
from epifem.engine.schemes.positive_noise import log_factors, remaining_noise
from epifem.engine.stages import Local, Stage, Step
from epifem.engine.system import System
from epifem.engine.workspace import Workspace
from epifem.expressions import ZERO, call, total

# The variance of a centred normal number once it is rounded at random, against its deviation before.
_BEFORE = np.append(0, np.linspace(0.15, 4, 400))
_WAVES = np.pi * np.arange(1, 12)[:, None]
_AFTER = _BEFORE**2 + 1 / 6 - (np.exp(-2 * (_WAVES * _BEFORE) ** 2) / _WAVES**2).sum(axis=0)
_AFTER[0] = 0


def noise_stages(system: System, dtype: np.dtype) -> list[Stage]:
    stages: list[Stage] = []
    for kind in (Gaussian, Impulse):
        if sources := tuple(each for each in system.noise if any(isinstance(t, kind) for t in each.terms)):
            stages += _stages(replace(system, noise=sources), dtype)
    return stages


def _stages(system: System, dtype: np.dtype) -> list[Stage]:
    terms = [term for source in system.noise for term in source.terms]
    gaussians = [term for term in terms if isinstance(term, Gaussian)]
    targets = {term.target for term in terms if isinstance(term, Impulse)}.union(
        *(t.sigmas for t in gaussians)
    )
    program, before, logs = Program(system.inputs, dtype), current_state(system), log_factors(system)
    state = {name: program.let(name, value * call("exp", logs[name])) for name, value in before.items()}
    state, amounts = remaining_noise(program, system, state, {})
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


def _shrinkage(deviation: np.ndarray) -> np.ndarray:
    """What to multiply normal numbers by, so that they have their own variance again once rounded.

    Plain rounding would add 1 / sqrt(dt) births and deaths per unit of time, and so kill small outbreaks.
    """
    variance = deviation**2
    wanted = np.where(
        variance < _AFTER[-1], np.interp(variance, _AFTER, _BEFORE), np.sqrt(np.abs(variance - 1 / 6))
    )
    return wanted / np.where(deviation > 0, deviation, 1)


class _EnvironmentalNoise(Stage):
    """The stage that lets Wiener noise and jumps act on whole individuals.

    Applies the rows `change.<name>`, for compartments and flows.
    """

    def __init__(self, system: System, names: list[str], *, gaussian: bool) -> None:
        self.system, self.names, self.gaussian = system, names, gaussian

    def start(self, space: Workspace) -> Step:
        system = self.system
        keys = {
            name: Keys(space, f"{'Wiener' if self.gaussian else 'jumps'} on {name}") for name in self.names
        }
        compartments = [name for name in self.names if name in system.compartments]
        flows = [flow for flow in system.flows if flow.name in self.names]
        positions = space.layout.positions

        def rounded(name: str) -> np.ndarray:
            change = space.row(f"change.{name}")
            if self.gaussian:
                # Rounding keeps the total to within one, so it is the total whose variance is at stake.
                deviations = space.row(f"deviation.{name}") * system.weights[:, None]
                change = change * _shrinkage(np.cumsum(deviations[positions], axis=0)[-1])
            return whole(space, change[None], keys[name].now())[0]

        def step(block: Block, k: int) -> None:
            changes = {name: rounded(name) for name in self.names}
            # Gains come first and losses last, so that the flows find everyone they were worked out for.
            for name in compartments:
                add(space, name, np.maximum(changes[name], 0))
            for flow in flows:
                move(space, flow, changes[flow.name])
            for name in compartments:
                add(space, name, np.clip(changes[name], -counts_of(space, space.row(name)), 0))

        return step
