"""The almost-sure growth exponent of a rare infection, under the model's noise."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from epifem.aliases import Date, Moment, Names, Progress, Values
from epifem.analysis.reproduction.disease_free_problem import DiseaseFreeProblem
from epifem.analysis.reproduction.disease_free_state import disease_free_state
from epifem.analysis.reproduction.invasion import Invasion
from epifem.analysis.reproduction.invasion_step import invasion_step
from epifem.analysis.reproduction.linearization import Linearization
from epifem.analysis.reproduction.start import check_growth_at_start
from epifem.analysis.sampling import half_width, require_level
from epifem.domain.domain import Domain
from epifem.errors import EpifemError, warn
from epifem.model.model import Model
from epifem.model.noise import Demographic
from epifem.model.randomness import is_random
from epifem.simulation.binding.problem import Problem, bind_problem
from epifem.simulation.binding.switches import last_switch
from epifem.simulation.progress import reporting
from epifem.simulation.settings import Settings

_FIRST_STEPS = 2048
_MOST_FIRST_STEPS = 1 << 17
_STRETCHES = 64
_DOUBLINGS = 5
_EVENTS_IN_ALL = 400  # of the rarest jumps, or the spread between paths would not show their effect


@dataclass(frozen=True)
class Growth:
    """The growth rate of a rare infection, as `growth_rate` returns it.

    Attributes
    ----------
    value : float
        The exponent, per unit of time.
    lower, upper : float
        The ends of its interval.
    t_end, dt, seed
        The settings that repeat the estimate.

    Examples
    --------
    >>> import epifem as ef
    >>> ef.growth_rate(ef.models.sir(beta=0.05), ef.Domain.well_mixed(), {"S": 1000}).verdict
    'dies out'
    """

    value: float
    lower: float
    upper: float
    t_end: float
    dt: float
    seed: int

    @property
    def verdict(self) -> str:
        """The infection's fate: "dies out", "persists" or, if the interval holds 0, "undecided"."""
        return "dies out" if self.upper < 0 else "persists" if self.lower > 0 else "undecided"

    def __str__(self) -> str:
        return f"Growth rate {self.value:.4g} ({self.lower:.4g} to {self.upper:.4g}): {self.verdict}"


def growth_rate(
    model: Model,
    domain: Domain,
    initial: Values,
    infected: Names | None = None,
    *,
    t_end: Moment | None = None,
    dt: float | None = None,
    paths: int = 32,
    seed: int | None = None,
    level: float = 0.95,
    threads: int | None = None,
    start_date: Date | None = None,
    tolerance: float | None = None,
    movement: str = "auto",
    progress: Progress | None = None,
) -> Growth:
    """The limit of ln(infected) / t for an infection too rare to deplete the susceptible, under the noise.

    Parameters
    ----------
    model
        The model.
    domain
        The place where it runs.
    initial
        compartment -> its density at the start (individuals per km2 on a map), as any value. Compartments
        left out start at zero.
    infected
        The compartments that carry infection, if the flows do not make that plain.
    t_end
        The last model time or, with `start_date`, a date. By default the run is doubled until the rate has
        settled.
    dt
        The step, in the model's unit of time. By default it is chosen from a measured error.
    paths
        How many paths to average, under noise.
    seed
        The seed of the random numbers; drawn and recorded if not given.
    level
        The confidence level of the interval, between 0 and 1.
    threads
        The number of threads; by default one per core. It does not change the result.
    start_date
        The date at time 0. One unit of time is then a day, and times may be dates.
    tolerance
        The relative accuracy asked of fast convolutions; 0 asks for the direct sum.
    movement
        "auto" or "implicit", as in `simulate`.
    progress
        Whether to show a bar (by default, on a terminal), or a function of the fraction done.

    Returns
    -------
    Growth
        The rate per unit of time, with an interval that covers the sampling error, widened by the measured
        effects of the step and of the finite run.

    Examples
    --------
    >>> import epifem as ef
    >>> model = ef.models.sir(beta=0.3, gamma=0.1)
    >>> round(ef.growth_rate(model, ef.Domain.well_mixed(), {"S": 1000}).value, 2)
    0.2
    """
    require_level(level)
    end = 1.0 if t_end is None else t_end
    settings = Settings(
        end,
        dt,
        None,
        paths,
        seed,
        0,
        "second_order",
        threads,
        start_date=start_date,
        tolerance=tolerance,
        movement=movement,
    )
    rare = DiseaseFreeProblem(bind_problem(model, domain, initial, settings), infected)
    rare.warn_of_doubts()
    if any(isinstance(noise, Demographic) for noise in model.noise):
        raise EpifemError(
            "growth_rate does not take Demographic noise, under which any rare infection may die out by "
            "chance. Leave it out, or count extinctions with simulate."
        )
    if not is_random(model):
        settings = replace(settings, paths=1)
    elif settings.paths < 2:
        raise EpifemError("An interval under noise needs paths=2 or more.")
    # The rates that last decide where the uninfected settle. The run itself goes through the earlier ones.
    lasting = _last_change(rare.problem) * (1 + 1e-9)
    linear = Linearization(rare, [lasting if t_end is None or lasting < settings.t_end else 0.0])
    state = disease_free_state(linear)
    check_growth_at_start(linear, state)
    problem = rare.starting_from(state)
    step, steps = _first_run(
        problem, settings, t_end is not None, partial(invasion_step, rare, rare.people(state))
    )
    doublings = _DOUBLINGS if t_end is None else 0

    # The same paths with twice the step show the error that the step makes.
    longest = step * steps * 2**doublings
    runs = []
    for factor in (1, 2):
        steps_of = replace(settings, t_end=longest, dt=factor * step, save_every=step * steps / _STRETCHES)
        runs.append(Invasion(replace(problem, settings=steps_of), rare.roles, rare.people(state)))
    gains: list[list[np.ndarray]] = []
    with reporting(progress, "Growing") as report:
        for doubling in range(doublings + 1):
            count = _STRETCHES * 2**doubling
            while len(gains) < count:
                gains.append([each.advance(each.run.grid.saves[len(gains) + 1]) for each in runs])
                if report:
                    report(len(gains) / count)
            fine, coarse = np.stack(gains, axis=1) / (step * steps / _STRETCHES)
            rates = _smooth_mean(fine, 0.25, 1.0)
            value, sampling, drift = float(rates.mean()), half_width(rates, level), _drift(fine)
            if settled := drift <= max(sampling / 2, 1e-3 * abs(value), 1e-6 / step):
                break
    if not settled:
        warn(
            f"The growth rate still drifts by {drift:.2g} at t = {step * steps * 2**doubling:g}, which "
            "widens its interval. Give a longer t_end."
        )
    half = sampling + drift + abs(value - float(_smooth_mean(coarse, 0.25, 1.0).mean())) + 1e-12 / step
    return Growth(value, value - half, value + half, step * steps * 2**doubling, step, settings.seed)


