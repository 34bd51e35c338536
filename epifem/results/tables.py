"""Tidy tables of the totals, and values at places."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from epifem.domain.places import interpolation
from epifem.errors import EpifemError, suggest
from epifem.results.text import spreadsheet_text
from epifem.results.times import saved_dates, saved_times, time_blocks

if TYPE_CHECKING:
    from epifem.results.result import Result

_NODAL = ("mean", "std", "fields", "incidence", "maps", "parameters")


def require_regions(result: Result) -> None:
    if not len(result.domain.regions):
        raise EpifemError(
            "The domain has no regions. Make it with Domain.from_boundary(..., regions=ATTRIBUTE), "
            "or from a mesh with subdomains."
        )


def tidy_table(result: Result, by_region: bool, quantiles: Sequence[float]) -> pd.DataFrame:
    levels = np.atleast_1d(np.asarray(quantiles, dtype=float))
    if not ((levels >= 0) & (levels <= 1)).all():
        raise EpifemError(f"Quantiles lie between 0 and 1, such as (0.05, 0.5, 0.95); got {quantiles}.")
    source = result.regions if by_region else result.totals
    keys: dict[str, Any] = {"time": saved_times(result)}
    if result.model.strata is not None:
        keys[result.model.strata.name] = list(result.model.strata.labels)
    if by_region:
        keys["region"] = list(result.domain.regions)
    keys["variable"] = list(source)

    statistics = np.empty((*map(len, keys.values()), 1 + len(levels)))
    for column, array in enumerate(source.values()):
        for index, values in time_blocks(array.variable.transpose("path", "time", ...)):
            if values.size:
                rows = np.stack(
                    [values.mean(axis=0, dtype=float), *np.quantile(values, levels, axis=0)], axis=-1
                )
                statistics[index[1], ..., column, :] = rows
    table = pd.DataFrame(
        statistics.reshape(-1, 1 + len(levels)),
        index=pd.MultiIndex.from_product(list(keys.values()), names=list(keys)),
        columns=["mean", *(f"q{100 * level:02g}" for level in levels)],
    ).reset_index()
    if (dates := saved_dates(result)) is not None:
        table.insert(1, "date", np.repeat(dates, len(table) // len(dates)))
    return table


def write_csv(table: pd.DataFrame, path: Path) -> None:
    """Write a tidy table in UTF-8, such that a spreadsheet shows its names rather than running them."""
    names = {
        key: table[key].map(spreadsheet_text)
        for key in table
        if key != "date" and table[key].dtype.kind in "OUT"
    }
    table.assign(**names).to_csv(path, index=False, encoding="utf-8")


def sample(result: Result, places: Any, of: str) -> xr.Dataset:
    if of not in _NODAL:
        raise EpifemError(f"There is nothing named {of!r} to sample. {suggest(of, _NODAL)}")
    if result.domain.dim == 0:
        raise EpifemError("A well-mixed domain has no places. Use result.totals.")
    source: xr.Dataset = getattr(result, of)
    names = list(places) if isinstance(places, Mapping) else None
    where = list(places.values()) if isinstance(places, Mapping) else places
    matrix = interpolation(result.domain, where)
    # A node with no weight must not pass on its NaN, such as the arrival time where nothing arrived.
    matrix.data[np.abs(matrix.data) < 1e-12] = 0
    matrix.eliminate_zeros()

    coords = {name: array for name, array in source.coords.items() if "node" not in array.dims}
    sampled = xr.Dataset(coords={**coords, "place": names or np.arange(matrix.shape[0])})
    for name, array in source.items():
        variable = array.variable.transpose(..., "node")
        found = np.empty((*variable.shape[:-1], matrix.shape[0]))
        for index, values in time_blocks(variable):
            found[index] = (matrix @ values.reshape(-1, values.shape[-1]).T).T.reshape(found[index].shape)
        sampled[name] = (*variable.dims[:-1], "place"), found
    return sampled
