"""The step for following a rare infection."""

from dataclasses import replace

import numpy as np

from epifem.analysis.reproduction.disease_free_problem import DiseaseFreeProblem
from epifem.expressions import symbol
from epifem.simulation.binding.problem import Problem
from epifem.simulation.step_size import choose_step

# Of the people. Errors add up over the e-foldings that it grows by, so a few keep the aim one on the rate.
_TRACE = 1e-2
_NOISY_AIM = 1e-2
# Under Wiener noise a long run matters more than a short step, whose effect is measured in any case.
# So the step may be this much longer, up to the one that the model needs without its noise.
_NOISY_STRETCH = 4


def invasion_step(
    rare: DiseaseFreeProblem, people: np.ndarray, problem: Problem, aim: float = 2e-3, *, noise: bool = True
) -> float:
    """The automatic step of `problem`, which starts without infection, once a trace of it is added.

    A rate of growth is a mean, so single paths need not be as accurate as they are for `simulate`.
    """
    starts = zip(problem.model.compartments, problem.initial, strict=True)
    initial = tuple(symbol("start.trace") if name in rare.infected else expr for name, expr in starts)
    seeded = replace(problem.with_inputs(nodal={"start.trace": _TRACE * people}), initial=initial)
    system, settings = seeded.system(), problem.settings

    def quiet() -> float:
        regimes = tuple(source for source in system.noise if not source.terms)  # the rates read these
        held_to = _NOISY_AIM if regimes else aim
        return choose_step(
            replace(system, noise=regimes), settings, settings.t_end, aim=held_to, pathwise=0
        ).dt

    if not (noise and system.noise):
        return quiet()
    step = choose_step(system, settings, settings.t_end, aim=_NOISY_AIM, pathwise=0).dt
    if all(source.events_per_time or not source.terms for source in system.noise):
        return step
    return min(max(quiet(), step), _NOISY_STRETCH * step)