def _first_run(
    problem: Problem, settings: Settings, fixed: bool, step_for: Callable[..., float]
) -> tuple[float, int]:
    """The step, and how many to take before the first look."""
    system = problem.system()
    step = settings.dt
    if step is None:
        # A step is also held to a share of the run, so lengthen the trial run until the rates alone set it.
        span = settings.t_end
        longest = 1e9 if system.flows and not fixed else 0
        while (
            step := step_for(replace(problem, settings=replace(settings, t_end=span)))
        ) * _FIRST_STEPS > 2 * span and span < longest:
            span = step * _FIRST_STEPS
    whole = 2 * _STRETCHES
    if fixed:
        steps = whole * math.ceil(settings.t_end / step / whole - 1e-9)
        return settings.t_end / steps, steps
    rates = [source.events_per_time for source in system.noise if source.events_per_time]
    needed = max(5.0, _EVENTS_IN_ALL / settings.paths) / min(rates, default=math.inf)
    if not settings.dt and needed / step > _MOST_FIRST_STEPS:
        # Seeing the jumps comes first, as far as the rates allow: the interval takes in the step's error.
        quiet = step_for(replace(problem, settings=replace(settings, t_end=needed)), noise=False)
        step = max(step, min(quiet, needed / _MOST_FIRST_STEPS))
    wanted = needed / step
    most = _MOST_FIRST_STEPS * (1 if settings.dt else 8)  # a measured step errs on the short side
    if wanted > most:
        raise EpifemError(
            f"The jumps are so rare that seeing enough takes a run of {wanted * step:.3g}. Give that as "
            "t_end, or use more paths."
        )
    last = _last_change(problem)
    if last / step > most:
        raise EpifemError(
            f"The model still changes at t = {last:g}, and its lasting growth rate shows only after that. "
            "Give t_end, or leave the change out."
        )
    wanted = max(wanted, 4 * last / step)  # the first quarter of a run is not counted
    fewest = _FIRST_STEPS if settings.dt else 2 * _FIRST_STEPS
    return step, max(fewest, whole * math.ceil(wanted / whole))


def _last_change(problem: Problem) -> float:
    """The time of the last intervention, or of the last entry of a Series that does not repeat."""
    times = {last_switch(problem.expressions(), problem.inputs), *(each.time for each in problem.pulses)}
    times |= {float(each.times[-1]) for each in problem.schedules if each.period is None}
    return max(filter(math.isfinite, times), default=0.0)


def _smooth_mean(rates: np.ndarray, start: float, end: float) -> np.ndarray:
    """Each path's mean over a share of the run. Tapered weights leave little of a seasonal swing in it."""
    part = rates[round(start * len(rates)) : round(end * len(rates))]
    return np.average(part, axis=0, weights=np.hanning(len(part) + 2)[1:-1])


def _drift(rates: np.ndarray) -> float:
    """By how much early, middle and late parts of the run differ, beyond what chance explains."""
    parts = [_smooth_mean(rates, start, start + 0.375) for start in (0.25, 0.4375, 0.625)]
    gaps = [parts[2] - parts[0], parts[2] - parts[1]]
    return max(0.0, *(2 * (abs(float(gap.mean())) - half_width(gap, 0.99)) for gap in gaps))
