"""Weeks, months, quarters and years as agencies label them, and the days that each covers."""

import datetime as dt
import re
from dataclasses import dataclass

from epifem.readers.names import tidy
from epifem.readers.table_dates import as_datetime, month_number
from epifem.readers.table_formats import Span

MONDAY, SUNDAY = 0, 6
_WEEKDAYS = ("mon", "tue", "wed", "thu", "fri", "sat", "sun")
_YEAR = r"(?P<year>(?:1[89]|2[01])\d\d)"
_GAP = r"[-/_., ]*"
_WEEK = rf"(?P<day>{'|'.join(_WEEKDAYS)})?(?:w|wk|week|ew|kw|se|sem|semaine|semana|epi ?week)"
_PARTS = {
    "week": rf"{_WEEK}{_GAP}(?P<number>\d\d?)",
    "quarter": r"q(?P<number>[1-4])",
    "month": r"(?:m|month ?)(?P<number>\d\d?)",
    "name": r"(?P<number>[^\W\d_]{3,})\.?",
}
_FORMS = [
    (unit, re.compile(form))
    for unit, part in _PARTS.items()
    for form in (rf"{_YEAR}{_GAP}{part}", rf"{part}(?:{_GAP}| of | de ){_YEAR}", part)
] + [
    ("", re.compile(rf"{_YEAR}(?P<number>\d\d)(?:\.0)?")),
    ("", re.compile(rf"{_YEAR}[-/_ ](?P<number>\d\d?)")),
    ("", re.compile(rf"(?P<number>\d\d?)[-/ ]{_YEAR}")),
    ("name", re.compile(rf"{_PARTS['name']}[-/ ']+(?P<year>\d\d)")),
]
_HEADINGS = {
    "week": r"week|(?<![a-z])(wk|kw|ew|se|semaine|semana|settimana|woche|kalenderwoche)(?![a-z])",
    "month": r"month|(?<![a-z])(mois|mes|mês|mese|monat)(?![a-z])",
    "quarter": r"quarter|trimestre|quartal",
    "day": r"(?<![a-z])(day|jour|dia|día|giorno|tag)s?(?![a-z])|^(doy|dy|[yj]day|dayofyear|julian(day)?)$",
    "year": r"year|(?<![a-z])(yr|année|annee|año|ano|anno|jahr)(?![a-z])",
}


@dataclass(frozen=True)
class Label:
    """The period `number` of a `year`. The `unit` is "" where it may be a week or a month, as in 202101."""

    unit: str
    number: int
    year: int | None = None
    weekday: int | None = None  # on which a week starts, if the label says


def unit_of(heading: str) -> str:
    """The unit of time that a heading names, or ""."""
    return next((unit for unit, words in _HEADINGS.items() if re.search(words, heading.casefold())), "")


def read_label(cell: object) -> Label | None:
    text = tidy(cell).casefold().rstrip("*†‡")
    for unit, form in _FORMS:
        if found := form.fullmatch(text):
            parts = found.groupdict()
            number = month_number(parts["number"]) if unit == "name" else int(parts["number"])
            if number is None:
                continue
            year = parts.get("year")
            return Label(
                "month" if unit == "name" else unit,
                number,
                dt.datetime.strptime(year, "%Y" if len(year) == 4 else "%y").year if year else None,
                _WEEKDAYS.index(parts["day"]) if parts.get("day") else None,
            )
    return None


def read_range(cell: object) -> tuple[str, str] | None:
    """The first and last date of "2021-01-04/2021-01-10", "4-10 Jan 2021" or "Dec 28 to Jan 3, 2021"."""
    if not isinstance(cell, str) or len(cell) < 12:
        return None
    text = re.sub(
        r"^(?:w|week) ?\d\d?:? (?=\d{4}-)", "", tidy(cell), flags=re.IGNORECASE
    )  # as DHIS2 names weeks
    if found := re.fullmatch(r"(\d{4}-\d\d-\d\d) ?[-/_] ?(\d{4}-\d\d-\d\d)", text):
        return found[1], found[2]
    parts = re.split(r" (?:-|to|au|al|bis) | ?[–—] ?", text)
    if len(parts) != 2 and len(parts := text.split("-")) != 2:
        return None
    first, last = parts
    if found := re.fullmatch(r"([^\W\d]+\.?) \d\d?", first):
        last = f"{found[1]} {last}" if re.fullmatch(r"\d\d?,? \d{4}", last) else last
    if not (end := as_datetime(last) or as_datetime(last, "mdy")):
        return None
    if as_datetime(first) or as_datetime(first, "mdy"):
        return first, last
    if not re.search(r"[^\W\d]{3}", last):
        return None
    # The start leaves out what it shares with the end.
    for whole in (f"{first} {end.year}", f"{first} {end.year - 1}", f"{end:%Y-%m}-{first.rstrip('.')}"):
        if (start := as_datetime(whole)) and start <= end:
            return f"{start:%Y-%m-%d}", last
    return None


def names_a_time(cell: object) -> bool:
    """Whether a heading is a date, a period or a year."""
    if cell is None or isinstance(cell, Span | dt.date):
        return cell is not None
    text = re.sub(r"^X(?=\d)", "", str(cell))
    if re.fullmatch(_YEAR, text) or read_range(text):
        return True
    if label := read_label(text):
        return 1 <= label.number <= 53
    return any(as_datetime(text, order) for order in ("dmy", "mdy"))


def week_start(year: int, number: int, weekday: int) -> dt.datetime:
    """Week 1 is the first with four days in the year: for ISO from a Monday, and for MMWR from a Sunday."""
    fourth = dt.datetime(year, 1, 4)
    return fourth + dt.timedelta(days=7 * (number - 1) - (fourth.weekday() - weekday) % 7)


def ends_of(
    unit: str, year: int, number: int, weekday: int = MONDAY
) -> tuple[dt.datetime, dt.datetime] | None:
    """When a period starts and when the next does, or None if the year has no such period."""
    if unit == "week":
        start = week_start(year, number, weekday)
        exists = number >= 1 and start < week_start(year + 1, 1, weekday)
        return (start, start + dt.timedelta(days=7)) if exists else None
    months = {"month": 1, "quarter": 3, "year": 12}[unit]
    if not 1 <= number <= 12 // months:
        return None
    first, after = (
        dt.datetime(year + k // 12, k % 12 + 1, 1) for k in (months * (number - 1), months * number)
    )
    return first, after
