"""Square tables of numbers, with or without labels above and beside them."""

import os
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from epifem.errors import EpifemError
from epifem.readers import table_values
from epifem.readers.rows import TOTAL
from epifem.readers.table_formats import sheets


@dataclass(frozen=True)
class Cells:
    """The rectangular part of a table, before any of it is understood. `lines` number its rows."""

    name: str
    lines: Sequence[int]
    rows: Sequence[Sequence[Any]]
    delimiter: str | None = None

    @property
    def headings(self) -> list[str]:
        return [_text(cell) for cell in self.rows[0]]

    def numbers(self, top: int, left: int, decimal: str | None, blank: float | None = None) -> np.ndarray:
        """The amounts below the row `top` and right of the column `left`. Empty cells count as `blank`."""
        width = len(self.rows[-1]) - left

        def place(index: int) -> str:
            return f"{self.name}, row {self.lines[top + index // width]}, column {left + 1 + index % width}"

        flat = [cell for row in self.rows[top:] for cell in row[left:]]
        usual = "." if self.delimiter == "," else None
        values = table_values.parse_numbers(flat, place, "value", decimal, lambda: usual)
        values = values if blank is None else np.where(np.isnan(values), blank, values)
        for index in np.flatnonzero(~(np.isfinite(values) & (values >= 0)))[:1]:
            raise EpifemError(f"{place(index)} is empty or negative. Give a number, zero or more.")
        return values.reshape(-1, width)


@dataclass(frozen=True)
class Matrix:
    """A square matrix. A side's labels are None if the source gave none."""

    name: str
    values: np.ndarray
    row_labels: list[str] | None
    column_labels: list[str] | None


def read_cells(
    source: Any, sheet: str | None = None, encoding: str | None = None, expect: Iterable[str] = ()
) -> Cells:
    """A file, a data frame, an array or a list of rows, without titles, footnotes and empty columns."""
    if not (isinstance(source, str | os.PathLike | dict) or hasattr(source, "columns")):
        if np.ndim(array := np.array(source, object)) != 2 or not array.size:
            raise EpifemError("A matrix needs rows of equal length. Give a list of rows, or a file.")
        return Cells("The matrix", range(1, len(array) + 1), array.tolist())
    if hasattr(source, "columns") and len(source.index) == len(source.columns):
        rows = [[label, *row] for label, row in zip(source.index, source.to_numpy().tolist(), strict=True)]
        plain = list(source.columns) == list(source.index) == list(range(len(source)))
        if plain:
            return read_cells(source.to_numpy())
        if all(dtype.kind in "iuf" for dtype in source.dtypes):
            return Cells("The data frame", range(len(rows) + 1), [[None, *source.columns], *rows])
    found = [
        _rectangle(each.name, list(each.rows), each.delimiter)
        for each in sheets(source, sheet, encoding, expect)
    ]
    usable = [each for each in found if each.rows]
    if not usable:
        raise EpifemError(f"{found[0].name} holds no table. It needs rows of several numbers.")
    if len(names := {each.name for each in usable}) > 1:
        raise EpifemError(
            f"There is a table in {' and in '.join(sorted(names)[:2])}. Choose one with `sheet`."
        )
    # Split at a decimal comma, a row has more cells, but they are no numbers.
    return max(
        usable, key=lambda each: (sum(map(_is_number, each.rows[-1])) / len(each.rows[-1]), len(each.rows))
    )


def as_matrix(cells: Cells, decimal: str | None = None, blank: float | None = None) -> Matrix | None:
    """The square matrix in `cells`, or None if they have another shape, as a long table does."""
    if TOTAL.search(cells.headings[-1]) and TOTAL.search(_text(cells.rows[-1][0])):  # a pivot table's margins
        cells = replace(cells, rows=[row[:-1] for row in cells.rows[:-1]])
    height, width = len(cells.rows), len(cells.rows[0])
    if height == width:
        top = left = int(not _is_number(cells.rows[0][0]))
        if top and not any(map(_is_number, cells.rows[0])) and not _same_labels(cells):
            return None
    elif height == width + 1 and all(map(_is_number, cells.rows[-1])) and width > 3:
        top, left = 1, 0
    elif (
        height + 1 == width
        and _is_number(cells.rows[0][-1])
        and not any(_is_number(row[0]) for row in cells.rows)
    ):
        top, left = 0, 1
    else:
        return None
    return Matrix(
        cells.name,
        cells.numbers(top, left, decimal, blank),
        [_text(row[0]) for row in cells.rows[top:]] if left else None,
        cells.headings[left:] if top else None,
    )


def _same_labels(cells: Cells) -> bool:
    """Whether a square table with words above is a matrix: a long one has names in its second column."""
    beside = {_text(row[0]) for row in cells.rows[1:]}
    numeric = all(
        table_values.is_blank(cell) or _is_number(cell) for row in cells.rows[1:] for cell in row[1:]
    )
    return numeric and (len(cells.rows) > 3 or not cells.headings[0] or beside == set(cells.headings[1:]))


def _rectangle(name: str, rows: list[tuple[int, list[Any]]], delimiter: str | None) -> Cells:
    def extent(row: Sequence[Any]) -> int:
        return max((k + 1 for k, cell in enumerate(row) if cell is not None), default=0)

    def filled(row: Sequence[Any]) -> int:
        return sum(cell is not None for cell in row)

    width = max((extent(row) for _, row in rows if filled(row) > 1), default=0)
    if not width:
        return Cells(name, [], [])
    first = next(k for k, (_, row) in enumerate(rows) if filled(row) > 1 and extent(row) == width)
    if first and delimiter and filled(above := rows[first - 1][1]) == extent(above) == width - 1 > 1:
        first -= 1  # R leaves out the corner
        rows[first] = (rows[first][0], [None, *above])
    # A lone cell is a footnote, unless it labels a row that is left blank.
    rows = [
        (line, row)
        for line, row in rows[first:]
        if filled(row) > 1 or (filled(row) and row[extent(row) - 1] in rows[first][1])
    ]
    left = min(next(k for k, cell in enumerate(row) if cell is not None) for _, row in rows)
    padded = [[*row, *[None] * width][left:width] for _, row in rows]
    return Cells(name, [line for line, _ in rows], padded, delimiter)


def _is_number(cell: object) -> bool:
    try:
        float(str(cell).replace(",", "."))
    except ValueError:
        return False
    return True


def _text(cell: object) -> str:
    return "" if cell is None else str(cell)
