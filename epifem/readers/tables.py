"""Tables as people save them: find the header, pick the columns, and name the cell when one is wrong."""

import itertools
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from epifem.errors import EpifemError, suggest
from epifem.readers import table_values
from epifem.readers.names import AMBIGUOUS, UNKNOWN, match_names
from epifem.readers.table_formats import Sheet, sheets

Column = str | tuple[str, ...]  # a heading, or several of which the first that is present counts

_TITLE_ROWS = 100


@dataclass(frozen=True)
class Rows:
    """The rows under a table's header. Columns are found by heading, up to case, spaces and accents."""

    name: str
    headings: list[str]
    lines: list[int]
    content: list[list[Any]]
    delimiter: str | None

    def __len__(self) -> int:
        return len(self.lines)

    def heading(self, column: Column) -> str:
        """The column's heading as the file spells it."""
        return self.headings[self._position(column)]

    def cell(self, row: int, column: Column) -> str:
        """Where a cell is, for messages: "towns.csv, row 7, column 'people'"."""
        return f"{self.name}, row {self.lines[row]}, column {self.heading(column)!r}"

    def select(self, keep: Iterable[Any]) -> "Rows":
        """Only the rows for which `keep` is true."""
        rows = [row for row, kept in enumerate(keep) if kept]
        return replace(self, lines=[self.lines[i] for i in rows], content=[self.content[i] for i in rows])

    def without_notes(self) -> "Rows":
        """Without footnotes and subheadings: rows whose only cell holds words."""
        filled = ([each for each in row if each is not None] for row in self.content)
        return self.select(len(row) > 1 or not table_values.is_words(row[0]) for row in filled)

    def texts(self, column: Column) -> list[str]:
        """A column as text, "" where it is empty."""
        return ["" if each is None else str(each) for each in self._cells(column)]

    def numbers(
        self, column: Column, meaning: table_values.Meaning = "value", decimal: str | None = None
    ) -> np.ndarray:
        """A column as floats, NaN where it is blank. `meaning` helps to tell what 1,234 stands for."""
        return table_values.parse_numbers(
            self._cells(column), lambda row: self.cell(row, column), meaning, decimal, self._usual_mark
        )

    def amounts(
        self, column: Column, meaning: table_values.Meaning, decimal: str | None = None
    ) -> np.ndarray:
        """As `numbers`, but blanks are refused, and so are negative counts."""
        values = self.numbers(column, meaning, decimal)
        self.refuse(np.isnan(values), column, "has no number. Fill it in, or remove the row.")
        self.refuse((values < 0) & (meaning == "count"), column, "is negative, which no count can be.")
        return values

    def dates(self, column: Column, date_format: str | None = None) -> np.ndarray:
        """A column as datetime64[s], NaT where it is blank."""
        return table_values.parse_dates(self._cells(column), lambda row: self.cell(row, column), date_format)

    def times(self, column: Column, date_format: str | None = None, decimal: str | None = None) -> np.ndarray:
        """A column of dates as datetime64[s], or of model times as floats. Blanks are refused."""
        self.refuse(
            np.array([table_values.is_blank(each) for each in self._cells(column)]),
            column,
            "has no time. Fill it in.",
        )
        if date_format or any(map(table_values.looks_like_date, self._cells(column))):
            return self.dates(column, date_format)
        times = self.numbers(column, "value", decimal)
        if len(times) and 30_000 < times.min() <= times.max() < 60_000:
            return self.dates(column)  # a spreadsheet's day numbers, which are refused with advice
        return times

    def refuse(self, wrong: np.ndarray, column: Column, complaint: str) -> None:
        """Raise an error that names the first cell for which `wrong` is true, if there is one."""
        if np.any(wrong):
            raise EpifemError(f"{self.cell(int(np.argmax(wrong)), column)} {complaint}")

    def _position(self, column: Column) -> int:
        position = _find(column, self.headings)
        if position == AMBIGUOUS:
            raise EpifemError(f"{self.name} has several columns called {_label(column)}. Rename all but one.")
        if position == UNKNOWN:
            hint = suggest(column if isinstance(column, str) else column[0], filter(None, self.headings))
            raise EpifemError(f"{self.name} has no column {_label(column)}. {hint}")
        return position

    def _cells(self, column: Column) -> list[Any]:
        position = self._position(column)
        return [row[position] for row in self.content]

    def _usual_mark(self) -> str | None:
        proved = table_values.decimal_mark(itertools.chain.from_iterable(self.content[:1000]))
        # Where decimals take a comma, spreadsheets separate cells with semicolons instead.
        return proved or ("." if self.delimiter == "," else None)


