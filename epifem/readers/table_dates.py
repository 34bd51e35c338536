"""Dates as people write them in the cells of a table.

A column is read as a whole: one cell such as 24/02/2020 settles how its neighbours are meant.
"""

import datetime as dt
import re
import unicodedata
from collections.abc import Iterable, Sequence

import numpy as np

from epifem.errors import EpifemError, warn
from epifem.readers.names import tidy
from epifem.readers.table_values import Place, is_blank

Reading = dict[object, dt.datetime]

# In English, French, Spanish, Portuguese, Italian and German.
_MONTHS = (
    "january janvier enero janeiro gennaio januar",
    "february fevrier febrero fevereiro febbraio februar",
    "march mars marzo marco marz",
    "april avril abril aprile",
    "may mai mayo maio maggio",
    "june juin junio junho giugno juni",
    "july juillet julio julho luglio juli",
    "august aout agosto",
    "september septembre septiembre setembro settembre",
    "october octobre octubre outubro ottobre oktober",
    "november novembre noviembre novembro",
    "december decembre diciembre dezembro dicembre dezember",
)
_WORD = re.compile(r"[^\W\d_]{3,}\.?")
_THREE_NUMBERS = re.compile(r"(\d{1,2}) ?[-/.] ?(\d{1,2}) ?[-/.] ?(\d{4}|\d{2})(?!\d)(.*)")


def month_number(word: str) -> int | None:
    """The month that a name or its abbreviation stands for, from 1."""
    plain = unicodedata.normalize("NFKD", word.casefold().rstrip(".")).encode("ascii", "ignore").decode()
    fits = [k for k, names in enumerate(_MONTHS, start=1) if len(plain) >= 3 and f" {plain}" in f" {names}"]
    return fits[0] if len(fits) == 1 else None


def is_words(cell: object) -> bool:
    """Whether a cell is prose, and not the name of a day, a week or a month."""
    text = str(cell)
    words = re.findall(r"[^\W\d_]{2,}", text)
    timely = all(month_number(word) or word.casefold() in ("week", "wk", "to") for word in words)
    return not timely and as_datetime(cell) is None


def parse_dates(
    cells: Sequence[object], place: Place, date_format: str | None, near: dt.datetime | None = None
) -> np.ndarray:
    """A column as datetime64[s], NaT where blank. Times are kept as written, without their zone.

    `near` is a date about which they are expected, and decides only what the column leaves open.
    """
    rows = {cell: row for row, cell in reversed(list(enumerate(cells))) if not is_blank(cell)}
    short = [] if date_format else [cell for cell in rows if _THREE_NUMBERS.fullmatch(tidy(cell))]
    two_digits = [cell for cell in short if not re.search(r"\d{4}", str(cell))]
    orders = ["dmy", *(["mdy"] if short else []), *(["ymd"] if two_digits else [])]
    attempts = {order: {cell: as_datetime(cell, order, date_format) for cell in rows} for order in orders}
    readings: dict[str, Reading] = {
        order: {cell: date for cell, date in attempt.items() if date}
        for order, attempt in attempts.items()
        if None not in attempt.values()
    }
    if not readings:
        failures = [[rows[cell] for cell in rows if each[cell] is None] for each in attempts.values()]
        row = min(sorted(failures, key=len)[0])
        raise EpifemError(f"{place(row)}: {_no_date(cells[row], date_format)}")

    chosen = _likeliest(readings, near)
    order, reading = next(iter(chosen.items()))
    if len(chosen) > 1:
        row = min(rows[cell] for cell in rows if chosen["dmy"][cell] != chosen["mdy"][cell])
        cell = cells[row]
        raise EpifemError(
            f"{place(row)}: {cell!r} may mean {chosen['dmy'][cell]:%d %B} or {chosen['mdy'][cell]:%d %B}. "
            f"Give date_format={_format(cell, 'dmy')!r} for the first, or "
            f"date_format={_format(cell, 'mdy')!r} for the second."
        )
    if two_digits and near:  # the century is the one that the model is in
        for cell in two_digits:
            if (centuries := round((near.year - reading[cell].year) / 100)) < 0:
                reading[cell] = reading[cell].replace(year=reading[cell].year + 100 * centuries)
    if two_digits or any(each != reading for each in readings.values()):
        row = min(rows[cell] for cell in short)
        warn(
            f"{place(row)}: {cells[row]!r} was read as {reading[cells[row]]:%d %B %Y}, so that the dates run "
            f"from {min(reading.values()):%Y-%m-%d} to {max(reading.values()):%Y-%m-%d}. That is "
            f"date_format={_format(cells[row], order)!r}; give another if it is wrong."
        )
    return np.array([reading.get(cell) for cell in cells], dtype="datetime64[s]")


