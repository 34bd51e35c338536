"""Reported cases: from a table as it was published to counts over known intervals."""

import bisect
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd

from epifem.data.table import regions_of_rows
from epifem.dates import as_moment, model_time
from epifem.domain.domain import Domain
from epifem.errors import EpifemError, listing, suggest, warn
from epifem.readers.tables import Rows, read_table

_CHOICES = {
    "kind": ("incidence", "cumulative"),
    "repeats": ("refuse", "sum"),
    "gaps": ("unknown", "included"),
}


@dataclass(frozen=True)
class Cases:
    """Counts to fit, from a CSV or xlsx file or a data frame, with one row per time and region.

    `time` and `column` name the columns of dates (or model times) and of counts. `key` names the one with
    the regions' names or codes; without it the counts are for the whole domain. An "incidence" is the count
    in the interval that ends at its time. Of a "cumulative" count the rises are fitted.
    An incidence that follows a gap covers the table's usual interval, and the rest is unknown. With
    gaps="included" it covers all the time since the row before, as when reports come at uneven times.
    Only the intervals between `start` and `end` are used. The other options are those of `Table`.
    """

    source: Any
    time: str
    column: str
    kind: Literal["incidence", "cumulative"]
    key: str | None = None
    _: KW_ONLY
    start: Any = None
    end: Any = None
    where: Mapping[str, Any] | None = None
    repeats: Literal["refuse", "sum"] = "refuse"
    gaps: Literal["unknown", "included"] = "unknown"
    date_format: str | None = None
    sheet: str | None = None
    decimal: Literal[".", ","] | None = None
    encoding: str | None = None

    def __post_init__(self) -> None:
        for name, choices in _CHOICES.items():
            if (value := getattr(self, name)) not in choices:
                raise EpifemError(f"Cases cannot have {name}={value!r}. {suggest(value, choices)}")


def read_cases(cases: Cases, domain: Domain, start_date: str | None) -> pd.DataFrame:
    """The columns are region (a position, or -1 for the whole domain), since, time and observed."""
    columns = [cases.time, cases.column, *([cases.key] if cases.key else [])]
    options: dict[str, Any] = {"where": cases.where, "sheet": cases.sheet, "encoding": cases.encoding}
    rows = read_table(cases.source, columns, expect=domain.regions, **options).without_notes()
    regions = np.full(len(rows), -1)
    if cases.key:
        rows, regions = _in_regions(rows, cases.key, domain)
    table = pd.DataFrame({"region": regions, "time": _model_times(rows, cases, start_date)})
    table["observed"] = rows.numbers(cases.column, "count", cases.decimal)
    if cases.repeats == "refuse":
        rows.refuse(
            table.duplicated(["region", "time"]).to_numpy(),
            cases.time,
            f"repeats a time{' for its region' if cases.key else ''}. "
            f"{'Choose' if cases.key else 'Name the regions with `key`, choose'} the rows with `where`, or "
            "add them up with repeats='sum'.",
        )
    groups = table.groupby(["region", "time"])["observed"]
    # A sum with a blank in it is unknown. Grouped sums take `skipna` only from pandas 3 on.
    table = groups.sum().where(groups.count() == groups.size()).reset_index()
    interval = _usual_interval(np.unique(table["time"]))
    first, last = (
        default if moment is None else model_time(as_moment(moment, "A limit of the Cases"), start_date)
        for moment, default in ((cases.start, 0.0), (cases.end, np.inf))
    )
    first, slack = max(first, 0.0), 1e-9 * interval
    if cases.start is None and (table["time"] < 0).any():
        warn(f"{rows.name}: left out the rows from before the model starts.")
    table = table[table["time"].between(first - slack, last + slack)]
    names = [*domain.regions, "the domain"]
    table = (
        _rises(table, names, rows.name)
        if cases.kind == "cumulative"
        else _incidences(table, interval if cases.gaps == "unknown" else None, names, rows.name)
    )
    table = table[table["since"] >= first - slack]
    if not table["observed"].any():
        raise EpifemError(
            f"{rows.name} has no cases after the model starts and within `start` and `end`. "
            "Check those and start_date."
        )
    if cases.gaps == "unknown":
        _report_gaps(table, interval, names, rows.name, cases.kind)
    return table[["region", "since", "time", "observed"]].reset_index(drop=True)


