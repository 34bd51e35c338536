"""The rows of a CSV file, a workbook, a GIS attribute table or a data frame, before any is understood."""

import csv
import datetime as dt
import io
import numbers
import os
import re
import warnings
import zipfile
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from epifem.errors import EpifemError, suggest
from epifem.readers.names import match_names
from epifem.readers.text import existing_file, read_text

GIS_SUFFIXES = {".shp", ".dbf", ".gpkg", ".geojson", ".json", ".topojson", ".kml", ".kmz", ".zip", ".fgb"}
_WORKBOOK_SUFFIXES = {".xlsx", ".xlsm"}


@dataclass(frozen=True)
class Sheet:
    """One way to see a source as rows. Each row comes with the number under which its user sees it."""

    name: str
    rows: Iterator[tuple[int, list[Any]]]
    delimiter: str | None = None


def is_gis(source: Any) -> bool:
    """Whether `source` has geometries as well as attributes."""
    if isinstance(source, str | os.PathLike):
        return Path(source).suffix.lower() in GIS_SUFFIXES
    return hasattr(source, "geometry") and hasattr(source, "crs")


def sheets(source: Any, sheet: str | None, encoding: str | None, expect: Iterable[str]) -> list[Sheet]:
    """A workbook's sheets, or a text file split at each possible delimiter, or the one table of the rest."""
    if not isinstance(source, str | os.PathLike):
        return [frame_sheet(source, "the data frame")]
    path = existing_file(source)
    if path.suffix.lower() in _WORKBOOK_SUFFIXES:
        return _workbook_sheets(path, sheet)
    if path.suffix.lower() in (".xls", ".ods", ".numbers"):
        raise EpifemError(f"{path.name} is in a format that epifem does not read. Save it as .xlsx or .csv.")
    if is_gis(path):
        from epifem.readers.features import read_attributes

        return [frame_sheet(read_attributes(path, sheet, encoding)[0], path.name)]
    text = read_text(path, encoding, expect=expect)
    return [Sheet(path.name, _text_rows(text, mark, path.name), mark) for mark in ",;\t| "]


def frame_sheet(source: Any, name: str) -> Sheet:
    import pandas as pd

    if not isinstance(source, pd.DataFrame | dict):
        raise EpifemError(f"A table is a file name or a data frame, not {type(source).__name__}.")
    try:
        frame = pd.DataFrame(source)
    except ValueError as error:
        raise EpifemError(f"The dict is not a table ({error}). Give one list per column.") from None
    if any(level is not None and level not in frame.columns for level in frame.index.names):
        frame = frame.reset_index(allow_duplicates=True)
    values = frame.astype(object).where(frame.notna(), None).to_numpy().tolist()
    rows = enumerate([list(frame.columns), *values])
    return Sheet(name, ((number, [_cell(each) for each in row]) for number, row in rows))


def _text_rows(text: str, delimiter: str, name: str) -> Iterator[tuple[int, list[Any]]]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    line = 1
    try:
        for row in reader:
            # An open quote swallows the rest of the file, and with it rows that should count.
            if row and row[-1].endswith("\n") and text.endswith(row[-1]) and row[-1].count("\n") > 1:
                raise csv.Error("a quotation mark is never closed")
            yield line, [_cell(each) for each in row]
            line = reader.line_num + 1
    except csv.Error as error:
        raise EpifemError(f"{name}, row {line}: {error}. Correct the row.") from None


def _workbook_sheets(path: Path, wanted: str | None) -> list[Sheet]:
    import openpyxl

    try:
        with warnings.catch_warnings(action="ignore"):  # about styles and drawings, which do not matter here
            book = openpyxl.load_workbook(path, data_only=True)
    except (OSError, KeyError, ValueError, SyntaxError, zipfile.BadZipFile) as error:
        raise EpifemError(f"{path.name} is not a workbook ({error}). Save it again as .xlsx.") from None
    pages = [page for page in book.worksheets if page.sheet_state == "visible"]
    if wanted is not None:
        titles = [page.title for page in book.worksheets]
        (position,) = match_names([wanted], titles)
        if position < 0:
            raise EpifemError(f"{path.name} has no sheet {wanted!r}. {suggest(wanted, titles)}")
        pages = [book.worksheets[position]]
    return [Sheet(f"{path.name}, sheet {page.title!r}", _workbook_rows(page)) for page in pages]


def _workbook_rows(page: Any) -> Iterator[tuple[int, list[Any]]]:
    for number, row in enumerate(page.iter_rows(min_row=1, values_only=True), start=1):
        yield number, [_cell(each) for each in row]


def _cell(value: Any) -> Any:
    """Numbers and dates as they are, None for nothing, and the rest as trimmed text."""
    if value is None or isinstance(value, numbers.Real | dt.date):
        return value
    if hasattr(value, "geom_type"):
        return None
    text = str(value).strip().strip("\ufeff\u200b").strip()
    # ="012" is how exports keep a spreadsheet from dropping the zero.
    guarded = text.startswith("=") and re.fullmatch(r'="(.*)"', text)
    return (guarded[1] if guarded else text) or None
