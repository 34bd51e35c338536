"""The headline numbers of an outbreak: its peak, the time of the peak and the attack rate."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr

from epifem.errors import EpifemError
from epifem.expressions.flows import parse_flow
from epifem.model.roles import roles

if TYPE_CHECKING:
    from epifem.model.model import Model
    from epifem.results.result import Result


def outcomes(model: Model, totals: xr.Dataset) -> dict[str, xr.Variable]:
    """Each path's outcome, from `result.totals` or `result.regions`. Empty if the model has no infection.

    Populations that exchange nobody, such as hosts and vectors, are also reported one by one.
    """
    found = roles(model)
    sources = {
        name: parse_flow(name, model.flows[name], model.compartments).source for name in found.infections
    }
    if not sources:
        return {}
    # Shedding into a reservoir infects nobody, and what lives in the reservoir is not part of the population.
    peoples = [group for group in populations(model) if group & set(sources.values())]
    pooled = set().union(*peoples) or {*model.compartments, None}
    groups = {"": pooled}
    if len(peoples) > 1:
        groups |= {
            "_" + next(name for name in found.susceptible if name in group): group for group in peoples
        }

    def total(names: list[str]) -> xr.Variable:
        return sum((totals[name].variable.astype(float) for name in names[1:]), totals[names[0]].variable)

    measures: dict[str, xr.Variable] = {}
    for suffix, group in groups.items():
        infected = total([name for name in found.infected if name in group])
        infections = total([name for name in sources if sources[name] in group])[
            {"time": slice(1, None)}
        ].sum("time")
        population = total([name for name in model.compartments if name in group]).isel(time=0)
        peak = infected.max("time")
        when = totals["time"].to_numpy()[infected.to_numpy().argmax(axis=infected.dims.index("time"))]
        measures |= {
            "peak" + suffix: peak,
            "peak_time" + suffix: peak.copy(data=when).where(peak > 0),
            "infections" + suffix: infections,
            "attack_rate" + suffix: infections / population.where(population > 0),
        }
    return measures


def populations(model: Model) -> list[set]:
    """The groups of compartments that flows connect."""
    groups = [{name} for name in model.compartments]
    for name, text in model.flows.items():
        flow = parse_flow(name, text, model.compartments)
        if flow.source and flow.target:
            joined = [group for group in groups if group & {flow.source, flow.target}]
            groups = [group for group in groups if group not in joined] + [set().union(*joined)]
    return sorted(groups, key=lambda group: min(map(model.compartments.index, group)))


def summary_table(result: Result, level: float) -> pd.DataFrame:
    if not 0 < level <= 1:
        raise EpifemError(f"The level of an interval is a share such as 0.9; got {level}.")
    measures = outcomes(result.model, result.totals)
    measures |= {f"final_{name}": result.totals[name].variable.isel(time=-1) for name in result.mean}
    rows = {}
    for name, measure in measures.items():
        values = measure.to_numpy()
        defined = values[~np.isnan(values)] if not np.isnan(values).all() else values
        rows[name] = [defined.mean(), *np.quantile(defined, [0.5, (1 - level) / 2, (1 + level) / 2])]
    table = pd.DataFrame.from_dict(rows, orient="index", columns=["mean", "median", "lower", "upper"])
    return table.rename_axis("quantity")