def _in_regions(rows: Rows, key: str, domain: Domain) -> tuple[Rows, np.ndarray]:
    regions, labels = regions_of_rows(rows, key, domain)
    strays = [text for text, region in zip(rows.texts(key), regions, strict=True) if region < 0]
    if len(strays) == len(rows):
        raise EpifemError(
            f"{rows.cell(0, key)}: {strays[0]!r} is not a region. {suggest(strays[0], labels)} No row "
            "matches one."
        )
    if strays:
        warn(f"{rows.name}: left out {len(strays):,} row(s) that are no region: {listing(strays)}.")
    if absent := [name for k, name in enumerate(domain.regions) if k not in regions]:
        warn(f"{rows.name} has no rows for {listing(absent)}, which the fit therefore leaves free.")
    return rows.select(regions >= 0), regions[regions >= 0]


def _model_times(rows: Rows, cases: Cases, start_date: str | None) -> np.ndarray:
    times = rows.times(cases.time, cases.date_format, cases.decimal)
    if times.dtype.kind != "M":
        return times
    if start_date is None:
        raise EpifemError(f"{rows.name} has dates, which need a calendar. Give the fit a start_date.")
    days = times.astype("datetime64[D]")
    if len(np.unique(days)) == len(np.unique(times)):  # the hour of a daily bulletin says nothing
        times = days
    return (times - np.datetime64(start_date, "s")) / np.timedelta64(1, "D")


def _usual_interval(times: np.ndarray) -> float:
    if len(times) < 2:
        raise EpifemError("The cases are all at one time. A fit needs counts at two times or more.")
    lengths, counts = np.unique(np.diff(times).round(9), return_counts=True)
    return float(lengths[counts.argmax()])


def _incidences(table: pd.DataFrame, interval: float | None, names: list[str], source: str) -> pd.DataFrame:
    """A row reaches back to the one before, unless a row is missing between them. Months differ a little."""
    before = table.groupby("region")["time"].shift()
    if interval is not None:
        before = before.where(table["time"] - before < 1.5 * interval, table["time"] - interval)
    table = table.assign(since=before)
    if (negative := table[table["observed"] < 0]).size:
        warn(
            f"{source}: left out {len(negative)} negative count(s), in "
            f"{listing(names[k] for k in negative['region'])}."
        )
    return table[table["observed"] >= 0]


def _rises(table: pd.DataFrame, names: list[str], source: str) -> pd.DataFrame:
    """Differences between the most rows that never fall. Those around a gap cover the whole gap."""
    table = table.dropna()
    kept = table.loc[
        [
            each.index[k]
            for _, each in table.groupby("region")
            for k in _never_falling(each["observed"].tolist())
        ]
    ]
    if (wrong := table.drop(kept.index)).size:
        warn(
            f"{source}: the cumulative count falls in {listing(names[k] for k in wrong['region'])}. Left out "
            f"the {len(wrong)} row(s) that disagree with the rest, the first at t = {wrong['time'].min():g}."
        )
    before = kept.groupby("region").shift()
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


def _report_gaps(table: pd.DataFrame, interval: float, names: list[str], source: str, kind: str) -> None:
    span = table["time"].max() - table["since"].min()
    steps = (table["time"] - table["since"]) / interval
    missing = np.floor(span / interval - steps.where(steps < 1.5, 1).groupby(table["region"]).sum() + 0.5)
    if missing.any():
        treatment = (
            "The rise across each is fitted as a whole."
            if kind == "cumulative"
            else "They count as unknown, not as zero, and the row after a gap covers an interval of "
            f"{interval:g}. "
            "If it covers all the time since the row before, give gaps='included'."
        )
        warn(
            f"{source} has {missing.sum():,.0f} gap(s), in "
            f"{listing(names[k] for k in missing.index[missing > 0])}. {treatment}"
        )
