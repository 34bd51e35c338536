"""The headline numbers of an outbreak: its peak, the time of the peak and the attack rate."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr

from epifem.errors import EpifemError
from epifem.results.peaks import peaks_of, populations, total
from epifem.results.strata import pooled_totals

if TYPE_CHECKING:
    from epifem.model.model import Model
    from epifem.results.result import Result


def outcomes(result: Result, by_region: bool = False) -> dict[str, xr.Variable]:
    """Each path's outcomes, for the domain or for each region. A region also has its time of arrival."""
    totals = result.regions if by_region else result.totals
    return outcomes_from(result.model, totals, peaks_of(result, by_region), arrivals=by_region)


def outcomes_from(
    model: Model, totals: xr.Dataset, peaks: Mapping[str, xr.Variable], *, arrivals: bool
) -> dict[str, xr.Variable]:
    """The outcomes of each of the model's populations. Empty if the model has no infection."""
    measures: dict[str, xr.Variable] = {}
    totals = pooled_totals(model, totals)
    groups = [group for group in populations(model) if group.infections]
    for group in groups:
        infections = total(totals, group.infections)[{"time": slice(1, None)}].sum("time")
        population = total(totals.isel(time=0), group.members)
        measures |= {
            "peak" + group.suffix: peaks["peak" + group.suffix],
            "peak_time" + group.suffix: peaks["peak_time" + group.suffix],
            "infections" + group.suffix: infections,
            "attack_rate" + group.suffix: infections / population.where(population > 0),
        }
    names = ("arrival_time" + group.suffix for group in groups if arrivals)
    return measures | {name: peaks[name] for name in names}


def measures_by_path(result: Result) -> dict[str, xr.Variable]:
    """What each row of the summary sums up."""
    last = pooled_totals(result.model, result.totals.isel(time=-1))
    finals = {f"final_{name}": last[name].variable for name in result.model.compartments}
    return outcomes(result) | finals


def summary_table(result: Result, level: float) -> pd.DataFrame:
    if not 0 < level <= 1:
        raise EpifemError(f"The level of an interval is a share such as 0.9; got {level}.")
    rows = {}
    for name, measure in measures_by_path(result).items():
        values = measure.to_numpy()
        defined = values[~np.isnan(values)] if not np.isnan(values).all() else values
        rows[name] = [defined.mean(), *np.quantile(defined, [0.5, (1 - level) / 2, (1 + level) / 2])]
    table = pd.DataFrame.from_dict(rows, orient="index", columns=["mean", "median", "lower", "upper"])
    return table.rename_axis("quantity")
