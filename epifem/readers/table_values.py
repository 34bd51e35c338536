"""Numbers and dates as people write them in the cells of a table.

A column is read as a whole: one cell such as 0,25 or 24/02/2020 settles how its neighbours are meant.
"""

import datetime as dt
import math
import numbers
import re
from collections.abc import Callable, Iterable, Sequence
from typing import Literal

import numpy as np

from epifem.errors import EpifemError
from epifem.readers.names import tidy

Meaning = Literal["count", "value", "coordinate"]
Place = Callable[[int], str]  # names the cell in a given row, for messages

_BLANKS = {
    "",
    "na",
    "n/a",
    "#n/a",
    "n.a.",
    "nan",
    "null",
    "none",
    "nd",
    "n.d.",
    "-",
    "–",
    "—",
    ".",
    "..",
    "...",
}


def _number_pattern(decimal: str, group: str) -> re.Pattern[str]:
    # Groups of three, or the lakhs and crores of South Asia.
    thousands = rf"[1-9]\d{{0,2}}(?P<g>[{group} '’])\d{{3}}(?:(?P=g)\d{{3}})*"
    grouped = rf"{thousands}|[1-9]\d?(?:[{group}]\d\d)+[{group}]\d{{3}}"
    plain = rf"(?:\d+(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][+-]?\d+)?"
    return re.compile(rf"[+-]?(?:{plain}|(?:{grouped})(?:[{decimal}]\d*)?)")


_NUMBER = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}


def is_blank(cell: object) -> bool:
    """Whether a cell is empty or holds one of the usual signs for "no value"."""
    return cell is None or (isinstance(cell, str) and cell.casefold() in _BLANKS)


def _number(cell: object, decimal: str) -> float | None:
    """The cell's value if `decimal` is the decimal mark, NaN if it is blank, None if it is no number."""
    if is_blank(cell):
        return math.nan
    if isinstance(cell, numbers.Real):
        return float(cell) if math.isfinite(cell) else None
    text = str(cell) if str(cell).isascii() else tidy(cell).replace("−", "-").replace("–", "-")
    scale = 100 if text.endswith("%") else 1
    text = text.removesuffix("%").strip()
    if not _NUMBER[decimal].fullmatch(text):
        return None
    value = float(re.sub(rf"[^\deE+\-{decimal}]", "", text).replace(",", ".")) / scale
    return value if math.isfinite(value) else None


def decimal_mark(cells: Iterable[object]) -> str | None:
    """The decimal mark that these cells prove, if they prove exactly one."""
    proved = set()
    for cell in cells:
        if isinstance(cell, str) and ("." in cell or "," in cell):
            possible = [mark for mark in ".," if _number(cell, mark) is not None]
            if len(possible) == 1:
                proved.add(possible[0])
    return proved.pop() if len(proved) == 1 else None


def parse_numbers(
    cells: Sequence[object],
    place: Place,
    meaning: Meaning,
    decimal: str | None,
    usual_mark: Callable[[], str | None],
) -> np.ndarray:
    """A column as floats, NaN where blank. `usual_mark` gives the decimal mark of the rest of the file."""
    if decimal not in (None, ".", ","):
        raise EpifemError(f"decimal is {decimal!r}. It must be '.' or ','.")
    readings = {mark: [_number(cell, mark) for cell in cells] for mark in decimal or ".,"}
    complete = {mark: np.array(values, float) for mark, values in readings.items() if None not in values}
    if not complete:
        raise EpifemError(_not_numbers(cells, place, readings))
    if len(complete) == 1 or np.array_equal(complete["."], complete[","], equal_nan=True):
        return next(iter(complete.values()))

    # Every cell with a mark now looks like 1.234 or 1,234.
    differs = np.abs(complete["."] - complete[","]) > 0
    row = int(np.argmax(differs))
    as_fraction, as_thousands = sorted(".,", key=lambda mark: abs(complete[mark][row]))
    if meaning == "coordinate" and np.nanmax(np.abs(complete[as_fraction])) <= 360:
        return complete[as_fraction]
    # The file's habit is followed unless it would make fractions of what look like whole people.
    mark = usual_mark()
    if mark is not None and (mark == as_thousands) == (meaning == "count"):
        return complete[mark]
    raise EpifemError(
        f"{place(row)}: {cells[row]!r} may mean {complete[as_thousands][row]:.0f} or "
        f"{complete[as_fraction][row]:g}. Give decimal={as_thousands!r} for the first, or "
        f"decimal={as_fraction!r} for the second."
    )


def _not_numbers(cells: Sequence[object], place: Place, readings: dict[str, list[float | None]]) -> str:
    for row, cell in enumerate(cells):
        if all(values[row] is None for values in readings.values()):
            mark = f" with the decimal mark {next(iter(readings))!r}" if len(readings) == 1 else ""
            return f"{place(row)}: {str(cell)!r} is not a number{mark}. Correct the cell."
    comma, point = readings["."].index(None), readings[","].index(None)
    return (
        f"{place(comma)}: {cells[comma]!r} needs a decimal comma, but {cells[point]!r} in the same column "
        "needs a decimal point. Write all the numbers one way."
    )


