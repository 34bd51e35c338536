"""Tables as people save them: find the header, pick the columns, and name the cell when one is wrong."""

import itertools
import os
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, TypeAlias, Union

import numpy as np

from epifem.errors import EpifemError, listing, plural, suggest, warn
from epifem.readers.names import UNKNOWN, spellings
from epifem.readers.periods import names_a_time
from epifem.readers.rows import Column, Rows, find_column
from epifem.readers.table_formats import Sheet, sheets
from epifem.readers.tiers import SUB_HEADING, read_tiers

if TYPE_CHECKING:
    import pandas as pd

__all__ = ["DATED", "UNDER", "Column", "Rows", "Source", "read_table"]

Source: TypeAlias = Union[str, os.PathLike[str], "pd.DataFrame", Mapping[str, Iterable[object]]]

# What to call the two columns of `across`, where a user has said that the dates are the headings.
DATED, UNDER = "dated heading", "number under it"

_TITLE_ROWS = 100
_UNITS = re.compile(r"-+|[(\[]\D.*[)\]]")
_HXL_TAG = re.compile(r"#[A-Za-z]\w*(\s*\+\s*\w+)*")


def read_table(
    source: Any,
    columns: Sequence[Column],
    *,
    where: Mapping[str, Any] | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    expect: Iterable[str] = (),
    across: tuple[str, str] | None = None,
) -> Rows:
    """Read a CSV or xlsx file, a GIS file's attributes or a data frame that has the given columns.

    The header is the first row that names them all, which settles the delimiter, the sheet and the
    title rows at once. `where` ({column: value or list}) keeps some of the rows. `expect` lists names
    that the table is likely to hold; they identify its code page.

    `across` names two of the columns, of times and of numbers. A table that has dates for headings
    in their place is turned into one with a row for each date.
    """
    if not isinstance(where, Mapping | None):
        raise EpifemError(f'`where` is {where!r}. Give columns and values, as in {{"year": 2020}}.')
    where = dict(where or {})
    choice = where.pop(SUB_HEADING, None) if across else None
    wanted = [*columns, *where]
    words = [*expect, *(each for each in wanted if isinstance(each, str))]
    candidates = sheets(source, sheet, encoding, words)
    headers = [_header(each, wanted) for each in candidates]
    score, line, header = max(headers, key=lambda found: found[0])
    wide = False
    lacking = [each for each in across or () if find_column(each, _headings(header)) == UNKNOWN]
    if (
        across and across[0] in lacking and score[0] < len(wanted) and (across[1] in lacking or score[1] < 2)
    ):  # one cell is a title
        others = [each for each in wanted if each not in across]
        dated = [_header(each, others, dated=True, sure=across[0] == DATED) for each in candidates]
        if wide := any(found[2] for found in dated):
            headers, wanted = dated, others
            score, line, header = max(headers, key=lambda found: found[0])
    chosen = candidates[headers.index((score, line, header))]
    if not header:
        raise EpifemError(f"{chosen.name} is empty. It needs a row of headings and rows of data.")
    headings = _headings(header)
    if tiers := read_tiers(chosen, line):
        line, headings = tiers.line, tiers.headings(wanted)
        header = tiers.dates(choice) if wide else header
    if choice is not None and not (tiers and wide):
        where[SUB_HEADING] = choice  # a column like any other
    rows = Rows(chosen.name, headings, [], [], chosen.delimiter, chosen.merged)
    if across and across[0] == DATED and not wide:
        raise EpifemError(f"{chosen.name} has no dates for headings. Name its column of times.")
    for column in wanted:
        _note_percent(rows.name, column, rows.heading(column))
    for each, (other, _, found) in zip(candidates, headers, strict=True):
        if found and other[0] == score[0] and each.name != chosen.name:
            raise EpifemError(
                f"Both {chosen.name} and {each.name} have these columns. Choose one with `sheet`."
            )
    rows = _with_body(rows, chosen, line)
    for column, values in where.items():
        several = isinstance(values, Iterable) and not isinstance(values, str)
        rows = _filtered(rows, column, list(values) if several else [values])
    return _lengthened(rows, header, *across) if across and wide else rows


def _note_percent(source: str, asked: object, found: str) -> None:
    if not isinstance(asked, tuple) and ("%" in str(asked)) != ("%" in found):
        warn(f"{source}: {found!r} was taken for {str(asked)!r}, though only one of them is a percentage.")


def _headings(row: list[Any]) -> list[str]:
    return ["" if each is None else str(each) for each in row]


