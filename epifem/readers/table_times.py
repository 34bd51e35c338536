"""The times of a table's rows: model times, dates, or the weeks, months and ranges that they cover."""

import datetime as dt
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from epifem.errors import EpifemError, listing, plural, suggest, warn
from epifem.readers.names import tidy
from epifem.readers.periods import MONDAY, SUNDAY, Label, ends_of, read_label, read_range, unit_of
from epifem.readers.rows import Rows
from epifem.readers.table_dates import as_datetime, parse_dates
from epifem.readers.table_formats import Span
from epifem.readers.table_values import is_numeric

DAY = np.timedelta64(1, "D")
# Where months or weeks are those of any year. It starts on a Monday, and has 365 days.
ANY_YEAR = dt.datetime(2001, 1, 1)
_CHOICES = {"dated": ("start", "end", "last day"), "weeks": ("iso", "mmwr", "elapsed")}
_PERIOD = "(week|wk|month|quarter|period)"
_DATED = {
    "start": (rf"{_PERIOD}.*(start|begin|commenc)|(start|begin).*{_PERIOD}", "start"),
    "last day": (
        rf"{_PERIOD}[\W_]*end(ing|ed|s|date|(?![a-z]))|(?<![a-z])end(ing)?[\W_]*(of[\W_]*)?{_PERIOD}|^w/e$",
        "be the last whole day of",
    ),
}


@dataclass(frozen=True)
class Times:
    """For each row an instant, or with `end` an interval. They are model times or datetime64[s]."""

    start: np.ndarray
    end: np.ndarray | None = None
    meaning: str = "dates"

    @property
    def on_calendar(self) -> bool:
        return self.start.dtype.kind == "M"


@dataclass(frozen=True)
class Calendar:
    """What a user says about a table's times. `origin` is the model's start date, if that is known."""

    date_format: str | None = None
    weeks: str | None = None
    dated: str | None = None
    decimal: str | None = None
    origin: dt.datetime | None = None

    def __post_init__(self) -> None:
        for name, choices in _CHOICES.items():
            if (value := getattr(self, name)) not in (None, *choices):
                raise EpifemError(f"`{name}` cannot be {value!r}. {suggest(value, choices)}")

    @property
    def near(self) -> dt.datetime | None:
        return None if self.origin is ANY_YEAR else self.origin


def read_times(rows: Rows, columns: Sequence[str], calendar: Calendar) -> Times:
    """The times in one column, or in several: year and week, year, month and day, or first and last date."""
    for column in columns:
        rows.refuse(rows.blank(column), column, "has no time. Fill it in.")
    if not len(rows):
        raise EpifemError(f"{rows.name} has no rows with a time. Check the column {columns[0]!r}.")
    if len(columns) > 1:
        return _from_columns(rows, columns, calendar)
    (column,) = columns
    cells = rows.cells(column)
    distinct = list(dict.fromkeys(cells))
    if all(isinstance(cell, Span) for cell in distinct):
        start, end = np.array([cell.ends for cell in cells], "datetime64[s]").T
        return Times(start, end, "periods")
    if all(map(read_range, distinct)):
        ranges = {cell: read_range(cell) or () for cell in distinct}
        return _ranges(rows, column, [date for cell in cells for date in ranges[cell]], calendar)
    if calendar.date_format:
        if calendar.date_format != "excel" and not re.search(r"%[-#]?[djuwaAcxFD]", calendar.date_format):
            return _formatted(rows, column, calendar)
    else:
        labels = {cell: read_label(cell) for cell in distinct}
        if 2 * sum(each is not None and each.number <= 53 for each in labels.values()) > len(labels):
            return _labelled(rows, column, [labels[cell] for cell in cells], calendar)
    if calendar.date_format or not all(is_numeric(cell) and not as_datetime(cell) for cell in distinct):
        return Times(
            parse_dates(cells, lambda row: rows.cell(row, column), calendar.date_format, calendar.near)
        )
    return _numbered(rows, column, calendar)


