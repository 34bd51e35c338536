"""Headers of several rows, in which one heading stands over the sub-headings of several columns."""

import itertools
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from epifem.errors import EpifemError, listing, warn
from epifem.readers.names import UNKNOWN, spellings
from epifem.readers.periods import names_a_time
from epifem.readers.rows import Column, find_column
from epifem.readers.table_formats import Sheet
from epifem.readers.table_values import is_blank, is_numeric, is_suppressed, unmarked
from epifem.readers.totals import names_the_whole

SUB_HEADING = "sub-heading"  # the key in `where` that chooses among the columns under each date

_ROWS_SEEN = 30
_NUMBER = re.compile(r"\(?(n|no\.?|#|number|nombre|count|estimate|value|mean)\)?", re.I)
_DERIVED = re.compile(r"[%‰]|\b(per ?cent\w*|pct|rate|share|ci|se|sd|error|flag|notes?)\b", re.I)


@dataclass(frozen=True)
class Tiers:
    """For each column its heading and sub-headings, and whether it holds numbers. `line` is the last row."""

    name: str
    paths: list[tuple[Any, ...]]
    numeric: list[bool]
    line: int

    @property
    def joined(self) -> list[str]:
        return [_joined(path) for path in self.paths]

    def under(self, column: Column) -> list[int]:
        """The columns that a name may mean: a heading with its sub-headings, a heading, or a sub-heading."""
        for part in (slice(None), slice(2), slice(1), slice(-1, None)):
            names = [_joined(path[part]) for path in self.paths]
            distinct = list(dict.fromkeys(names))
            if (found := find_column(column, distinct)) >= 0:
                return [k for k, name in enumerate(names) if name == distinct[found]]
        return []

    def headings(self, wanted: Sequence[Column]) -> list[str]:
        """One row of headings, in which each wanted name is that of the column that it means."""
        joined, headings = self.joined, self.joined
        for column in wanted:
            if find_column(column, joined) != UNKNOWN or not (group := self.under(column)):
                continue
            name, options = column if isinstance(column, str) else column[0], [joined[k] for k in group]
            if (chosen := self._whole(group)) is None:
                raise EpifemError(
                    f"{self.name}: {name!r} is a heading of several columns, {listing(options)}. Name one of "
                    f"them, as in {options[-1]!r}, or add a column that holds their sum."
                )
            if len(group) > 1:
                warn(
                    f"{self.name}: of the columns {listing(options)}, {name!r} was taken to be "
                    f"{joined[chosen]!r}."
                )
            headings[chosen] = name
        return headings

    def dates(self, choice: object) -> list[Any]:
        """For each column its time, or None if it has none or is not the sub-heading of one's `choice`."""
        times: list[Any] = [None] * len(self.paths)
        subs = [_joined(path[1:]) for path in self.paths]
        dated = [k for k, path in enumerate(self.paths) if path and names_a_time(path[0])]
        # Years over their weeks or months.
        if finer := [k for k in dated if names_a_time(subs[k]) and names_a_time(_joined(self.paths[k]))]:
            return [name if k in finer else None for k, name in enumerate(self.joined)]
        options = list(dict.fromkeys(subs[k] for k in dated))
        if choice is None:
            groups = itertools.groupby(dated, lambda k: self.paths[k][0])
            chosen = [self._whole(list(group)) for _, group in groups]
        else:
            asked = choice if isinstance(choice, list | tuple | set) else [choice]
            kept = [spellings(each, options)[0] for each in asked]
            chosen = [k for k in dated if any(subs[k] in each for each in kept)] if all(kept) else [None]
        if None in chosen:
            raise EpifemError(
                f"{self.name} has several columns under each time: {listing(options)}. Choose one, as in "
                f"where={{{SUB_HEADING!r}: {options[0]!r}}}, or list several there and give repeats='sum'."
            )
        for k in dated:
            times[k] = self.paths[k][0] if k in chosen else None
        if choice is None and len(options) > 1:
            taken = listing(dict.fromkeys(subs[k] for k in dated if k in chosen))
            warn(f"{self.name}: of the columns {listing(options)} under each time, {taken} was read.")
        return times

    def _whole(self, group: list[int]) -> int | None:
        """The column that the heading alone can mean: the total, or the number beside its percentage."""
        if (sum(self.numeric[k] for k in group) < 2 and not self.numeric[group[-1]]) or len(group) == 1:
            return group[0]
        if len({self.paths[k][0] for k in group}) > 1:
            return None
        subs = {k: [str(each) for each in self.paths[k][1:]] for k in group}
        plain = [k for k in group if not _DERIVED.search(" ".join(subs[k]))]
        whole = [
            k for k in plain if all(names_the_whole(each) or _NUMBER.fullmatch(each) for each in subs[k])
        ]
        return next((each[0] for each in (plain, whole) if len(each) == 1), None)


def _joined(path: Sequence[Any]) -> str:
    return " ".join(map(str, path))


def _is_number(cell: object) -> bool:
    return not is_blank(cell) and is_numeric(unmarked(cell))


def read_tiers(sheet: Sheet, line: int) -> Tiers | None:
    """The header that starts in `line`, if it has sub-headings.

    A heading reaches over the empty cells to its right, which is all that a CSV file keeps of merged ones.
    """
    rows = list(itertools.islice(itertools.dropwhile(lambda row: row[0] < line, sheet.rows), _ROWS_SEEN))
    width = max((len(row) for _, row in rows), default=0)
    cells = [[*row, *[None] * (width - len(row))] for _, row in rows]
    if not cells or sheet.delimiter == " ":
        return None
    # pandas names the columns that have no heading.
    paths = [() if each is None or re.fullmatch(r"Unnamed: \d+", str(each)) else (each,) for each in cells[0]]
    tiers = None
    for depth in range(1, min(4, len(rows) - 1)):
        if all(paths):
            break
        number = rows[depth][0]
        subs = [None if (number, k) in sheet.merged else each for k, each in enumerate(cells[depth])]
        numeric = [
            any(_is_number(row[k]) or is_suppressed(row[k]) for row in cells[depth + 1 :])
            for k in range(width)
        ]
        heads = list(itertools.accumulate((k if paths[k] else -1 for k in range(width)), max))
        groups = [
            [k for k in range(width) if heads[k] == head and subs[k] is not None]
            for head in sorted(set(heads))
        ]
        spans = [
            each for each in groups if len(each) > 1 and paths[each[0]] and sum(numeric[k] for k in each) > 1
        ]
        if not spans or not _are_headings(subs, spans, [k for k in range(width) if paths[k]]):
            break
        paths = [
            paths[k] if sub is None else (*(paths[heads[k]] if heads[k] >= 0 else ()), sub)
            for k, sub in enumerate(subs)
        ]
        tiers = Tiers(sheet.name, paths, numeric, number)
    return tiers


def _are_headings(row: list[Any], spans: list[list[int]], headed: list[int]) -> bool:
    """Words over numbers are. So are years and ages, in a row that is empty under every other heading."""
    if not any(_is_number(each) for each in row) and not all(
        is_blank(row[k]) or is_suppressed(row[k]) for span in spans for k in span
    ):
        return True
    others = set(headed).difference(*spans)
    return all(row[k] is None for k in others) and all(
        not _is_number(row[span[0]]) or names_a_time(row[span[0]]) or str(row[span[0]]) in ("0", "1")
        for span in spans
    )
