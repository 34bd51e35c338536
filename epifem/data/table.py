"""From the rows of a table to the domain's regions, and on to its nodes."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from epifem.errors import EpifemError, listing, suggest, warn
from epifem.readers.names import AMBIGUOUS, match_regions
from epifem.readers.tables import Rows, read_table

if TYPE_CHECKING:
    from epifem.data.spatial import Table
    from epifem.domain.domain import Domain


def regions_of_rows(rows: Rows, key: str, domain: Domain) -> tuple[np.ndarray, list[str]]:
    """Each row's index into `domain.regions` (negative if it has none), and the labels that `key` holds."""
    if not domain.regions:
        raise EpifemError(
            f"{rows.name} is by region, but the domain has no regions. Make it with regions=<attribute name>."
        )
    keys = rows.texts(key)
    found, labels = match_regions(keys, rows.heading(key), list(domain.regions), domain._region_codes)
    if AMBIGUOUS in found:
        row = found.index(AMBIGUOUS)
        raise EpifemError(
            f"{rows.cell(row, key)}: {keys[row]!r} fits several regions. Use a name or code that only one "
            f"has. {suggest(keys[row], domain.regions)}"
        )
    return np.array(found), list(labels)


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
    rows = read_table(
        table.source,
        [table.key, table.column],
        where=table.where,
        sheet=table.sheet,
        encoding=table.encoding,
        expect=domain.regions,
    )
    regions, labels = regions_of_rows(rows, table.key, domain)
    # A row with no number that names no region is a subheading or a footnote.
    strays = (regions < 0) & np.array([bool(text) for text in rows.texts(table.column)])
    matched, found = rows.select(regions >= 0), regions[regions >= 0]
    if table.missing is None:
        values = matched.amounts(table.column, table.kind, table.decimal)
    else:
        given = ~np.isnan(matched.numbers(table.column, table.kind, table.decimal))
        matched, found = matched.select(given), found[given]
        values = matched.amounts(table.column, table.kind, table.decimal)
    absent = np.bincount(found, minlength=len(labels)) == 0
    if strays.any():
        free = [label for label, lacks in zip(labels, absent, strict=True) if lacks]
        _account_for_strays(table, rows.select(strays), labels, free, values.sum() if len(found) else np.nan)

    if table.repeats == "refuse" and len(set(found)) < len(found):
        row = next(row for row in range(len(found)) if found[row] in found[:row])
        raise EpifemError(
            f"{matched.cell(row, table.key)}: {labels[found[row]]!r} is already in row "
            f"{matched.lines[list(found).index(found[row])]}. Choose the rows with `where`, or add them up "
            "with repeats='sum'."
        )
    if absent.any() and table.missing is None:
        names = listing(name for name, lacks in zip(domain.regions, absent, strict=True) if lacks)
        raise EpifemError(
            f"{rows.name} has no row for {names}. Add the rows, or give their number as `missing`."
        )
    return np.where(absent, table.missing or 0.0, np.bincount(found, values, len(labels)))


def _account_for_strays(table: Table, strays: Rows, labels: list[str], free: list[str], total: float) -> None:
    """Refuse or report the rows that are no region. `free` are the regions' labels that have no row."""
    keys = strays.texts(table.key)
    if table.unmatched == "skip" and not np.isnan(total):
        warn(f"{strays.name}: left out {len(strays)} row(s) that match no region: {listing(keys)}.")
    elif len(strays) == 1 and _is_total(table, strays, total, complete=not free):
        warn(f"{strays.name}: left out row {strays.lines[0]}, which is the total of the others.")
    else:
        raise EpifemError(
            f"{strays.cell(0, table.key)}: {keys[0]!r} is not a region. {suggest(keys[0], free or labels)} "
            + ("No row matches one." if np.isnan(total) else "To leave such rows out, give unmatched='skip'.")
        )


def _is_total(table: Table, row: Rows, total: float, complete: bool) -> bool:
    if row.texts(table.key)[0].casefold().rstrip(":") in ("total", "totale", "totaal", "sum", "grand total"):
        return True
    # Whatever it is called, it is the sum; unless a region lacks its row and may be this one misspelt.
    for decimal in table.decimal or ".,":
        try:
            if complete and np.isclose(row.numbers(table.column, table.kind, decimal)[0], total, rtol=1e-9):
                return True
        except EpifemError:
            continue
    return False