def _no_date(cell: object, date_format: str | None) -> str:
    if re.fullmatch(r"\d{5}(\.\d*)?", str(cell)):
        return (
            f"{cell} is not a date. If it is a spreadsheet's day number, format the column as dates, or "
            "give date_format='excel'."
        )
    form = f"of the form {date_format!r}" if date_format else "like the others in its column"
    return (
        f"{str(cell)!r} is not a date {form}. Write dates as 2020-02-24, or give a date_format such as "
        "'%d/%m/%Y'."
    )


def _likeliest(readings: dict[str, Reading], near: dt.datetime | None) -> dict[str, Reading]:
    """One reading, or two if the column does not tell day from month."""
    others = {order: reading for order, reading in readings.items() if order != "ymd"}
    if "ymd" in readings and all(_year_is_first(readings["ymd"], each, near) for each in others.values()):
        return {"ymd": readings["ymd"]}
    if len(others) == 2 and others["dmy"] == others["mdy"]:
        return {"dmy": others["dmy"]}
    even = {order: reading for order, reading in others.items() if _evenly_spaced(reading.values())}
    return even or others


def _year_is_first(first: Reading, last: Reading, near: dt.datetime | None) -> bool:
    """Days that are mistaken for years scatter a column over decades."""
    spans = [(max(each.values()) - min(each.values())).days + 1 for each in (first, last)]
    yearly = {(date.day, date.month) for date in last.values()} <= {(1, 1), (30, 6), (1, 7), (31, 12)}
    if max(spans) > 3 * min(spans) and not yearly:
        return spans[0] < spans[1]
    return near is not None and abs(min(first.values()) - near) * 3 < abs(min(last.values()) - near)


def _evenly_spaced(dates: Iterable[dt.datetime]) -> bool:
    days = np.unique(np.array(list(dates), "datetime64[D]"))
    months = days.astype("datetime64[M]")
    monthly = len(set(days - months)) == 1 and len(set(np.diff(months))) == 1
    return len(days) > 3 and (monthly or len(set(np.diff(days))) == 1)


def _format(cell: object, order: str) -> str:
    mark = next(character for character in tidy(cell) if character in "-/.")
    return mark.join(f"%{'Y' if k == 'y' and re.search(r'[0-9]{4}', str(cell)) else k}" for k in order)


def as_datetime(cell: object, order: str = "dmy", date_format: str | None = None) -> dt.datetime | None:
    """The date in a cell, if it holds a whole one. `order` is that of three numbers such as 03/02/20."""
    if isinstance(cell, dt.datetime):
        return cell.replace(tzinfo=None)
    if isinstance(cell, dt.date):
        return dt.datetime(cell.year, cell.month, cell.day)
    try:
        return _written_date(tidy(cell).rstrip("*†‡"), order, date_format).replace(tzinfo=None)
    except (ValueError, OverflowError, re.error):
        return None


def _written_date(text: str, order: str, date_format: str | None) -> dt.datetime:
    from dateutil import parser

    if date_format == "excel":
        return dt.datetime(1899, 12, 30) + dt.timedelta(seconds=round(86400 * float(text.replace(",", "."))))
    if date_format:
        try:
            return dt.datetime.strptime(text, date_format)
        except ValueError:
            day, _, time = text.partition(" ")  # the format may leave out the time of day
            return parser.parse(f"{dt.datetime.strptime(day, date_format):%Y-%m-%d} {time}", ignoretz=True)
    if re.fullmatch(r"\d{4}-(\d\d-\d\d|W\d\d-\d)", text):
        return dt.datetime.fromisoformat(text)
    if found := _THREE_NUMBERS.fullmatch(text):
        part = dict(zip(order, found.groups(), strict=False))
        year = dt.datetime.strptime(part["y"], "%Y" if len(part["y"]) == 4 else "%y").year
        text = dt.date(year, int(part["m"]), int(part["d"])).isoformat() + found[4]
    elif found := re.fullmatch(r"(\d{4})[-/.](\d{1,2})[-/.](\d{1,2})(.*)", text):
        text = dt.date(*map(int, found.groups()[:3])).isoformat() + found[4]
    elif _WORD.search(text):
        text = _WORD.sub(_in_english, text.replace(" de ", " "))
    elif not re.fullmatch(r"\d{8}(\.0)?", text):
        raise ValueError(text)
    # The parser fills what is left out from a default, so two defaults expose an incomplete date.
    text = re.sub(r"^(\d{8})\.0$", r"\1", text)
    first, second = (parser.parse(text, default=dt.datetime(2000 + k, k, k), ignoretz=True) for k in (1, 3))
    if first != second:
        raise ValueError(text)
    return first


def _in_english(word: re.Match[str]) -> str:
    month = month_number(word[0])
    return word[0] if month is None else _MONTHS[month - 1][:3]
