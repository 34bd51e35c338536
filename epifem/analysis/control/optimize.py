"""The bounded, piecewise constant control with the least expected cost."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import minimize

from epifem.aliases import Client, Date, Moment, Names, Progress, Values
from epifem.analysis.bounds import Bounds, Unknown, gathered, neighbours, read_unknowns
from epifem.analysis.control.costs import Cost
from epifem.analysis.parameter_batch import ParameterBatch, without_counting
from epifem.analysis.parameters import Parameters
from epifem.analysis.sampling import half_width, require_level
from epifem.checks import is_number, require_whole
from epifem.dates import as_moment, dates, model_time
from epifem.domain.domain import Domain
from epifem.errors import EpifemError, warn
from epifem.model.model import Model
from epifem.model.randomness import is_random
from epifem.model.temporal import Series
from epifem.simulation.progress import reporting
from epifem.simulation.settings import Settings

_MOST_ITERATIONS = 100
_FRESH_PATHS = 4  # times those of the search


@dataclass(frozen=True, eq=False)
class Control:
    """The control that costs least, as `optimize` returns it.

    Attributes
    ----------
    schedule : pandas.DataFrame
        Each control's value, by region, from `start` (also as a `date`) until `end`.
    costs : pandas.DataFrame
        The mean and its interval (lower, upper) for the "optimum", the model as given ("baseline") and their
        difference ("saving"), all on random numbers that the search did not see.
    model : Model
        With the schedule in place, ready for `simulate`.
    dt, seed
        The settings that repeat the search.

    Examples
    --------
    >>> import epifem as ef
    >>> domain, start = ef.Domain.well_mixed(), {"S": 990, "I": 10}
    >>> cost = "infection + 1000 * (0.3 - beta)**2"
    >>> best = ef.optimize(ef.models.sir(), domain, start, {"beta": (0.1, 0.3)}, cost, t_end=40, times=2)
    >>> result = ef.simulate(best.model, domain, start, t_end=40)
    """

    schedule: pd.DataFrame
    costs: pd.DataFrame
    model: Model = field(repr=False)
    dt: float
    seed: int

    def __repr__(self) -> str:
        style = "{:.5g}".format
        schedule = self.schedule.to_string(index=False, float_format=style)
        return f"{schedule}\n\n{self.costs.to_string(float_format=style)}"


def optimize(
    model: Model,
    domain: Domain,
    initial: Values,
    parameters: Mapping[str, Sequence[float]],
    cost: str,
    *,
    t_end: Moment,
    final_cost: str | None = None,
    times: int | Sequence[Moment] | np.ndarray = 8,
    by_region: Names | bool = False,
    level: float = 0.95,
    dt: float | None = None,
    paths: int = 32,
    seed: int | None = None,
    scheme: str = "default",
    threads: int | None = None,
    start_date: Date | None = None,
    tolerance: float | None = None,
    movement: str = "auto",
    client: Client | None = None,
    progress: Progress | None = None,
) -> Control:
    """The bounded, piecewise constant control with the least expected cost.

    That is the integral of `cost` over the domain and the run, plus `final_cost`.

    Parameters
    ----------
    model
        The model.
    domain
        The place where it runs.
    initial
        compartment -> its density at the start (individuals per km2 on a map), as any value. Compartments
        left out start at zero.
    parameters
        The controls, as name -> (lower, upper) in their own units. A name is a parameter, "diffusion" or
        "diffusion.I".
    cost
        A density per unit of time, in the model's names; a flow's name stands for its rate.
    t_end
        The last model time or, with `start_date`, a date.
    final_cost
        A formula in the compartments' totals at `t_end`.
    times
        The number of equal pieces, or the model times or dates at which the controls may change.
    by_region
        The controls that take a value in each region, or True for all.
    level
        The confidence level of the costs' intervals, between 0 and 1.
    dt
        The step, in the model's unit of time. By default it is chosen from a measured error.
    paths
        Under noise, how many paths the search averages.
    seed
        The seed of the random numbers; drawn and recorded if not given.
    scheme
        The time-stepping method: "default", "second_order", "euler_maruyama" or "milstein".
    threads
        The number of threads; by default one per core. It does not change the result.
    start_date
        The date at time 0. One unit of time is then a day, and times may be dates.
    tolerance
        The relative accuracy asked of fast convolutions; 0 asks for the direct sum.
    movement
        "auto" or "implicit", as in `simulate`.
    client
        A dask.distributed client, to spread the paths over its workers.
    progress
        Whether to show a bar (by default, on a terminal), or a function of the fraction done.

    Returns
    -------
    Control
        The schedule, its cost beside that of the model as given, and the controlled model.

    Examples
    --------
    >>> import epifem as ef
    >>> domain, start = ef.Domain.well_mixed(), {"S": 990, "I": 10}
    >>> cost = "infection + 1000 * (0.3 - beta)**2"
    >>> best = ef.optimize(ef.models.sir(), domain, start, {"beta": (0.1, 0.3)}, cost, t_end=40, times=2)
    >>> bool(best.costs.loc["saving", "mean"] > 0)
    True
    """
    require_level(level)
    settings = Settings(
        t_end,
        dt,
        None,
        paths,
        seed,
        0,
        scheme,
        threads,
        start_date=start_date,
        tolerance=tolerance,
        movement=movement,
    )
    settings = replace(settings, save_every=settings.t_end)
    parameter_set = Parameters(model, domain, initial, settings)
    if not is_random(model):
        settings = replace(settings, paths=1)
    controls, starts = read_unknowns(parameters, by_region, domain, "parameters"), _starts(times, settings)
    for name in parameters:
        parameter_set.require(name)
        if name.startswith("initial."):
            raise EpifemError(f"{name!r} cannot change in time, so it is no control. Use a parameter.")
    Cost.require_names(cost, parameter_set.problem)
    bounds = Bounds([each for each in controls for _ in starts], logs=False)
    symbols, costs = (
        parameter_set.fresh(len(bounds.lower)),
        Cost(cost, final_cost, parameter_set.fresh(5, "cost")),
    )

    def scheduled(values: Sequence[Any], extra: dict[str, float] | None = None) -> Model:
        pieces = [Series(starts, each) for each in np.reshape(np.array(values, object), (len(controls), -1))]
        return parameter_set.set(gathered(controls, pieces), extra)[0]

    smooth = without_counting(scheduled(symbols, dict(zip(symbols, bounds.lower, strict=True))), "optimize")
    searched = settings if is_random(smooth) else replace(settings, paths=1)
    batch = ParameterBatch(costs.added_to(smooth), domain, parameter_set.initial, searched, symbols, client)
    batch.require_smooth("optimize")
    with reporting(progress, "Optimising") as report:
        point, size = _search(batch, costs, bounds, report)
    values = bounds.values(point)
    best = scheduled(values.tolist())

    fresh = replace(
        batch.settings,
        seed=settings.seed + 1,
        paths=settings.paths * (_FRESH_PATHS if is_random(model) else 1),
    )
    samples = []
    for each in (best, parameter_set.model):
        judged = ParameterBatch(
            costs.added_to(each, size * 1e-9), domain, parameter_set.initial, fresh, [], client
        )
        samples.append(costs.of(judged.run(np.empty((1, 0))), judged.variables, size * 1e-9)[0])
    rows = {"optimum": samples[0], "baseline": samples[1], "saving": samples[1] - samples[0]}
    intervals = {
        name: each.mean() + half_width(each, level) * np.array([0, -1, 1]) for name, each in rows.items()
    }
    table = pd.DataFrame(intervals, index=["mean", "lower", "upper"]).T
    return Control(_schedule(controls, starts, values, settings), table, best, fresh.dt, settings.seed)


def _starts(times: Any, settings: Settings) -> list[float]:
    if is_number(times):
        return np.linspace(0, settings.t_end, require_whole(times, "times", 1), endpoint=False).tolist()
    given = [times] if isinstance(times, str) or not hasattr(times, "__iter__") else times
    found = sorted(
        {0.0, *(model_time(as_moment(each, "Each of `times`"), settings.start_date) for each in given)}
    )
    if found[0] < 0 or found[-1] >= settings.t_end:
        raise EpifemError("The controls' `times` must lie from the start of the run to before t_end.")
    return found


def _search(
    batch: ParameterBatch, costs: Cost, bounds: Bounds, report: Callable[[float], None] | None
) -> tuple[np.ndarray, float]:
    """The best point, found by L-BFGS-B from the best constant control; and the size of the costs."""

    def mean_costs(points: np.ndarray) -> np.ndarray:
        return costs.of(batch.run(bounds.values(points)), batch.variables).mean(axis=1)

    constants = np.linspace(0, 1, 8)[:, None] * np.ones(len(bounds.lower))
    found = mean_costs(constants)
    batch.settings = replace(batch.settings, dt=batch.dt)  # or the cost would jump whenever dt did
    # Scaled by the least cost, the gradient keeps its meaning when a control averts nearly everything.
    size = max(abs(found.min()), 1e-6 * np.ptp(found)) or 1.0
    runs = 0

    def value_and_gradient(point: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal runs
        points, steps = neighbours(point)
        values = mean_costs(points) / size * len(point)
        runs += 1
        if report:
            report(1 - 0.93**runs)
        return values[0], (values[1:] - values[0]) / steps

    options = {"maxiter": _MOST_ITERATIONS, "maxls": 10, "ftol": 1e-9, "gtol": 1e-5}
    start, cube = constants[found.argmin()], [(0, 1)] * len(bounds.lower)
    result = minimize(value_and_gradient, start, jac=True, method="L-BFGS-B", bounds=cube, options=options)
    if result.status == 1:
        warn(f"The search had not converged after {_MOST_ITERATIONS} steps. Use fewer `times` or regions.")
    return result.x, size


def _schedule(
    controls: list[Unknown], starts: list[float], values: np.ndarray, settings: Settings
) -> pd.DataFrame:
    pieces = list(zip(starts, [*starts[1:], settings.t_end], strict=True))
    rows = [(each.name, each.region or "all", *piece) for each in controls for piece in pieces]
    table = pd.DataFrame(rows, columns=["parameter", "region", "start", "end"]).assign(value=values)
    if settings.start_date is not None:
        table.insert(4, "date", dates(settings.start_date, table["start"].to_numpy()))
    return table
