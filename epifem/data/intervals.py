"""Counts by region and time as counts over intervals: their lengths, their gaps, and the rises of totals."""

import bisect
from collections.abc import Sequence

import numpy as np
import pandas as pd

from epifem.dates import dates
from epifem.errors import EpifemError, listing, warn
from epifem.readers.table_times import DAY


def first_of_month(days: np.ndarray) -> bool:
    return bool((days == days.astype("datetime64[M]")).all())


def model_times(times: np.ndarray, start_date: str | None) -> np.ndarray:
    return (times - np.datetime64(start_date, "s")) / DAY if times.dtype.kind == "M" else times


def with_zeros(
    table: pd.DataFrame,
    regions: Sequence[int],
    limits: tuple[float, float],
    step: float,
    start_date: str | None,
) -> pd.DataFrame:
    """A row for every region and interval, from the table's first to its last and on to the `limits`."""
    edges = np.unique(table[["since", "time"]])
    low, high = min(edges[0], limits[0]), max(edges[-1], limits[1])
    grid = edges[0] + step * np.arange(np.ceil((low - edges[0]) / step), (high - edges[0]) / step + 1e-9)
    if start_date and step >= 28 and first_of_month(dates(start_date, edges)):
        months = dates(start_date, np.array([low, edges[0], high])).astype("datetime64[M]")
        each = round(step / 30.4)
        before = (months[1] - months[0]).astype(int) // each * each
        grid = model_times(
            np.arange(months[1] - before, months[2] + 1, each).astype("datetime64[s]"), start_date
        )
    position = np.searchsorted(edges, grid)
    apart = np.minimum(*(np.abs(grid - edges[np.clip(position - k, 0, len(edges) - 1)]) for k in (0, 1)))
    edges = np.union1d(edges, grid[apart > step / 2])
    pieces = pd.DataFrame({"since": edges[:-1], "time": edges[1:]})
    zeros = []
    for region in regions:
        own = table[table["region"] == region]
        begun, ended = (
            np.searchsorted(np.sort(own[end]), pieces["since"], "right") for end in ("since", "time")
        )
        zeros.append(pieces[begun == ended].assign(region=region, observed=0.0))
    return pd.concat([table, *zeros]).sort_values(["region", "time"], ignore_index=True)


def usual_interval(times: np.ndarray) -> float:
    if len(times) < 2:
        raise EpifemError("The cases are all at one time. A fit needs counts at two times or more.")
    lengths, counts = np.unique(np.diff(times).round(9), return_counts=True)
    return float(lengths[counts.argmax()])


def incidences(table: pd.DataFrame, interval: float | None, names: list[str], source: str) -> pd.DataFrame:
    """A row reaches back to the one before, unless a row is missing between them. Months differ a little."""
    before = table.groupby("region")["time"].shift()
    if "since" in table:
        before = table["since"] if interval is not None else before.fillna(table["since"])
    elif interval is not None:
        before = before.where(table["time"] - before < 1.5 * interval, table["time"] - interval)
    table = table.assign(since=before)
    if (negative := table[table["observed"] < 0]).size:
        warn(
            f"{source}: left out {len(negative)} negative count(s), in "
            f"{listing(names[k] for k in negative['region'])}."
        )
    return table[table["observed"] >= 0]


def rises(table: pd.DataFrame, names: list[str], source: str) -> pd.DataFrame:
    """Differences between the most rows that never fall. Those around a gap cover the whole gap.

    Sums are compared only while the same number of their parts have `ended`.
    """
    table = table.dropna()
    series = ["region", "ended"]
    kept = table.loc[
        [
            each.index[k]
            for _, each in table.groupby(series)
            for k in _never_falling(each["observed"].tolist())
        ]
    ]
    if (wrong := table.drop(kept.index)).size:
        warn(
            f"{source}: the cumulative count falls in {listing(names[k] for k in wrong['region'])}. Left out "
            f"the {len(wrong)} row(s) that disagree with the rest, the first at t = {wrong['time'].min():g}."
        )
    before = kept.groupby(series).shift()
    return kept.assign(since=before["time"], observed=kept["observed"] - before["observed"]).dropna()


def _never_falling(values: list[float]) -> list[int]:
    """The positions of a longest subsequence that never falls. Of two rivals, the later one wins."""
    ends: list[int] = []
    previous = []
    for k, value in enumerate(values):
        length = bisect.bisect_right(ends, value, key=values.__getitem__)
        previous.append(ends[length - 1] if length else -1)
        ends[length : length + 1] = [k]
    chain = ends[-1:]
    while previous[chain[-1]] >= 0:
        chain.append(previous[chain[-1]])
    return chain[::-1]


def report_gaps(
    table: pd.DataFrame, interval: float, names: list[str], source: str, kind: str, known: bool
) -> None:
    span = table["time"].max() - table["since"].min()
    steps = (table["time"] - table["since"]) / interval
    missing = np.floor(
        span / interval - steps.where(known | (steps < 1.5), 1).groupby(table["region"]).sum() + 0.5
    )
    if missing.any():
        treatment = (
            "The rise across each is fitted as a whole."
            if kind == "cumulative"
            else "They count as unknown. If they had no cases, give gaps='zero'."
            if known
            else "They count as unknown, and the row after a gap covers an interval of "
            f"{interval:g}. If it covers all the time since the row before, give "
            "gaps='included'; if the gaps "
            "had no cases, gaps='zero'."
        )
        warn(
            f"{source} has {missing.sum():,.0f} gap(s), in "
            f"{listing(names[k] for k in missing.index[missing > 0])}. {treatment}"
        )
