"""The rows under a table's header, whose columns are read as text, numbers or times."""

import itertools
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from epifem.errors import EpifemError, plural, suggest, warn
from epifem.readers import table_dates, table_values
from epifem.readers.fills import find_fills
from epifem.readers.names import AMBIGUOUS, UNKNOWN, match_names
from epifem.readers.workbooks import Formula

Column = str | tuple[str, ...]  # a heading, or several of which the first that is present counts

TOTAL = re.compile(r"\b(sub-?|sous-)?(total[es]?|totaux|totaal|gesamt|insgesamt|ensemble)\b|^sum:?$", re.I)


def find_column(column: Column, headings: Sequence[str]) -> int:
    found = match_names(column if isinstance(column, tuple) else [column], headings)
    return next((position for position in found if position != UNKNOWN), UNKNOWN)


@dataclass(frozen=True)
class Rows:
    """The rows under a table's header. Columns are found by heading, up to case, spaces and accents.

    `size` is the number of rows before any was left out, and `chosen_by` the filters since. In a `wide`
    table the last two columns stand for the file's dated headings and for the cells under them.
    """

    name: str
    headings: list[str]
    lines: list[int]
    content: list[list[Any]]
    delimiter: str | None
    merged: Mapping[tuple[int, int], int] = field(default_factory=dict)
    size: int = 0
    chosen_by: tuple[str, ...] = ()
    wide: bool = False

    def __len__(self) -> int:
        return len(self.lines)

    def heading(self, column: Column) -> str:
        """The column's heading as the file spells it."""
        return self.headings[self.position(column)]

    def position(self, column: Column) -> int:
        position = find_column(column, self.headings)
        label = " or ".join(map(repr, column)) if isinstance(column, tuple) else repr(column)
        if position == AMBIGUOUS:
            raise EpifemError(f"{self.name} has several columns called {label}. Rename all but one.")
        if position == UNKNOWN:
            hint = suggest(column[0] if isinstance(column, tuple) else column, filter(None, self.headings))
            raise EpifemError(f"{self.name} has no column {label}. {hint}")
        return position

    def cell(self, row: int, column: Column) -> str:
        """Where a cell is, for messages: "towns.csv, row 7, column 'people'"."""
        dated = self.wide and self.position(column) >= len(self.headings) - 2
        heading = str(self.content[row][-2]) if dated else self.heading(column)
        return f"{self.name}, row {self.lines[row]}, column {heading!r}"

    def title(self, kind: str, column: Column | None) -> str:
        """What an account of these rows is called: "Table: 'people' of census.csv, where year = 2020"."""
        what = "the rows" if column is None or self.wide else repr(self.heading(column))
        chosen = f", where {' and '.join(self.chosen_by)}" if self.chosen_by else ""
        return f"{kind}: {what} of {self.name}{chosen}"

    def tally(self, used: int) -> str:
        return f"{plural(used, 'cell' if self.wide else 'row')} used, {self.size - used:,} left out"

    def select(self, keep: Iterable[Any]) -> "Rows":
        """Only the rows for which `keep` is true."""
        rows = [row for row, kept in enumerate(keep) if kept]
        return replace(self, lines=[self.lines[i] for i in rows], content=[self.content[i] for i in rows])

    def without_notes(self) -> "Rows":
        """Without footnotes and subheadings: rows whose only cell holds words."""
        if sum(map(bool, self.headings)) == 1:  # every row has only one cell, and a note is a sentence
            return self.select(
                not re.search(r"[^\W\d]{3}[:,]? [^\W\d]{2}.* ", str(row[0])) for row in self.content
            )
        filled = ([each for each in row if each is not None] for row in self.content)
        return self.select(len(row) > 1 or not table_dates.is_words(row[0]) for row in filled)

    def without_totals(self, column: Column, by_others: bool = True) -> "Rows":
        """Without the rows that say "total" in `column`, or `by_others` of their cells where it is empty."""
        position = self.position(column)
        labels = (row if row[position] is None and by_others else [row[position]] for row in self.content)
        totals = np.array(
            [any(isinstance(each, str) and TOTAL.search(each) for each in row) for row in labels], bool
        )
        if totals.any():
            first = self.lines[int(totals.argmax())]
            warn(f"{self.name}: left out {plural(int(totals.sum()), 'row')} of totals, from row {first} on.")
        return self.select(~totals)

    def cells(self, column: Column) -> list[Any]:
        """A column as the file has it: text, numbers, dates, and None where it is empty."""
        position = self.position(column)
        cells = [row[position] for row in self.content]
        self.refuse(
            np.array([isinstance(each, Formula) for each in cells]),
            column,
            "is a formula whose result the workbook does not hold. Open it in a spreadsheet and save it.",
        )
        return cells

    def blank(self, column: Column) -> np.ndarray:
        """Which cells are empty or say "no value"."""
        position = self.position(column)
        return np.array([table_values.is_blank(row[position]) for row in self.content], bool)

    def merged_down(self, column: Column) -> np.ndarray:
        """Which cells only show the one above, with which they are merged."""
        position = self.position(column)
        return np.array([(line, position) in self.merged for line in self.lines], bool)

    def texts(self, column: Column) -> list[str]:
        """A column as text, "" where it is empty."""
        return ["" if each is None else str(each) for each in self.cells(column)]

    def numbers(
        self,
        column: Column,
        meaning: table_values.Meaning = "value",
        decimal: str | None = None,
        suppressed: float | None = None,
    ) -> np.ndarray:
        """A column as floats, NaN where it is blank. `meaning` helps to tell what 1,234 stands for.

        Counts that are withheld, such as "<5", become `suppressed`, or else NaN.
        """
        written = self.cells(column)
        if meaning == "count":
            self.refuse_merged(column)
        hidden = [row for row, cell in enumerate(written) if table_values.is_suppressed(cell)]
        cells = [table_values.unmarked(cell) for cell in written]
        marked = [row for row, cell in enumerate(cells) if cell is not written[row]]
        for row in hidden:
            cells[row] = suppressed
        values = table_values.parse_numbers(
            cells, lambda row: self.cell(row, column), meaning, decimal, self._usual_mark
        )
        if marked:
            warn(
                f"{self.cell(marked[0], column)}: {written[marked[0]]!r} was read as "
                f"{values[marked[0]]:.12g}. "
                f"Flags and footnote marks were ignored in {plural(len(marked), 'cell')}."
            )
        if hidden:
            taken = (
                f"{suppressed:g}" if suppressed is not None else "missing. `suppressed` gives them a number"
            )
            warn(
                f"{self.cell(hidden[0], column)}: {written[hidden[0]]!r} is a suppressed count. "
                f"{plural(len(hidden), 'such cell')} counted as {taken}."
            )
        return values

    def amounts(
        self,
        column: Column,
        meaning: table_values.Meaning,
        decimal: str | None = None,
        suppressed: float | None = None,
    ) -> np.ndarray:
        """As `numbers`, but blanks are refused, and so are negative counts."""
        if suppressed is None:
            self.refuse(
                np.array([table_values.is_suppressed(each) for each in self.cells(column)]),
                column,
                "is a suppressed count. Give the number to take for such cells, as in suppressed=2.",
            )
        values = self.numbers(column, meaning, decimal, suppressed)
        self.refuse(np.isnan(values), column, "has no number. Fill it in, or remove the row.")
        self.refuse((values < 0) & (meaning == "count"), column, "is negative, which no count can be.")
        return values

    def note_fills(self, column: Column, values: np.ndarray, counts: bool = False) -> None:
        """Warn of the column's `values` that look like a code for "no data", such as -999."""
        for fill, _ in find_fills(values[values >= 0] if counts else values):
            if counts and fill.item() < 9999:
                continue
            cells = values == fill
            warn(
                f"{self.cell(int(cells.argmax()), column)}: {fill:.10g} looks like a fill value, but was "
                f"taken as data in {plural(int(cells.sum()), 'cell')}. If it means 'no data', empty such "
                "cells or remove their rows."
            )

    def dates(self, column: Column, date_format: str | None = None) -> np.ndarray:
        """A column as datetime64[s], NaT where it is blank."""
        return table_dates.parse_dates(self.cells(column), lambda row: self.cell(row, column), date_format)

    def refuse(self, wrong: np.ndarray, column: Column, complaint: str) -> None:
        """Raise an error that names the first cell for which `wrong` is true, if there is one."""
        if np.any(wrong):
            raise EpifemError(f"{self.cell(int(np.argmax(wrong)), column)} {complaint}")

    def refuse_merged(self, column: Column) -> None:
        if self.merged:
            self.refuse(
                self.merged_down(column) & ~self.blank(column),
                column,
                "is merged with the cell above, so that rows share one count. Give each row its own.",
            )

    def _usual_mark(self) -> str | None:
        proved = table_values.decimal_mark(itertools.chain.from_iterable(self.content[:1000]))
        # Where decimals take a comma, spreadsheets separate cells with semicolons instead.
        return proved or ("." if self.delimiter == "," else None)