def read_table(
    source: Any,
    columns: Sequence[Column],
    *,
    where: Mapping[str, Any] | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    expect: Iterable[str] = (),
) -> Rows:
    """Read a CSV or xlsx file, a GIS file's attributes or a data frame that has the given columns.

    The header is the first row that names them all, which settles the delimiter, the sheet and the
    title rows at once. `where` ({column: value or list}) keeps some of the rows. `expect` lists names
    that the table is likely to hold; they identify its code page.
    """
    wanted = [*columns, *(where or {})]
    words = [*expect, *(each for each in wanted if isinstance(each, str))]
    candidates = [_header(each, wanted) for each in sheets(source, sheet, encoding, words)]
    score, chosen, header = max(candidates, key=lambda candidate: candidate[0])
    if not header:
        raise EpifemError(f"{chosen.name} is empty. It needs a row of headings and rows of data.")
    rows = Rows(chosen.name, header, [], [], chosen.delimiter)
    for column in wanted:
        rows.heading(column)
    rivals = [each.name for other, each, _ in candidates if other[0] == score[0] and each.name != chosen.name]
    if rivals:
        raise EpifemError(f"Both {chosen.name} and {rivals[0]} have these columns. Choose one with `sheet`.")
    rows = _with_body(rows, chosen)
    for column, values in (where or {}).items():
        rows = _filtered(rows, column, values if isinstance(values, list | tuple | set) else [values])
    return rows


def _label(column: Column) -> str:
    return repr(column) if isinstance(column, str) else " or ".join(map(repr, column))


def _find(column: Column, headings: Sequence[str]) -> int:
    found = match_names(column if isinstance(column, tuple) else [column], headings)
    return next((position for position in found if position != UNKNOWN), UNKNOWN)


def _header(sheet: Sheet, wanted: Sequence[Column]) -> tuple[tuple[int, int], Sheet, list[str]]:
    """The likeliest header, scored by the wanted columns that it has and then by its width."""
    best: tuple[tuple[int, int], Sheet, list[str]] = ((0, 0), sheet, [])
    for _, row in itertools.islice(sheet.rows, _TITLE_ROWS):
        headings = ["" if each is None else str(each) for each in row]
        found = sum(_find(column, headings) != UNKNOWN for column in wanted)
        # Split at spaces, a title such as "population by region" would pass for a header.
        if sheet.delimiter == " " and (found < len(wanted) or set(",;\t|") & set("".join(headings))):
            continue
        width = 0 if sheet.delimiter == " " else sum(map(bool, headings))
        if (found, width) > best[0]:
            best = ((found, width), sheet, headings)
        if found == len(wanted):
            break
    return best


def _with_body(rows: Rows, sheet: Sheet) -> Rows:
    width = len(rows.headings)
    named = max(position for position, heading in enumerate(rows.headings) if heading) + 1
    lines: list[int] = []
    content = []
    for line, row in sheet.rows:
        filled = [each for each in row if each is not None]
        is_comment = sheet.delimiter and str(row[0] if row else "").startswith(("# ", "```"))
        is_units = not lines and all(re.fullmatch(r"-+|[(\[]\D.*[)\]]", str(each)) for each in filled)
        if not filled or is_comment or is_units or filled == list(filter(None, rows.headings)):
            continue
        if sheet.delimiter and any(each is not None for each in row[named:]):
            raise EpifemError(
                f"{rows.name}, row {line} has more cells than there are headings. Put quotation marks "
                f"round any name or number that contains {sheet.delimiter!r}, or add the missing heading."
            )
        lines.append(line)
        content.append([*row, *[None] * (width - len(row))])
    if not lines:
        raise EpifemError(f"{rows.name} has no rows under its headings.")
    return replace(rows, lines=lines, content=content)


def _filtered(rows: Rows, column: str, values: Iterable[Any]) -> Rows:
    texts = [text.removesuffix(" 00:00:00") for text in rows.texts(column)]  # a workbook's dates have a time
    keep = np.zeros(len(rows), bool)
    for value in values:
        found = np.array(match_names(texts, [value])) == 0
        if not found.any():
            hint = suggest(value, dict.fromkeys(texts))
            raise EpifemError(f"No row of {rows.name} has {str(value)!r} in the column {column!r}. {hint}")
        keep |= found
    return rows.select(keep)
