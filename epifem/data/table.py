"""From the rows of a table to the domain's regions, and on to its nodes."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from epifem.checks import name_tuple
from epifem.errors import EpifemError, listing, plural, suggest, warn
from epifem.readers.accounts import account, amount
from epifem.readers.names import AMBIGUOUS, match_names, match_regions, match_split_keys
from epifem.readers.rows import TOTAL
from epifem.readers.table_values import is_numeric
from epifem.readers.tables import Rows, read_table
from epifem.readers.totals import Totals, find_totals

if TYPE_CHECKING:
    from epifem.data.spatial import Table
    from epifem.domain.domain import Domain


def key_columns(key: str | Sequence[str]) -> tuple[str, ...]:
    return name_tuple(key, "`key`") if isinstance(key, list | tuple) else (str(key),)


def key_texts(rows: Rows, key: str | Sequence[str]) -> list[str]:
    """Each row's key as messages show it."""
    return [", ".join(filter(None, parts)) for parts in zip(*map(rows.texts, key_columns(key)), strict=True)]


def regions_of_rows(rows: Rows, key: str | Sequence[str], domain: Domain) -> tuple[np.ndarray, list[str]]:
    """Each row's index into `domain.regions` (negative if it has none), and the labels that `key` holds."""
    if not domain.regions:
        raise EpifemError(
            f"{rows.name} is by region, but the domain has no regions. Make it with regions=<attribute name>."
        )
    columns = {rows.heading(each): rows.texts(each) for each in key_columns(key)}
    last = list(columns)[-1]
    if len(columns) == 1:
        found, labels = match_regions(columns[last], last, list(domain.regions), domain._region_codes)
    else:
        found, labels = match_split_keys(columns, list(domain.regions), domain._region_codes)
    if AMBIGUOUS in found:
        row = found.index(AMBIGUOUS)
        text = key_texts(rows, key)[row]
        rivals = [name for name, i in zip(domain.regions, match_names(labels, [text]), strict=True) if i == 0]
        raise EpifemError(
            f"{rows.cell(row, last)}: {text!r} fits several regions ({listing(rivals)}). Use a name or code "
            f"that only one has, or a second column that tells them apart, as in key=['province', {last!r}]."
        )
    return np.array(found), list(labels)


def telling_apart(rows: Rows, first: int, second: int, skip: Sequence[str]) -> str:
    """For a message on two rows that repeat each other: the columns of labels in which they differ."""
    left = {rows.position(each) for each in skip}
    cells = zip(rows.headings, rows.content[first], rows.content[second], strict=False)
    differing = [heading for k, (heading, a, b) in enumerate(cells) if a != b and heading and k not in left]
    return f" (they differ in {listing(differing, 4)})" if differing else ""


def spread_table(table: Table, domain: Domain) -> np.ndarray:
    amounts = _by_region(table, domain)
    region = domain.node_regions
    covered = region >= 0
    if table.kind == "value":
        if table.missing is None and not covered.all():
            raise EpifemError(
                "Part of the domain is in no region. Give the Table a value for it with `missing`."
            )
        return np.where(covered, amounts[region], table.missing or 0.0)

    shape = np.ones(len(region)) if table.proportional_to is None else domain.evaluate(table.proportional_to)
    if shape.min() < 0:
        raise EpifemError("A Table cannot be spread in proportion to something that is negative in places.")

    def integrals(values: np.ndarray) -> np.ndarray:
        return np.bincount(region[covered], (values * domain.weights)[covered], len(amounts))

    empty = integrals(shape) == 0
    if names := [name for name, wrong in zip(domain.regions, empty & (amounts > 0), strict=True) if wrong]:
        if (integrals(np.ones(len(region)))[amounts > 0] == 0).any():
            raise EpifemError(f"The mesh has no node for some of {listing(names)}. Use a finer mesh.")
        warn(f"`proportional_to` is zero throughout {listing(names)}, so the count is spread evenly there.")
    shape = np.where(empty[region], 1.0, shape)
    factors = np.divide(amounts, integrals(shape), out=np.zeros(len(amounts)), where=amounts > 0)
    return np.where(covered, shape * factors[region], 0.0)


