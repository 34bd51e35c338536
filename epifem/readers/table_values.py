"""Numbers as people write them in the cells of a table.

A column is read as a whole: one cell such as 0,25 settles how its neighbours are meant.
"""

import math
import numbers
import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from typing import Literal

import numpy as np

from epifem.errors import EpifemError
from epifem.readers.names import tidy

Meaning = Literal["count", "value", "coordinate"]
Place = Callable[[int], str]  # names the cell in a given row, for messages

_BLANKS = {"", "na", "n/a", "#n/a", "n.a.", "nan", "nat", "<na>", "null", "none", "nd", "n.d.", "[x]", "[z]"}
_BLANKS |= {"-", "--", "–", "—", ".", "..", "...", "…", ":"}
_FLAGS = "[bcdefnprsuz]{1,3}"  # Eurostat's: break in series, estimated, provisional and so on
_SUPPRESSED = re.compile(r"(<=?|≤) ?\d+|\*+|\[c\]|: ?c|suppressed", re.IGNORECASE)
# 10³ is a power rather than a footnote, and so stays no number.
_MARKED = re.compile(
    rf"(?!(?:.*[^\d.,])?10⁻?[⁰¹²³⁴-⁹])(.*\d ?%?)( {_FLAGS}| ?(?:[*†‡§ᵃᵇᶜᵈᵉᶠᵖʳ⁰¹²³⁴-⁹①-⑳⁽⁾˒]|\[\w\w?\])+\)?)"
)


def _number_pattern(decimal: str, group: str) -> re.Pattern[str]:
    # Groups of three, or the lakhs and crores of South Asia.
    thousands = rf"[1-9]\d{{0,2}}(?P<g>[{group} '’])\d{{3}}(?:(?P=g)\d{{3}})*"
    grouped = rf"{thousands}|[1-9]\d?(?:[{group}]\d\d)+[{group}]\d{{3}}"
    plain = rf"(?:\d+(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][+-]?\d+)?"
    return re.compile(rf"[+-]?(?:{plain}|(?:{grouped})(?:[{decimal}]\d*)?)")


_NUMBER = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}


def is_blank(cell: object) -> bool:
    """Whether a cell is empty or holds one of the usual signs for "no value"."""
    if not isinstance(cell, str):
        return cell is None
    return cell.casefold() in _BLANKS or (cell[0] == ":" and bool(re.fullmatch(f": ?{_FLAGS}", cell)))


def is_suppressed(cell: object) -> bool:
    """Whether a cell says that its count is withheld, as small ones are: "<5"."""
    return isinstance(cell, str) and not cell[:1].isdigit() and bool(_SUPPRESSED.fullmatch(cell))


def unmarked(cell: object) -> object:
    """The cell without a flag or footnote mark after its number."""
    found = isinstance(cell, str) and not cell[-1:].isdecimal() and _MARKED.fullmatch(cell)
    return found[1] if found else cell


def is_numeric(cell: object) -> bool:
    return any(_number(cell, mark) is not None for mark in ".,")


def _number(cell: object, decimal: str) -> float | None:
    """The cell's value if `decimal` is the decimal mark, NaN if it is blank, None if it is no number."""
    if is_blank(cell):
        return math.nan
    if isinstance(cell, numbers.Real):
        return float(cell) if math.isfinite(cell) else None
    text = str(cell)
    if not text.isascii():
        if any(unicodedata.category(character) == "No" for character in text):
            return None  # raised, lowered and circled digits, and fractions
        text = tidy(text).replace("−", "-").replace("–", "-")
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
