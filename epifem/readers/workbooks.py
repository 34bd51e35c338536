"""The cells of an xlsx workbook as its user sees them."""

import io
import re
import warnings
import zipfile
import zlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from epifem.errors import EpifemError

_RAISED = str.maketrans("0123456789(),", "⁰¹²³⁴⁵⁶⁷⁸⁹⁽⁾˒")
# R's openxlsx links every sheet to drawings that it does not write, and no number is kept in one.
_DECORATION = re.compile(
    rb'<Relationship\b[^>]*Type="[^"]*/(?:drawing|vmlDrawing|comments|pivotTable)"[^>]*/>'
)


class Formula(str):
    """A formula whose result the workbook does not hold, because no spreadsheet has worked it out."""


@dataclass(frozen=True)
class Page:
    """`merged` maps each (row number, column position) that shows a cell from above to that cell's row."""

    title: str
    visible: bool
    rows: list[list[Any]]
    merged: dict[tuple[int, int], int]


def read_workbook(path: Path) -> list[Page]:
    import openpyxl

    try:
        plain, has_formulas, never_worked_out = _without_decoration(path)
        with warnings.catch_warnings(action="ignore"):  # about styles, which do not matter here
            book = openpyxl.load_workbook(plain, data_only=True, rich_text=True)
            written = openpyxl.load_workbook(plain) if has_formulas else None
    except (
        OSError,
        LookupError,
        ValueError,
        TypeError,
        SyntaxError,
        zipfile.BadZipFile,
        zlib.error,
    ) as error:
        raise EpifemError(f"{path.name} is not a workbook ({error}). Save it again as .xlsx.") from None
    if written is not None:
        _mark_formulas(book, written, never_worked_out)
    return [_page(sheet) for sheet in book.worksheets]


def _without_decoration(path: Path) -> tuple[io.BytesIO, bool, bool]:
    plain, has_formulas, never_worked_out = io.BytesIO(), False, False
    with zipfile.ZipFile(path) as source, zipfile.ZipFile(plain, "w") as target:
        for name in dict.fromkeys(source.namelist()):
            part = source.read(name)
            has_formulas |= "worksheets/" in name and bool(re.search(rb"<(\w+:)?f[ >]", part))
            never_worked_out |= name.endswith("workbook.xml") and b'fullCalcOnLoad="1"' in part
            target.writestr(name, _DECORATION.sub(b"", part) if name.endswith(".rels") else part)
    return plain, has_formulas, never_worked_out


def _mark_formulas(book: Any, written: Any, never_worked_out: bool) -> None:
    pairs = [
        (book[sheet.title][cell.coordinate], cell.value)
        for sheet in written.worksheets
        for row in sheet.iter_rows()
        for cell in row
        if cell.data_type == "f"
    ]
    # XlsxWriter stores 0 as the result of every formula.
    placeholders = never_worked_out and not any(cell.value for cell, _ in pairs)
    for cell, formula in pairs:
        if cell.data_type == "n" and (cell.value is None or placeholders):
            cell._value = Formula(getattr(formula, "text", formula))


def _page(sheet: Any) -> Page:
    rows = [[_shown(each) for each in row] for row in sheet.iter_rows(min_row=1, min_col=1, values_only=True)]
    merged = {}
    # Only downwards: a cell that is merged across is a title, and belongs to no column but its first.
    for block in sheet.merged_cells.ranges:
        for number in range(block.min_row + 1, min(block.max_row, len(rows)) + 1):
            rows[number - 1][block.min_col - 1] = rows[block.min_row - 1][block.min_col - 1]
            merged[number, block.min_col - 1] = block.min_row
    return Page(sheet.title, sheet.sheet_state == "visible", rows, merged)


def _shown(value: Any) -> Any:
    """Text in several fonts as one, in which raised digits stay raised."""
    if not isinstance(value, list):
        return value
    return "".join(
        str(run).translate(_RAISED)
        if getattr(getattr(run, "font", None), "vertAlign", None) == "superscript"
        else str(run)
        for run in value
    )