def _ranges(rows: Rows, column: str, cells: list[object], calendar: Calendar) -> Times:
    """From the first and last date of each row in turn."""
    dates = parse_dates(cells, lambda k: rows.cell(k // 2, column), calendar.date_format, calendar.near)
    start, end = dates[::2], dates[1::2]
    rows.refuse(end < start, column, "ends before it starts. Correct the row.")
    # The last day belongs to a range, unless the next one starts on it.
    touching = (end > start).all() and np.isin(end, start).any()
    whole_days = (dates == dates.astype("datetime64[D]")).all()
    return Times(start, end + DAY if whole_days and not touching else end, "ranges of dates")


def _formatted(rows: Rows, column: str, calendar: Calendar) -> Times:
    """By a format with no day in it."""
    form = calendar.date_format or ""
    week = re.search(r"%[VUW]", form)
    if week:
        pattern = re.sub(r"%[YG]", r"(?P<year>\\d{4})", re.escape(form))
        pattern = re.sub(r"%[yg]", r"(?P<year>\\d\\d)", re.sub(r"%[VUW]", r"(?P<week>\\d\\d?)", pattern))
    unit = "week" if week else "month" if re.search(r"%[mbB]", form) else "year"
    labels: list[Label | None] = []
    for cell in rows.cells(column):
        text = tidy(cell).removesuffix(".0")
        if week and (found := re.fullmatch(pattern, text, re.IGNORECASE)):
            year = int(found.groupdict().get("year", 0))
            labels.append(Label(unit, int(found["week"]), (year + 2000 * (year < 100)) if year else None))
        elif not week and (date := as_datetime(cell if isinstance(cell, dt.date) else text, "dmy", form)):
            labels.append(
                Label(unit, date.month if unit == "month" else 1, date.year if "%y" in form.lower() else None)
            )
        else:
            labels.append(None)
    rows.refuse(np.array([each is None for each in labels]), column, f"is not a date of the form {form!r}.")
    if week and week[0] != "%V" and calendar.weeks is None and all(each and each.year for each in labels):
        return _counted_weeks([each for each in labels if each], week[0])
    return _labelled(rows, column, labels, replace(calendar, weeks=calendar.weeks or (week and "iso")))


def _counted_weeks(labels: list[Label], directive: str) -> Times:
    """As strftime counts: week 1 starts on the year's first Sunday or Monday, after a short week 0."""
    day = "0" if directive == "%U" else "1"
    firsts = [dt.datetime.strptime(f"{each.year} 1 {day}", f"%Y {directive} %w") for each in labels]
    start = np.array(firsts, "datetime64[s]") + np.array([each.number - 1 for each in labels]) * 7 * DAY
    end = start + 7 * DAY
    if any(each.number == 0 for each in labels):
        years = np.array([str(each.year) for each in labels], "datetime64[Y]")
        start, end = np.maximum(start, years), np.minimum(end, years + 1)
    return Times(start, end, f"weeks from {'Sunday' if day == '0' else 'Monday'}")


def _labelled(rows: Rows, column: str, found: Sequence[Label | None], calendar: Calendar) -> Times:
    units = [each.unit for each in found if each]
    usual = max(set(units), key=units.count)
    rows.refuse(
        np.array([each is None or each.unit != usual for each in found]),
        column,
        f"is not a {usual or 'period'} like the others in its column. Correct the cell.",
    )
    labels = [each for each in found if each]
    unit = usual or _week_or_month(rows, column, labels, calendar)
    numbers = np.array([each.number for each in labels])
    if any(each.year is None for each in labels):
        return _without_years(rows, column, unit, numbers, calendar)
    years = [each.year or 0 for each in labels]
    if (
        unit == "month"
        and not re.search(r"\d{4}", first := rows.texts(column)[0])
        and not calendar.date_format
    ):
        if len(set(years)) > 2 * len(set(numbers)):
            raise EpifemError(f"{rows.cell(0, column)}: {first!r} has no year. Write dates as 2020-02-24.")
        warn(f"{rows.cell(0, column)}: {first!r} was read as a month of the year {years[0]}.")
    # The W of 2021-W01 is ISO's own notation.
    stated = usual == "week" and not re.search(
        r"ep|ew|se", f"{rows.heading(column)} {rows.texts(column)[0]}".lower()
    )
    return _periods(rows, column, unit, years, numbers, calendar, labels[0].weekday, stated)


def _week_or_month(rows: Rows, column: str, labels: list[Label], calendar: Calendar) -> str:
    """What the 01 of 202101 or 2021-01 counts."""
    first, named = rows.texts(column)[0], unit_of(rows.heading(column))
    if calendar.weeks or named in ("week", "month"):
        return "week" if calendar.weeks else named
    if all(each.year and each.number == (each.year + 1) % 100 for each in labels):
        raise EpifemError(
            f"{rows.cell(0, column)}: {first!r} seems to be a season, whose dates are not known. Write it as "
            "a range, such as 2020-07-01/2021-06-30."
        )
    if max(each.number for each in labels) > 12:
        return "week"
    if first.isdecimal() and len({each.year for each in labels}) == 1:
        raise EpifemError(
            f"{rows.cell(0, column)}: {first!r} may be a month or a week. Give "
            "date_format='%Y%m' for months, "
            "or weeks='iso' or 'mmwr' for weeks."
        )
    return "month"


def _periods(
    rows: Rows,
    column: str,
    unit: str,
    years: Sequence[int],
    numbers: Sequence[int] | np.ndarray,
    calendar: Calendar,
    weekday: int | None = None,
    stated: bool = False,
) -> Times:
    pairs = list(zip(map(int, years), map(int, numbers), strict=True))
    system = calendar.weeks or next(iter(re.findall("mmwr|iso(?![a-v])", rows.heading(column).lower())), None)
    assumed = unit == "week" and system is None and weekday is None
    if assumed:
        # The two calendars have their 53rd weeks in different years.
        fits = [all(ends_of(unit, *pair, day) for pair in set(pairs)) for day in (MONDAY, SUNDAY)]
        system = "mmwr" if fits == [False, True] else "iso"
    if weekday is None:
        weekday = SUNDAY if system == "mmwr" else MONDAY
    meaning = (
        f"{unit}s" if unit != "week" else {MONDAY: "ISO weeks", SUNDAY: "MMWR weeks"}.get(weekday, "weeks")
    )
    ends = {pair: ends_of(unit, *pair, weekday) for pair in set(pairs)}
    for row, (year, number) in enumerate(pairs):
        if ends[year, number] is None:
            raise EpifemError(f"{rows.cell(row, column)}: the {meaning} of {year} have no number {number}.")
    start, end = np.array([ends[pair] for pair in pairs], "datetime64[s]").T
    if assumed and (system == "mmwr" or not stated):
        warn(
            f"{rows.name}: the column {rows.heading(column)!r} was read as {meaning}, the first from "
            f"{start.min().item():%A %d %B %Y}. Give weeks='iso' (from Monday) or 'mmwr' "
            "(from Sunday) to be sure."
        )
    return Times(start, end, meaning)


def _numbered(rows: Rows, column: str, calendar: Calendar) -> Times:
    """Plain numbers are model times, unless their heading says that they count weeks, months or years."""
    numbers, heading = rows.numbers(column, "value", calendar.decimal), rows.heading(column)
    if 30_000 < numbers.min() <= numbers.max() < 60_000:
        return Times(rows.dates(column))  # a spreadsheet's day numbers, which are refused with advice
    unit = "week" if calendar.weeks else unit_of(heading)
    whole = bool((numbers % 1 == 0).all())
    if (unit == "year" or rows.wide) and whole and 1800 <= numbers.min() <= numbers.max() < 2200:
        return _periods(rows, column, "year", numbers.astype(int).tolist(), np.ones(len(numbers)), calendar)
    # Under the heading "week", 7, 14, 21 are days all the same.
    counts = whole and (calendar.weeks or np.diff(np.unique(numbers)).min(initial=7) < 7)
    if unit in ("week", "month", "quarter") and counts and (calendar.origin or calendar.weeks):
        return _without_years(rows, column, unit, numbers.astype(int), calendar)
    if calendar.near and (unit not in ("", "day") or 1900 < numbers.min() <= numbers.max() < 2100):
        warn(f"{rows.name}: the numbers in the column {heading!r} were taken as days since the start date.")
    return Times(numbers, meaning="model times")


def _without_years(rows: Rows, column: str, unit: str, numbers: np.ndarray, calendar: Calendar) -> Times:
    heading, origin = rows.heading(column), calendar.origin
    beside = [each for each in rows.headings if unit_of(each) == "year" and each != heading]
    if len(beside) == 1 and calendar.weeks != "elapsed" and (given := _years(rows, beside[0])) is not None:
        warn(
            f"{rows.name}: the {unit}s in the column {heading!r} were taken with the years in {beside[0]!r}."
        )
        return _periods(rows, column, unit, given, numbers, calendar)
    if origin is ANY_YEAR and unit == "week":
        start = np.datetime64(origin, "s") + 7 * (numbers - 1) * DAY
        return Times(start, start + np.where(numbers < 53, 7, 1) * DAY, "weeks from the first of January")
    # Only a table that runs through a new year has one fall in its numbers, from the last to the first.
    order = np.array(list(dict.fromkeys(numbers.tolist())))
    falls = np.flatnonzero(np.diff(order) < 0)
    turns = len(falls) == 1 and len(order) > 2 and order[falls[0] + 1] == 1 and order[-1] < order[0]
    if unit == "week" and calendar.weeks in (None, "elapsed") and (calendar.weeks or not turns):
        if calendar.weeks is None and numbers.min() > 1:
            raise EpifemError(
                f"{rows.cell(0, column)}: week {numbers[0]} has no year. Give weeks='iso' or 'mmwr' for the "
                "weeks of the calendar, or weeks='elapsed' if week 1 is the model's first seven days."
            )
        first = min(numbers.min(), 1)
        if calendar.weeks is None:
            warn(
                f"{rows.name}: the column {heading!r} was read as weeks, of which week "
                f"{first} is the model's "
                "first seven days. For the weeks of the calendar, give weeks='iso' or 'mmwr'."
            )
        return Times(7.0 * (numbers - first), 7.0 * (numbers - first + 1), "weeks since the start")
    if origin is None:
        raise EpifemError(
            f"{rows.cell(0, column)}: {rows.texts(column)[0]!r} has no year. Add a column of years"
            ", or give a fit a start_date, or a Series period='year'."
        )
    # The year is the one in which the table begins nearest to the model.
    begins = int(order[0] if turns else order.min())
    year = min(
        (origin.year + k for k in (0, 1, -1)),
        key=lambda year: (
            abs((ends_of(unit, year, begins) or (dt.datetime.max,))[0] - origin)
            + dt.timedelta(days=245) * (year != origin.year)
        ),
    )
    years = (origin.year if origin is ANY_YEAR else year) + (numbers < begins)
    if unit != "week":  # month 13 is the next January
        per_year = 12 if unit == "month" else 4
        years, numbers = (
            years + (numbers > 0) * ((numbers - 1) // per_year),
            np.where(numbers > 0, (numbers - 1) % per_year + 1, 0),
        )
    times = _periods(rows, column, unit, years.tolist(), numbers, calendar)
    if origin is not ANY_YEAR:
        warn(
            f"{rows.name}: the {unit}s in the column {heading!r} have no year, and were "
            f"taken to start in {year}."
        )
    return times


def _years(rows: Rows, column: str) -> list[int] | None:
    texts = [text.removesuffix(".0") for text in rows.texts(column)]
    return list(map(int, texts)) if all(re.fullmatch(r"(1[89]|2[01])\d\d", text) for text in texts) else None


def _from_columns(rows: Rows, columns: Sequence[str], calendar: Calendar) -> Times:
    years = {column: found for column in columns if (found := _years(rows, column))}
    if not years and len(columns) == 2 and not any(unit_of(rows.heading(each)) == "year" for each in columns):
        pairs = zip(*map(rows.cells, columns), strict=True)
        return _ranges(rows, columns[1], [date for pair in pairs for date in pair], calendar)
    rest = [column for column in columns if column not in years]
    if len(years) != 1 or len(rest) > 2:
        raise EpifemError(
            f"{rows.name}: the columns {listing(columns)} do not make a time. Name a column of four-digit "
            "years with one of weeks or months, or year, month and day, or a first and a last date."
        )
    (year,) = years.values()
    rest.sort(key=lambda column: unit_of(rows.heading(column)) == "day")
    column, texts = rest[0], [text.removesuffix(".0") for text in rows.texts(rest[0])]
    known = {text: Label("", int(text)) if text.isdecimal() else read_label(text) for text in set(texts)}
    rows.refuse(np.array([known[text] is None for text in texts]), column, "is no week or month. Correct it.")
    labels = [label for text in texts if (label := known[text])]
    numbers = [label.number for label in labels]
    if len(rest) == 2:
        days = [text.removesuffix(".0") for text in rows.texts(rest[1])]
        dates = [f"{y}-{m}-{d}" for y, m, d in zip(year, numbers, days, strict=True)]
        return Times(parse_dates(dates, lambda row: rows.cell(row, rest[1]), "%Y-%m-%d"))
    unit = labels[0].unit or ("week" if calendar.weeks else unit_of(rows.heading(column)))
    if unit == "day":
        firsts = np.array(list(map(str, year)), "datetime64[Y]")
        moments = firsts.astype("datetime64[s]") + (np.array(numbers) - 1) * DAY
        rows.refuse(
            moments.astype("datetime64[Y]") != firsts, column, "is no day of its year, whose first is 1."
        )
        return Times(moments)
    if unit not in ("week", "month", "quarter"):
        raise EpifemError(
            f"{rows.name}: the column {rows.heading(column)!r} may hold days, weeks or months. Call it "
            "'day' or 'month', or give weeks='iso' or 'mmwr'."
        )
    return _periods(rows, column, unit, year, numbers, calendar)


def dated_by_heading(rows: Rows, column: str, choices: Sequence[str]) -> str | None:
    """Which of the `choices` for `dated` a heading such as week_start or week_ending implies, with a note."""
    heading = rows.heading(column)
    for dated in choices:
        pattern, words = _DATED[dated]
        if re.search(pattern, heading, re.IGNORECASE):
            warn(
                f"{rows.name}: each date in {heading!r} was taken to {words} its interval. "
                "If not, give `dated`."
            )
            return dated
    return None


def as_intervals(times: Times, dated: str) -> Times:
    """The intervals that instants start, end, or are the last day of. All are as long as the usual one."""
    if times.end is not None:
        return times
    instants = times.start + (DAY if times.on_calendar else 1) if dated == "last day" else times.start
    distinct = np.unique(instants)
    other = instants + _usual_step(distinct, instants, 1 if dated == "start" else -1)
    # Reports that come a little early or late reach to their neighbour.
    beside = np.searchsorted(distinct, instants) + (1 if dated == "start" else -1)
    neighbour = distinct[np.clip(beside, 0, len(distinct) - 1)]
    close = (neighbour != instants) & (np.abs(neighbour - instants) / np.abs(other - instants) < 1.5)
    other = np.where(close, neighbour, other)
    meaning = f"{times.meaning}, each the {dated} of its interval"
    return Times(instants, other, meaning) if dated == "start" else Times(other, instants, meaning)


def _usual_step(distinct: np.ndarray, instants: np.ndarray, direction: int) -> np.ndarray:
    """For each instant. A step of months is as long as they are."""
    if len(distinct) < 2:
        raise EpifemError("The rows are all at one time, so the length of their interval is not known.")
    monthly = distinct.dtype.kind == "M" and len(set(distinct - distinct.astype("datetime64[M]"))) == 1
    steps = np.diff(distinct.astype("datetime64[M]") if monthly else distinct)
    lengths, counts = np.unique(steps.round(9) if steps.dtype.kind == "f" else steps, return_counts=True)
    step = direction * lengths[counts.argmax()]
    if not monthly:
        return np.full(len(instants), step)
    months = instants.astype("datetime64[M]")
    return (months + step).astype("datetime64[s]") - months.astype("datetime64[s]")


def moment_text(moment: np.datetime64 | float) -> str:
    if isinstance(moment, np.datetime64):
        return str(moment.astype("datetime64[m]")).removesuffix("T00:00").replace("T", " ")
    return f"t = {moment:g}"


def interval_text(start: Any, end: Any) -> str:
    """Whole days by the first and the last of them: "2021-01-04 to 2021-01-10 (7 days)"."""
    if not isinstance(start, np.datetime64):
        return f"t = {start:g} to {end:g}"
    if start != start.astype("datetime64[D]") or end != end.astype("datetime64[D]"):
        return f"{moment_text(start)} to {moment_text(end)}"
    days = int((end - start) / DAY)
    return f"{moment_text(start)}{f' to {moment_text(end - DAY)}' * (days > 1)} ({plural(days, 'day')})"


def first_and_last(times: Times) -> str:
    first, last = (
        moment_text(times.start[k]) if times.end is None else interval_text(times.start[k], times.end[k])
        for k in (times.start.argmin(), times.start.argmax())
    )
    return f"times are {times.meaning}; first {first}, last {last}"
