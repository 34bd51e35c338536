"""From a table to the times and values of a Series."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from epifem.data.table import key_columns, telling_apart
from epifem.errors import warn
from epifem.readers.accounts import account
from epifem.readers.periods import unit_of
from epifem.readers.table_times import (
    ANY_YEAR,
    Calendar,
    Times,
    as_intervals,
    dated_by_heading,
    first_and_last,
    read_times,
)
from epifem.readers.tables import DATED, UNDER, Source, read_table


def read_schedule(
    source: Source,
    key: str | Sequence[str] | None,
    column: str | None,
    linear: bool,
    calendar: Calendar,
    where: Mapping[str, object] | None,
    sheet: str | None,
    encoding: str | None,
) -> tuple[list[Any], list[float], bool]:
    """Rising times with their values, and whether they are bare years.

    The value of an interval is at its start, or if `linear` at its middle.
    """
    keys, column = key_columns(key or DATED), column or UNDER
    across = (keys[0], column) if len(keys) == 1 else None
    rows = read_table(source, [*keys, column], where=where, sheet=sheet, encoding=encoding, across=across)
    rows = rows.without_notes().without_totals(keys[-1])
    times = read_times(rows, keys, calendar)
    values = rows.amounts(column, "value", calendar.decimal)
    rows.note_fills(column, values)
    if calendar.origin is ANY_YEAR and not times.on_calendar:  # day 1 is the first of January
        days = times.start - (times.start.min() >= 1)
        times = Times(
            np.datetime64(ANY_YEAR, "s") + np.round(86400 * days).astype(int), meaning="days of the year"
        )
    heading = rows.heading(keys[0])
    if times.meaning == "model times" and (unit := unit_of(heading)) not in ("", "day"):
        warn(
            f"{rows.name}: the numbers in the column {heading!r} were taken as model "
            "times, which are days if "
            f"the run has a start_date. For {unit}s, add a column of years, or give period='year'"
            + (" or weeks='elapsed'." if unit == "week" else ".")
        )
    dated = calendar.dated
    if dated is None and times.on_calendar and times.end is None and len(set(times.start)) > 1:
        dated = dated_by_heading(rows, keys[0], ["last day"])
    if dated:
        times = as_intervals(times, dated)
    order = np.argsort(times.start, kind="stable")
    for k in np.flatnonzero(times.start[order][1:] == times.start[order][:-1])[:1]:
        differing = telling_apart(rows, order[k], order[k + 1], [*keys, column])
        rows.refuse(
            np.arange(len(rows)) == order[k + 1],
            keys[-1],
            f"repeats an earlier time{differing}. Choose the rows with `where`.",
        )
    account(
        rows.title("Series", column),
        rows.tally(len(rows)),
        f"values from {values.min():.6g} to {values.max():.6g}, in the unit of the file",
        first_and_last(times),
    )
    moments = times.start + (times.end - times.start) / 2 if linear and times.end is not None else times.start
    return moments[order].tolist(), values[order].tolist(), times.meaning == "years"