def _header(
    sheet: Sheet, wanted: Sequence[Column], dated: bool = False, sure: bool = False
) -> tuple[tuple[int, int], int, list[Any]]:
    """The likeliest header, scored by the wanted columns that it has and then by its width, with its line."""
    best: tuple[tuple[int, int], int, list[Any]] = ((0, 0), 0, [])
    for line, row in itertools.islice(sheet.rows, _TITLE_ROWS):
        headings = _headings(row)
        found = sum(find_column(column, headings) != UNKNOWN for column in wanted)
        # Split at spaces, a title such as "population by region" would pass for a header.
        if sheet.delimiter == " " and (found < len(wanted) or set(",;\t|") & set("".join(headings))):
            continue
        width = 0 if sheet.delimiter == " " else sum(map(bool, headings))
        if dated and (dates := sum(map(names_a_time, row))) < max(2, min(width / 3, 5)):
            if width > 2 and found == len(wanted) and not dates and not sure:
                break  # the header of an ordinary table, in whose rows dates are no headings
            continue
        if (found, width) > best[0] or (found == len(wanted) and any(headings)):
            best = ((found, width), line, row)
        if found == len(wanted) and any(headings):
            break
    if best[0][0] < len(wanted) and not dated:  # the names may be spread over the rows of a tall header
        for line, row in itertools.islice(sheet.rows, best[1] + 1):
            tiers = read_tiers(sheet, line) if line >= best[1] - 2 else None
            if tiers and (found := sum(bool(tiers.under(column)) for column in wanted)) > best[0][0]:
                best = ((found, len(row)), line, row)
    return best


def _with_body(rows: Rows, sheet: Sheet, header: int) -> Rows:
    width = len(rows.headings)
    named = max(position for position, heading in enumerate(rows.headings) if heading) + 1
    tall = {line for (line, _), top in sheet.merged.items() if top <= header}  # the header's lower rows
    lines: list[int] = []
    content = []
    for line, row in sheet.rows:
        filled = [each for each in row if each is not None]
        if line <= header or line in tall or not filled or filled == list(filter(None, rows.headings)):
            continue
        if sheet.delimiter and str(row[0]).startswith(("# ", "```")):
            continue
        if not lines and any(
            all(form.fullmatch(str(each)) for each in filled) for form in (_UNITS, _HXL_TAG)
        ):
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
    return replace(rows, lines=lines, content=content, size=len(lines))


def _filtered(rows: Rows, column: str, values: list[Any]) -> Rows:
    texts = [text.removesuffix(" 00:00:00") for text in rows.texts(column)]  # a workbook's dates have a time
    distinct = dict.fromkeys(texts)
    kept: set[str] = set()
    resembling: list[str] = []
    for value in values:
        blank_wanted = value is None or value == ""
        same, others = spellings("" if blank_wanted else str(value).removesuffix(" 00:00:00"), distinct)
        if blank_wanted and "" in distinct:
            same = [""]
        if not same:
            hint = suggest(value, distinct)
            raise EpifemError(f"No row of {rows.name} has {str(value)!r} in the column {column!r}. {hint}")
        if len(same) > 1:
            warn(f"{rows.name}: {listing(same)} in the column {column!r} were all taken for {str(value)!r}.")
        _note_percent(rows.name, value, same[0])
        kept.update(same)
        resembling += others
    if resembling := [text for text in resembling if text not in kept]:
        warn(
            f"{rows.name}: left out the rows with {listing(resembling)} in the column {column!r}. If they "
            "belong, list that spelling in `where` too."
        )
    keep = np.array([text in kept for text in texts])
    # A label that is written once for a block of rows leaves the others blank.
    below = np.r_[False, keep[:-1]] & ~keep & np.array([not text for text in texts])
    if (blank := rows.select(below).without_notes()).lines:
        warn(
            f"{blank.cell(0, column)} is empty, so `where` left it out, with "
            f"{plural(texts.count('') - 1, 'other')} "
            "like it. If such rows belong with the one above, fill in the column."
        )
    return replace(rows.select(keep), chosen_by=(*rows.chosen_by, f"{column} = {listing(values, 3, str)}"))


def _lengthened(rows: Rows, header: list[Any], time: str, number: str) -> Rows:
    dated = [position for position, heading in enumerate(header) if names_a_time(heading)]
    others = [position for position in range(len(header)) if position not in dated]
    for position in dated:
        rows.refuse_merged(rows.headings[position])
    rows = rows.without_notes()
    # R puts an X before a heading that starts with a digit.
    times = [header[k][1:] if re.match(r"X\d", rows.headings[k]) else header[k] for k in dated]
    warn(
        f"{rows.name} has a column for each time, from {rows.headings[dated[0]]!r} to "
        f"{rows.headings[dated[-1]]!r}, and these {len(dated):,} were read."
    )
    return replace(
        rows,
        headings=[*(rows.headings[k] for k in others), time, number],
        lines=[line for line in rows.lines for _ in dated],
        content=[
            [*(row[k] for k in others), moment, row[position]]
            for row in rows.content
            for moment, position in zip(times, dated, strict=True)
        ],
        merged={},
        size=rows.size * len(dated),
        wide=True,
    )
