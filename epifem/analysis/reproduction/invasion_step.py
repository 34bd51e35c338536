"""The step for following a rare infection."""

from dataclasses import replace

import numpy as np

from epifem.analysis.reproduction.disease_free_problem import DiseaseFreeProblem
from epifem.expressions import symbol
from epifem.simulation.binding.problem import Problem
from epifem.simulation.step_size import choose_step

_TRACE = 1e-6  # of the people: it grows freely for a dozen e-foldings, and is well above rounding
_AIM, _NOISY_AIM = 1e-3, 5e-3


def invasion_step(rare: DiseaseFreeProblem, people: np.ndarray, problem: Problem) -> float:
    """The automatic step of `problem`, which starts without infection, once a trace of it is added.

    A rate of growth is a mean, so single paths need not be as accurate as they are for `simulate`.
    """
    starts = zip(problem.model.compartments, problem.initial, strict=True)
    initial = tuple(symbol("start.trace") if name in rare.infected else expr for name, expr in starts)
    seeded = replace(problem.with_inputs(nodal={"start.trace": _TRACE * people}), initial=initial)
    system, settings = seeded.system(), problem.settings
    return choose_step(
        system, settings, settings.t_end, aim=_NOISY_AIM if system.noise else _AIM, pathwise=0
    ).dt