_DAY_AND_MONTH = re.compile(r"(\d{1,2}) ?[-/.] ?(\d{1,2}) ?[-/.] ?(\d{4}|\d{2})(?!\d)(.*)")


def is_words(cell: object) -> bool:
    return bool(re.search(r"[^\W\d]{2}", str(cell))) and _date(cell, True, None) is None


def looks_like_date(cell: object) -> bool:
    """Whether a cell is no number, or is one of the form 20200224."""
    is_compact = re.fullmatch(r"(19|20)\d\d[01]\d[0-3]\d", str(cell))
    return bool(is_compact) or all(_number(cell, mark) is None for mark in ".,")


def parse_dates(cells: Sequence[object], place: Place, date_format: str | None) -> np.ndarray:
    """A column as datetime64[s], NaT where blank. Times are kept as written, without their zone."""
    rows = {cell: row for row, cell in reversed(list(enumerate(cells))) if not is_blank(cell)}
    readings = [{cell: _date(cell, first, date_format) for cell in rows} for first in (True, False)]
    complete = [reading for reading in readings if None not in reading.values()]
    if not complete:
        failed = min(([rows[c] for c in rows if reading[c] is None] for reading in readings), key=len)
        if re.fullmatch(r"\d{5}(\.\d*)?", str(cells[min(failed)])):
            raise EpifemError(
                f"{place(min(failed))}: {cells[min(failed)]} is not a date. If it is a spreadsheet's day "
                "number, format the column as dates, or give date_format='excel'."
            )
        form = f"of the form {date_format!r}" if date_format else "like the others in its column"
        raise EpifemError(
            f"{place(min(failed))}: {str(cells[min(failed)])!r} is not a date {form}. Write dates as "
            "2020-02-24, or give a date_format such as '%d/%m/%Y'."
        )
    if doubtful := [rows[cell] for cell in rows if complete[0][cell] != complete[-1][cell]]:
        cell = cells[min(doubtful)]
        day_first, month_first = _formats(str(cell))
        raise EpifemError(
            f"{place(min(doubtful))}: {cell!r} may mean {complete[0][cell]:%d %B} or "
            f"{complete[1][cell]:%d %B}. Give date_format={day_first!r} for the first, or "
            f"date_format={month_first!r} for the second."
        )
    return np.array([complete[0].get(cell) for cell in cells], dtype="datetime64[s]")


def _formats(text: str) -> tuple[str, str]:
    mark = next(character for character in text if character in "-/.")
    year = "%Y" if re.search(r"\d{4}", text) else "%y"
    return mark.join(["%d", "%m", year]), mark.join(["%m", "%d", year])


def _date(cell: object, day_first: bool, date_format: str | None) -> dt.datetime | None:
    if isinstance(cell, dt.datetime):
        return cell.replace(tzinfo=None)
    if isinstance(cell, dt.date):
        return dt.datetime(cell.year, cell.month, cell.day)
    try:
        return _written_date(tidy(cell), day_first, date_format).replace(tzinfo=None)
    except (ValueError, OverflowError, re.error):
        return None


def _written_date(text: str, day_first: bool, date_format: str | None) -> dt.datetime:
    from dateutil import parser

    if date_format == "excel":
        return dt.datetime(1899, 12, 30) + dt.timedelta(seconds=round(86400 * float(text.replace(",", "."))))
    if date_format:
        try:
            return dt.datetime.strptime(text, date_format)
        except ValueError:
            day, _, time = text.partition(" ")  # the format may leave out the time of day
            return parser.parse(f"{dt.datetime.strptime(day, date_format):%Y-%m-%d} {time}", ignoretz=True)
    if found := _DAY_AND_MONTH.fullmatch(text):
        day, month = (found[1], found[2]) if day_first else (found[2], found[1])
        year = dt.datetime.strptime(found[3], "%Y" if len(found[3]) == 4 else "%y").year
        text = dt.date(year, int(month), int(day)).isoformat() + found[4]
    elif found := re.fullmatch(r"(\d{4})[-/.](\d{1,2})[-/.](\d{1,2})(.*)", text):
        text = dt.date(*map(int, found.groups()[:3])).isoformat() + found[4]
    elif not re.fullmatch(r"\d{8}", text) and not re.search(r"[A-Za-z]{3}", text):
        raise ValueError(text)
    # The parser fills what is left out from a default, so two defaults expose an incomplete date.
    first, second = (parser.parse(text, default=dt.datetime(2000 + k, k, k), ignoretz=True) for k in (1, 3))
    if first != second:
        raise ValueError(text)
    return first