def _by_region(table: Table, domain: Domain) -> np.ndarray:
    keys, column = key_columns(table.key), table.column
    rows = read_table(
        table.source,
        [*keys, column],
        where=table.where,
        sheet=table.sheet,
        encoding=table.encoding,
        expect=domain.regions,
    )
    if rows.merged:  # one region's cells may be two rows tall
        rows = rows.select(~np.all([rows.merged_down(each) for each in (*keys, column)], axis=0))
    regions, labels = regions_of_rows(rows, keys, domain)
    # A row with no number that names no region is a subheading or a footnote.
    strays = (regions < 0) & ~rows.blank(column)
    matched, found = rows.select(regions >= 0), regions[regions >= 0]
    read = matched.amounts if table.missing is None else matched.numbers
    values = read(column, table.kind, table.decimal, table.suppressed)
    matched.refuse((values < 0) & (table.kind == "count"), column, "is negative, which no count can be.")
    matched.note_fills(column, values, counts=table.kind == "count")
    nested = _nested(table, rows, regions >= 0, values)
    given = ~np.isnan(values)
    if partial := sorted(set(found[given]) & set(found[~given])):
        warn(
            f"{rows.name}: some rows of {listing(labels[k] for k in partial)} have no "
            "number, and add nothing."
        )
    matched, found, values = matched.select(given), found[given], values[given]
    absent = np.bincount(found, minlength=len(labels)) == 0
    if strays.any():
        free = [label for label, lacks in zip(labels, absent, strict=True) if lacks]
        total = values.sum() if len(found) else np.nan
        _account_for_strays(table, rows.select(strays), labels, free, total, nested)

    totals = find_totals(matched, values, found, [*keys, column]) if table.kind == "count" else None
    if table.repeats == "refuse" and len(set(found)) < len(found):
        row = next(row for row in range(len(found)) if found[row] in found[:row])
        first = list(found).index(found[row])
        noticed = totals or nested
        raise EpifemError(
            f"{matched.cell(row, keys[-1])}: {labels[found[row]]!r} is already in row {matched.lines[first]}"
            f"{telling_apart(matched, first, row, [*keys, column])}. "
            + (
                noticed.advice
                if noticed
                else "Choose the rows with `where`, or add them up with repeats='sum'."
            )
        )
    if totals:
        totals.complain()
    elif nested:
        nested.complain(regions >= 0)
    lacking = listing(name for name, lacks in zip(domain.regions, absent, strict=True) if lacks)
    if lacking and table.missing is None:
        raise EpifemError(
            f"{rows.name} has no row for {lacking}. Add the rows, or give their number as `missing`."
        )
    amounts = np.where(absent, table.missing or 0.0, np.bincount(found, values, len(labels)))
    account(
        rows.title("Table", column),
        f"{rows.tally(len(found))}; {np.sum(~absent):,} of {plural(len(labels), 'region')}",
        f"{table.missing:g} for {lacking}" if lacking else "",
        f"total {amount(amounts.sum())}, in counts per region"
        if table.kind == "count"
        else f"values from {amounts.min():.6g} to {amounts.max():.6g}, in the unit of the file",
    )
    return amounts


def _nested(table: Table, rows: Rows, matched: np.ndarray, values: np.ndarray) -> Totals | None:
    """Whether the whole table lists places at several levels, such as provinces and their districts."""
    if table.kind != "count":
        return None
    counts = np.zeros(len(rows))
    counts[matched] = values
    position = rows.position(table.column)
    others = ~matched & np.array([is_numeric(row[position]) for row in rows.content])
    try:
        counts[others] = rows.select(others).numbers(table.column, "count", table.decimal)
    except EpifemError:
        return None  # these rows are no regions, and are dealt with as such
    totals = find_totals(rows, counts, np.zeros(len(rows)), [*key_columns(table.key), table.column])
    return totals and Totals(totals.marked, False, totals.advice)


def _account_for_strays(
    table: Table, strays: Rows, labels: list[str], free: list[str], total: float, nested: Totals | None
) -> None:
    """Refuse or report the rows that are no region. `free` are the regions' labels that have no row."""
    keys = key_texts(strays, table.key)
    if table.unmatched == "skip" and not np.isnan(total):
        warn(f"{strays.name}: left out {len(strays)} row(s) that match no region: {listing(keys)}.")
    elif len(strays) == 1 and (TOTAL.search(keys[0]) or (not free and _is_total(table, strays, total))):
        warn(f"{strays.name}: left out row {strays.lines[0]}, which is the total of the others.")
    elif all(map(TOTAL.search, keys)) and not np.isnan(total):
        warn(f"{strays.name}: left out {len(strays)} rows of totals: {listing(keys)}.")
    else:
        raise EpifemError(
            f"{strays.cell(0, key_columns(table.key)[-1])}: {keys[0]!r} is not a region. "
            f"{suggest(keys[0], free or labels)} "
            + ("No row matches one." if np.isnan(total) else "To leave such rows out, give unmatched='skip'.")
            + (f" {nested.advice}" if nested and not free else "")
        )


def _is_total(table: Table, row: Rows, total: float) -> bool:
    """Whatever it is called, it is the sum."""
    for decimal in table.decimal or ".,":
        try:
            if np.isclose(row.numbers(table.column, table.kind, decimal)[0], total, rtol=1e-9):
                return True
        except EpifemError:
            continue
    return False
