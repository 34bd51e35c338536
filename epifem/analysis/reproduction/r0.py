"""The basic reproduction number."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from epifem.aliases import Date, Moment, Names, Values
from epifem.analysis.reproduction.disease_free_problem import DiseaseFreeProblem, known_names
from epifem.analysis.reproduction.disease_free_state import disease_free_state, state_after
from epifem.analysis.reproduction.linearization import Linearization, State
from epifem.analysis.reproduction.next_generation import NextGeneration
from epifem.analysis.reproduction.periodic_r0 import threshold_divisor, uninfected_after
from epifem.analysis.reproduction.start import r0_at_start
from epifem.checks import require_number
from epifem.dates import as_moment, model_time
from epifem.domain.domain import Domain
from epifem.errors import EpifemError, warn
from epifem.expressions import evaluate, number
from epifem.model.model import Model
from epifem.simulation.binding.problem import Problem, bind_problem
from epifem.simulation.settings import Settings

_PHASES = 48


@dataclass(frozen=True, eq=False)
class R0:
    """The basic reproduction number and its maps, as `r0` returns them. `float()` gives the number.

    Attributes
    ----------
    value : float
        New infections per infective.
    map : numpy.ndarray (node)
        Where new infections fall while the disease is rare, as a density whose integral is 1.
    local : numpy.ndarray (node)
        R0 at each place if nobody moved. With a period, it is that of the mean rates.
    at_start : float
        The reproduction number at the given start, before the uninfected have settled. With a period, and if
        they do not start settled, it is that of the mean rates.

    Examples
    --------
    >>> import epifem as ef
    >>> model = ef.models.sir(beta="0.1 + 0.2 * x")
    >>> ef.r0(model, ef.Domain.interval(0, 1, size=0.5), {"S": 100}).local.round(3).tolist()
    [1.0, 2.0, 3.0]
    """

    value: float
    map: np.ndarray = field(repr=False)
    local: np.ndarray = field(repr=False)
    at_start: float = math.nan

    def __float__(self) -> float:
        return self.value

    def __str__(self) -> str:
        differs = abs(self.at_start - self.value) > 1e-3 * max(self.value, 1)
        return f"R0 = {self.value:.5g}" + differs * f" ({self.at_start:.5g} at the start)"


def r0(
    model: Model,
    domain: Domain,
    initial: Values,
    infected: Names | None = None,
    period: float | None = None,
    *,
    infections: Names | None = None,
    time: Moment | None = None,
    start_date: Date | None = None,
    tolerance: float | None = None,
    movement: str = "auto",
) -> R0:
    """The basic reproduction number: the spectral radius of the next-generation operator.

    Movement and contact kernels count, and noise does not. It is taken at the disease-free state that
    `initial` settles into, once its infected are made susceptible. A warning says if that state comes
    too late to speak for an outbreak from `initial`.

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
    period
        The model time after which the rates repeat, for the periodic R0.
    infections
        The flows that count as new infections. By default, those that enter the infected from outside, apart
        from shedding into a reservoir.
    time
        The model time or date whose rates to use, if they change and have no period.
    start_date
        The date at time 0. One unit of time is then a day, and times may be dates.
    tolerance
        The relative accuracy asked of fast convolutions; 0 asks for the direct sum.
    movement
        "auto" or "implicit", as in `simulate`.

    Returns
    -------
    R0
        The number as `value`, that of the start as `at_start`, and the maps `map` and `local`.

    Examples
    --------
    >>> import epifem as ef
    >>> model = ef.models.sir(beta=0.3, gamma=0.1)
    >>> round(ef.r0(model, ef.Domain.well_mixed(), {"S": 1000}).value, 6)
    3.0
    """
    if period is not None and time is not None:
        raise EpifemError("Give r0 either a period or a time, not both.")
    length = 1.0 if period is None else require_number(period, "period", above=0)
    settings = Settings(
        length, seed=0, scheme="second_order", start_date=start_date, tolerance=tolerance, movement=movement
    )
    problem = bind_problem(
        model.replace(noise=()) if isinstance(model, Model) else model, domain, initial, settings
    )
    rare = DiseaseFreeProblem(problem, infected)
    rare.warn_of_doubts()
    new = known_names(infections, model.flows, "infections", "flow") or _new_infections(rare)
    for flow in (f for f in rare.problem.flows if f.name in new and f.source in rare.infected):
        raise EpifemError(
            f"The flow {flow.name!r} moves those who are infected already, so it is no new infection. "
            "Leave it out of `infections`."
        )
    rare = DiseaseFreeProblem(_with_time_held(rare.problem, period, time), infected)
    linear = Linearization(rare, [0.0]) if period is None else _averaged(rare, length)
    state = disease_free_state(linear)
    generation = NextGeneration(linear, state, new)
    local = generation.local()
    value, density = generation.leading(local)
    advance: Callable[[float], State] = partial(state_after, linear)
    if value > 0 and (period is not None or problem.aggregation):
        if period is None:  # any window will do; this one lets a few generations pass
            slowest = min(np.abs(each).max() for (a, b), each in generation.losses.items() if a == b)
            length = 5 / slowest
        value, density, state = threshold_divisor(rare, state, new, value, length)
        generation, advance = NextGeneration(linear, state, new), partial(uninfected_after, rare, new, length)
        if problem.aggregation:
            local = generation.local()
    at_start = r0_at_start(value, generation, new, advance)
    if value == at_start == 0:
        warn(
            f"R0 is 0: a trace of {', '.join(rare.infected)} causes no new infections. If that is not meant, "
            "check `infected`, the rates, and that `initial` has someone to infect."
        )
    density = density.reshape(-1, len(domain.weights)).sum(axis=0)
    return R0(value, density / (density @ domain.weights), local[: len(density)], at_start)


def _averaged(rare: DiseaseFreeProblem, period: float) -> Linearization:
    """The linearization with each rate's mean over a period.

    The midpoint rule, with edges on the times of the schedules so that no short season is missed.
    """
    knots = [each.times % (each.period or np.inf) for each in rare.problem.schedules if each.linear]
    edges = np.concatenate([np.linspace(0, period, _PHASES + 1), rare.problem.breaks(), *knots])
    edges = np.unique(edges.clip(0, period))
    return Linearization(rare, list((edges[1:] + edges[:-1]) / 2), list(np.diff(edges) / period))


def _new_infections(rare: DiseaseFreeProblem) -> tuple[str, ...]:
    entering = (f for f in rare.problem.flows if f.target in rare.infected and f.source not in rare.infected)
    found = tuple(flow.name for flow in entering if flow.target in rare.roles.people)
    if not found:
        raise EpifemError(
            f"No flow enters {', '.join(rare.infected)} from outside, so there are no new infections. "
            "Check `infected`: it must leave out the susceptible."
        )
    return found


def _with_time_held(problem: Problem, period: float | None, time: Moment | None) -> Problem:
    """The problem without what makes R0 undefined: Switching and, if there is no period, time itself."""
    inputs = problem.inputs
    used = frozenset().union(*(expr.names for expr in problem.coefficients()))

    def held(names: frozenset[str], moment: float) -> Problem:
        values = inputs.at(moment)
        return problem.substituted({name: number(float(values[name])) for name in names})

    if problem.chains:
        warn("R0 is that of the first value of each Switching. For the switching model, use growth_rate.")
        problem = replace(held(used.intersection(inputs.random), 0.0), chains=())
        used = used.difference(inputs.random)
    if period is None:
        if time is None and used & inputs.timed:
            warn(
                "The rates change with time, and R0 is that of t = 0. Give `time`, or `period` if they "
                "repeat."
            )
        moment = 0.0 if time is None else model_time(as_moment(time, "time"), problem.settings.start_date)
        if problem.pulses:
            warn(
                "R0 leaves out the Transfers and Arrivals. Put their effect into `initial`, or give `period` "
                "if they repeat."
            )
        return replace(held(used & inputs.timed, moment), pulses=())
    if not _repeats(problem, period):
        warn(f"The rates do not repeat after {period:g}. R0 is that of the first period, repeated.")
    return problem


def _repeats(problem: Problem, period: float) -> bool:
    """Whether every coefficient, at a sample of places, times and states, is the same a period later."""
    random, nodes = np.random.default_rng(0), len(problem.domain.weights)
    times, places = random.uniform(0, period, 64), random.integers(nodes, size=64)
    sample = {name: values[places, None] for name, values in problem.inputs.nodal.items()}
    for expr in problem.coefficients():
        state = {name: random.uniform(0.5, 1) for name in sorted(expr.names)}
        first, second = (
            evaluate(expr, state | problem.inputs.at(t) | sample) for t in (times, times + period)
        )
        if not np.allclose(first, second, rtol=0, atol=1e-3 * np.nanmax(np.abs(first)), equal_nan=True):
            return False
    return True
