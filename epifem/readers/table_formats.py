"""The rows of a CSV file, a workbook, a GIS attribute table or a data frame, before any is understood."""

import csv
import datetime as dt
import io
import numbers
import os
import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from epifem.errors import EpifemError, suggest
from epifem.readers.archives import contents, is_packed, unpacked
from epifem.readers.names import match_names
from epifem.readers.text import existing_file, read_text
from epifem.readers.workbooks import Formula, read_workbook

_MAP_SUFFIXES = {".shp", ".gpkg", ".geojson", ".topojson", ".kml", ".kmz", ".fgb", ".gdb", ".gdbtable"}
_GIS_SUFFIXES = {*_MAP_SUFFIXES, ".dbf", ".json"}
_WORKBOOK_SUFFIXES = {".xlsx", ".xlsm"}
_TABLE_SUFFIXES = {*_WORKBOOK_SUFFIXES, ".csv", ".tsv", ".tab", ".txt", ".dat", ".xls", ".ods", ""}


@dataclass(frozen=True)
class Sheet:
    """One way to see a source as rows. Each row comes with the number under which its user sees it."""

    name: str
    rows: Iterable[tuple[int, list[Any]]]
    delimiter: str | None = None
    merged: Mapping[tuple[int, int], int] = field(default_factory=dict)


class Span(str):
    """A pandas period or interval: its text, and the moments at which it starts and ends."""

    ends: tuple[dt.datetime, dt.datetime]


def is_gis(source: Any) -> bool:
    """Whether `source` has geometries as well as attributes."""
    if not isinstance(source, str | os.PathLike):
        return hasattr(source, "geometry") and hasattr(source, "crs")
    if not is_packed(Path(source)):
        return Path(source).suffix.lower() in _GIS_SUFFIXES
    held = {name.suffix.lower() for name in contents(existing_file(source))}
    return bool(held & _MAP_SUFFIXES or (held & _GIS_SUFFIXES and not held & _TABLE_SUFFIXES))


def sheets(source: Any, sheet: str | None, encoding: str | None, expect: Iterable[str]) -> list[Sheet]:
    """A workbook's sheets, or a text file split at each possible delimiter, or the one table of the rest.

    An archive gives those of every table in it, unless `sheet` names one of its files.
    """
    if not isinstance(source, str | os.PathLike):
        return [frame_sheet(source, "the data frame")]
    if is_gis(source):
        from epifem.readers.features import read_attributes

        return [frame_sheet(read_attributes(source, sheet, encoding)[0], Path(source).name)]
    path = existing_file(source)
    with unpacked(path, _TABLE_SUFFIXES, "table") as files:
        if sheet is not None and is_packed(path):
            if named := [each for each in files if 0 in match_names([each.name, each.stem], [sheet])]:
                files, sheet = named, None
            elif not (files := [each for each in files if each.suffix.lower() in _WORKBOOK_SUFFIXES]):
                hint = suggest(sheet, (name.name for name in contents(path)))
                raise EpifemError(f"{path.name} holds no table {sheet!r}. {hint}")
        # Beside a table, a text file is its description.
        files = [each for each in files if each.suffix.lower() not in ("", ".txt")] or files
        names = [each.name if each == path else f"{each.name} in {path.name}" for each in files]
        return [
            each
            for file, name in zip(files, names, strict=True)
            for each in _file_sheets(file, name, sheet, encoding, expect)
        ]


def _file_sheets(
    path: Path, name: str, sheet: str | None, encoding: str | None, expect: Iterable[str]
) -> list[Sheet]:
    if path.suffix.lower() in _WORKBOOK_SUFFIXES:
        return _workbook_sheets(path, name, sheet)
    if path.suffix.lower() in (".xls", ".ods", ".numbers"):
        raise EpifemError(f"{name} is in a format that epifem does not read. Save it as .xlsx or .csv.")
    text = read_text(path, encoding, expect=expect)
    # Eurostat joins a row's labels with commas, and its numbers with tabs: "sex,geo\TIME_PERIOD<tab>2020".
    if re.match(r"[\w,]+\\\w+ *\t", text):
        text = re.sub(r"\\\w+", "", text, count=1).replace(",", "\t")
    return [Sheet(name, _TextRows(text, mark, name), mark) for mark in ",;\t| "]


def frame_sheet(source: Any, name: str) -> Sheet:
    import pandas as pd

    if isinstance(source, pd.Series):
        source = source.to_frame()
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
    return Sheet(name, [(number, [_cell(each) for each in row]) for number, row in rows])


@dataclass(frozen=True)
class _TextRows:
    """Split only as far as they are read, since most delimiters are tried on the first rows alone."""

    text: str
    delimiter: str
    name: str

    def __iter__(self) -> Iterator[tuple[int, list[Any]]]:
        reader = csv.reader(io.StringIO(self.text), delimiter=self.delimiter, skipinitialspace=True)
        line = 1
        try:
            for row in reader:
                # An open quote swallows the rest of the file, and with it rows that should count.
                if row and row[-1].endswith("\n") and self.text.endswith(row[-1]) and row[-1].count("\n") > 1:
                    raise csv.Error("a quotation mark is never closed")
                yield line, [_cell(each) for each in row]
                line = reader.line_num + 1
        except csv.Error as error:
            raise EpifemError(f"{self.name}, row {line}: {error}. Correct the row.") from None


def _workbook_sheets(path: Path, name: str, wanted: str | None) -> list[Sheet]:
    every = read_workbook(path)
    pages = [page for page in every if page.visible]
    if wanted is not None:
        titles = [page.title for page in every]
        (position,) = match_names([wanted], titles)
        if position < 0:
            raise EpifemError(f"{name} has no sheet {wanted!r}. {suggest(wanted, titles)}")
        pages = [every[position]]
    return [
        Sheet(
            f"{name}, sheet {page.title!r}",
            [(number, [_cell(each) for each in row]) for number, row in enumerate(page.rows, start=1)],
            merged=page.merged,
        )
        for page in pages
    ]


def _span(value: Any) -> Span | None:
    if hasattr(value, "start_time"):
        ends = value.start_time, (value + 1).start_time
    elif isinstance(getattr(value, "left", None), dt.datetime):
        ends = value.left, value.right
    else:
        return None
    span = Span(value)
    span.ends = tuple(each.to_pydatetime().replace(tzinfo=None) for each in ends)
    return span


def _cell(value: Any) -> Any:
    """Numbers and dates as they are, None for nothing, and the rest as trimmed text."""
    if type(value) is not str:
        if value is None or isinstance(value, numbers.Real | dt.date | Formula):
            return value
        if hasattr(value, "geom_type"):
            return None
        if span := _span(value):
            return span
    text = str(value).strip().strip("\ufeff\u200b").strip()
    # ="012" is how exports keep a spreadsheet from dropping the zero.
    guarded = text.startswith("=") and re.fullmatch(r'="(.*)"', text)
    return (guarded[1] if guarded else text) or None
