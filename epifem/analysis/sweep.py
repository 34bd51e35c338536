"""One model under many parameter values."""

import itertools
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import DTypeLike

from epifem._version import __version__
from epifem.aliases import Client, Date, Moment, Progress, Values
from epifem.analysis.parameter_batch import ParameterBatch, portion
from epifem.analysis.parameters import Parameters
from epifem.checks import is_number, require_number
from epifem.dates import dates
from epifem.domain.domain import Domain
from epifem.errors import EpifemError
from epifem.model.model import Model
from epifem.results.peaks import name_peaks, populations
from epifem.results.summary import outcomes_from
from epifem.simulation.estimate import require_memory, result_needs
from epifem.simulation.progress import reporting
from epifem.simulation.recording.reduce import by_stratum
from epifem.simulation.settings import Settings


def sweep(
    model: Model,
    domain: Domain,
    initial: Values,
    parameters: Values | Sequence[Values],
    *,
    t_end: Moment,
    by_region: bool = False,
    dt: float | None = None,
    save_every: float | str | None = None,
    paths: int = 1,
    seed: int | None = None,
    scheme: str = "default",
    threads: int | None = None,
    dtype: DTypeLike = "float64",
    start_date: Date | None = None,
    threshold: float = 0.01,
    tolerance: float | None = None,
    movement: str = "auto",
    client: Client | None = None,
    progress: Progress | None = None,
) -> xr.Dataset:
    """Run one model under many parameter values. Path k has the same random numbers under each.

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
        A dict of lists, for every combination, or a list of dicts, for those cases. A name is a parameter,
        "diffusion", "diffusion.I" or "initial.I" (the total of I at the start).
    t_end
        The last model time or, with `start_date`, a date.
    by_region
        Whether to give the totals of each region.
    dt
        The step, in the model's unit of time. By default it is chosen from a measured error.
    save_every
        The model time between saved frames; by default there are some fifty. With a start date it may be
        "month", "week" (from Monday) or "mmwr week" (from Sunday).
    paths
        The number of epidemics for each set of values.
    seed
        The seed of the random numbers; drawn and recorded if not given.
    scheme
        The time-stepping method: "default", "second_order", "euler_maruyama" or "milstein".
    threads
        The number of threads; by default one per core. It does not change the result.
    dtype
        "float64", or "float32", which is about twice as fast. Totals are summed in float64 either way.
    start_date
        The date at time 0. One unit of time is then a day, and times may be dates.
    threshold
        The share infected, between 0 and 1, at which the epidemic has arrived at a place.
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
    xarray.Dataset
        The totals, in individuals, and each path's outcomes. A grid has a dimension for each name, and a list
        the dimension "case"; then come path, time and, with `by_region`, region.

    Examples
    --------
    >>> import epifem as ef
    >>> domain = ef.Domain.well_mixed()
    >>> start = {"S": 990, "I": 10}
    >>> grid = ef.sweep(ef.models.sir(), domain, start, {"beta": [0.2, 0.3]}, t_end=200)
    >>> grid["attack_rate"].sel(path=0).round(2).values.tolist()
    [0.79, 0.93]
    """
    settings = Settings(
        t_end,
        dt,
        save_every,
        paths,
        seed,
        0,
        scheme,
        threads,
        dtype,
        start_date,
        threshold=threshold,
        tolerance=tolerance,
        movement=movement,
    )
    parameter_set = Parameters(model, domain, initial, settings, may_go_on=True)
    cases, sizes, coords = _cases(parameters, parameter_set)
    if by_region and not domain.regions:
        raise EpifemError("The domain has no regions. Leave out by_region, or make the domain with regions.")
    origin = parameter_set.problem.origin
    count = int(np.prod(list(sizes.values())))
    require_memory(
        {why: 3 * count * size for why, size in result_needs(parameter_set.problem, stored=True).items()}
    )

    listed = list(cases)
    numeric = [name for name in listed[0] if all(is_number(case[name]) for case in listed)]
    symbols = dict(zip(numeric, parameter_set.fresh(len(numeric)), strict=True))
    groups: dict[tuple[int, ...], list[int]] = {}
    for row, case in enumerate(listed):
        groups.setdefault(tuple(id(case[name]) for name in case if name not in numeric), []).append(row)
    found: dict[int, np.ndarray] = {}
    peaks: dict[int, np.ndarray] = {}
    steps, where = [], slice(-1) if by_region else -1
    strata = {} if model.strata is None else {model.strata.name: np.array(model.strata.labels, object)}
    with reporting(progress, "Sweeping") as report:
        for rows in groups.values():
            first = listed[rows[0]]
            lifted = parameter_set.set({**first, **symbols}, {symbols[name]: first[name] for name in numeric})
            batch = ParameterBatch(lifted[0], domain, lifted[1], settings, list(symbols.values()), client)
            sets = np.array([[listed[row][name] for name in numeric] for row in rows], float)
            sums = batch.run(sets, portion(report, len(found), len(rows), count), tracked=True)
            sums = by_stratum(sums, len(domain.regions)) if strata else sums
            found |= dict(zip(rows, sums[..., where], strict=True))
            peaks |= dict(zip(rows, batch.peaks[..., where], strict=True))
            steps.append(batch.dt)

    values = np.moveaxis(np.array([found[row] for row in range(count)]), 3, 0)
    dims = (*sizes, "path", "time", *strata, *(["region"] if by_region else []))
    coords |= {"path": np.arange(settings.paths), "time": origin + batch.times, **strata}
    if by_region:
        coords["region"] = np.array(domain.regions, object)
    if settings.start_date is not None:
        coords["date"] = ("time", dates(settings.start_date, origin + batch.times))
    shaped = (each.reshape(*sizes.values(), *each.shape[1:]) for each in values)
    attrs = {"seed": str(settings.seed), "dt": min(steps), "epifem_version": __version__}
    totals = xr.Dataset(
        {name: (dims, each) for name, each in zip(batch.variables, shaped, strict=True)}, coords, attrs
    )
    values = np.moveaxis(np.array([peaks[row] for row in range(count)]), (2, 3), (0, 1))
    values = values.reshape(*values.shape[:2], *sizes.values(), *values.shape[3:])
    values[1:] += origin
    named = name_peaks(values, populations(model), [dim for dim in dims if dim not in ("time", *strata)])
    outcomes = outcomes_from(model, totals, named, arrivals=True)
    return totals.assign({name: each for name, each in outcomes.items() if name not in totals.variables})


