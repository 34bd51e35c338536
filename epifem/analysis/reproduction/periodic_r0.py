"""R0 by time stepping: the number by which new infections must be divided for a trace to hold steady.

This is the definition for periodic rates (Wang and Zhao 2008), and it also serves aggregation, whose
transport only the engine knows. The lanes of one batch try several divisors at once.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
from scipy.interpolate import CubicSpline

from epifem.analysis.reproduction.disease_free_problem import DiseaseFreeProblem
from epifem.analysis.reproduction.invasion import Invasion
from epifem.analysis.reproduction.invasion_step import invasion_step
from epifem.errors import EpifemError, warn
from epifem.expressions import symbol
from epifem.simulation.binding.problem import Problem

_DIVISOR = "r0.divisor"
_TRIALS = 8
_TOLERANCE = 1e-4
_STEP_ERROR = 5e-4
_MOST_STEPS = 200_000


def threshold_divisor(
    rare: DiseaseFreeProblem,
    state: Mapping[str, np.ndarray],
    infections: Sequence[str],
    guess: float,
    period: float,
) -> tuple[float, np.ndarray, dict[str, np.ndarray]]:
    """R0, the density of new infections over a period, and the uninfected state."""
    people = rare.people(state)
    for _ in range(30):
        trials = np.log(guess) + np.linspace(-0.35, 0.35, _TRIALS)
        cycle = _Cycle(rare, _one_period(rare, state, infections, trials, period), people)
        root = cycle.root(trials)
        if trials[0] <= root <= trials[-1]:
            lane = int(np.argmin(np.abs(trials - root)))
            return float(np.exp(root)), cycle.new_infections(infections, lane), cycle.uninfected()
        guess = float(np.exp(np.clip(root, trials[0] - 2, trials[-1] + 2)))
        state = cycle.uninfected()
    raise EpifemError(
        "No scaling of the new infections holds a rare infection steady. Check `infected` and `infections`, "
        "or use growth_rate."
    )


def uninfected_after(
    rare: DiseaseFreeProblem, infections: Sequence[str], period: float, time: float
) -> dict[str, np.ndarray]:
    """The uninfected after as many periods from the start as cover `time`."""
    start = rare.start()
    cycle = _Cycle(rare, _one_period(rare, start, infections, np.zeros(_TRIALS), period), rare.people(start))
    for _ in range(math.ceil(min(time / period, _MOST_STEPS / cycle.invasion.run.grid.steps))):
        cycle.period()
    return cycle.uninfected()


def _one_period(
    rare: DiseaseFreeProblem,
    state: Mapping[str, np.ndarray],
    infections: Sequence[str],
    trials: np.ndarray,
    period: float,
) -> Problem:
    flows = tuple(
        replace(flow, rate=flow.rate / symbol(_DIVISOR)) if flow.name in infections else flow
        for flow in rare.problem.flows
    )
    # The start of one period is the end of the one before.
    pulses = tuple(replace(p, time=p.time or period) for p in rare.problem.pulses if p.time < period)
    problem = replace(rare.starting_from(state), flows=flows, pulses=pulses)
    problem = problem.with_settings(t_end=period, paths=_TRIALS, threads=1, save_every=period)
    return problem.with_inputs(swept={_DIVISOR: np.exp(trials)})


class _Cycle:
    """One period, stepped again and again: the power method."""

    def __init__(self, rare: DiseaseFreeProblem, problem: Problem, people: np.ndarray) -> None:
        problem = problem.with_settings(
            dt=problem.settings.dt or invasion_step(rare, people, problem, _STEP_ERROR)
        )
        self.rare, self.invasion = rare, Invasion(problem, rare.roles, people)
        self.batch, self.system = self.invasion.ensemble.batches[0], self.invasion.run.system
        self.people = people[self.system.order, None] + 1e-3 * people.max()

    def root(self, trials: np.ndarray) -> float:
        """The logarithm of the divisor with no growth, once doubling the periods leaves it alone."""
        steps, periods, roots = self.invasion.run.grid.steps, 0, [np.inf, np.inf]
        while True:
            for _ in range(max(1, periods)):
                growth = self.period()
                periods += 1
            roots.append(_zero(trials, growth))
            change, earlier = abs(roots[-1] - roots[-2]), abs(roots[-2] - roots[-3])
            outside = max(trials[0] - roots[-1], roots[-1] - trials[-1])
            if (change < _TOLERANCE and earlier < 10 * _TOLERANCE) or change < outside:
                return roots[-1]
            if 2 * periods * steps > _MOST_STEPS and periods >= 4:
                warn(f"R0 had not settled after {periods} periods: it still changed by {change:.2%}.")
                return roots[-1]

    def period(self) -> np.ndarray:
        """The growth where infection is most common, which settles sooner than that of the total."""
        batch, invasion = self.batch, self.invasion
        before = self._prevalence()
        batch.space.amounts[:] = 0
        batch.rewind()
        growth = invasion.advance(invasion.run.grid.steps)
        after = self._prevalence()
        return growth + np.log(after.max(axis=0) / before.max(axis=0))[: batch.space.count]

    def _prevalence(self) -> np.ndarray:
        infected = self.batch.space.state[self.invasion.infected].sum(axis=0)
        return infected / (self.system.weights @ infected) / self.people

    def new_infections(self, infections: Sequence[str], lane: int) -> np.ndarray:
        rows = [self.system.amounts.index(name) for name in infections]
        return self.system.in_domain_order(self.batch.space.amounts[rows, :, lane].sum(axis=0))

    def uninfected(self) -> dict[str, np.ndarray]:
        return {
            name: self.system.in_domain_order(self.batch.space.row(name)[:, 0].copy())
            for name in self.rare.others
        }


def _zero(trials: np.ndarray, growth: np.ndarray) -> float:
    """Where the growth, which falls as the divisor rises, passes zero. Outside the trials it is a guess."""
    if growth[0] >= 0 >= growth[-1]:
        return float(CubicSpline(trials, growth).roots(extrapolate=False)[0])
    end = 0 if growth[0] < 0 else -1
    slope = min((growth[-1] - growth[0]) / (trials[-1] - trials[0]), -1e-12)
    return float(trials[end] + np.clip(-growth[end] / slope, -3, 3))