def _cases(
    parameters: Any, parameter_set: Parameters
) -> tuple[Iterable[dict[str, Any]], dict[str, int], dict[str, Any]]:
    """The cases in order, the sizes of their dimensions, and the coordinates."""
    if isinstance(parameters, Mapping) and parameters:
        axes = {name: _values(name, values, parameter_set) for name, values in parameters.items()}
        cases = (dict(zip(axes, each, strict=True)) for each in itertools.product(*axes.values()))
        return (
            cases,
            {name: len(each) for name, each in axes.items()},
            {n: _labels(v) for n, v in axes.items()},
        )
    if not (
        isinstance(parameters, Sequence)
        and parameters
        and all(isinstance(p, Mapping) and p for p in parameters)
    ):
        raise EpifemError(
            'A sweep takes a grid such as {"beta": [0.2, 0.3]}, or a list such as [{"beta": 0.2}, ...].'
        )
    for row, case in enumerate(parameters):
        if case.keys() != parameters[0].keys():
            raise EpifemError(
                f"Case {row} of the sweep sets {list(case)}, but case 0 sets {list(parameters[0])}. Give "
                "each the same names."
            )
    columns = {
        name: _values(name, [case[name] for case in parameters], parameter_set) for name in parameters[0]
    }
    coords = {"case": np.arange(len(parameters))} | {
        name: ("case", _labels(each)) for name, each in columns.items()
    }
    return ({name: case[name] for name in columns} for case in parameters), {"case": len(parameters)}, coords


def _values(name: str, values: Any, parameter_set: Parameters) -> list[Any]:
    parameter_set.require(name)
    if name in (*parameter_set.model.flows, "path", "time", "region", "date", "case"):
        raise EpifemError(
            f"The result of a sweep has another variable called {name!r}. Rename the parameter."
        )
    found = [] if isinstance(values, str | Mapping) or not isinstance(values, Iterable) else list(values)
    if not found:
        raise EpifemError(f"The sweep gives {name!r} as {values!r}. Give a list of values.")
    for value in filter(is_number, found):
        require_number(value, f"A value of {name!r} in the sweep")
    return found


def _labels(values: list[Any]) -> np.ndarray:
    """The coordinates of swept values: numbers and formulas themselves, and otherwise their positions."""
    if all(map(is_number, values)):
        return np.array(values, float)
    return np.array(
        [str(each if is_number(each) or isinstance(each, str) else f"#{k}") for k, each in enumerate(values)]
    )
