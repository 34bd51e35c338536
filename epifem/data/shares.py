"""The share of each stratum in the population, from a list, a dict or a table by region."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from epifem.checks import is_number
from epifem.data.age_bands import lower_limits, members
from epifem.data.spatial import Table
from epifem.errors import EpifemError, listing
from epifem.readers.matrices import read_cells
from epifem.readers.names import match_names


def shares_by_stratum(shares: Any, labels: Sequence[str]) -> list[Any] | Mapping[Any, Any]:
    """A value for each stratum, in order or by label, whichever way round `shares` gives them."""
    if isinstance(shares, str | os.PathLike) or hasattr(shares, "columns"):
        return _from_table(shares, labels)
    if hasattr(shares, "items"):
        shares = dict(shares.items())
        rows = list(shares.values())
        if min(match_names(shares, labels), default=0) < 0 and all(np.ndim(row) == 1 for row in rows):
            if any(len(row) != len(labels) for row in rows):
                raise EpifemError(
                    f"Each region's shares must list {len(labels)} numbers, one for each stratum."
                )
            return [{region: row[k] for region, row in shares.items()} for k in range(len(labels))]
        return shares
    if is_number(shares):
        raise EpifemError(f"shares is {shares!r}. Give a list with a share for each stratum.")
    return list(shares)


def _from_table(source: Any, labels: Sequence[str]) -> list[Any]:
    """From a table with a row for each region and a column for each stratum or finer age band."""
    if hasattr(source, "columns") and source.index.dtype.kind not in "iu":
        source = source.reset_index()
    cells = read_cells(source, expect=labels)
    key, *headings = cells.headings
    found = match_names(labels, headings)
    if min(found) >= 0:
        sums = np.eye(len(headings))[found]
    else:
        bands = [k for k, each in enumerate(headings) if lower_limits([each]) is not None]
        old, new = lower_limits([headings[k] for k in bands]), lower_limits(labels)
        if old is None or new is None or not np.isin(new, old).all():
            raise EpifemError(
                f"{cells.name} has the columns {listing(headings)}, which do not add up to the strata "
                f"{listing(labels)}. Give the region first, then a column for each stratum or finer age band."
            )
        sums = members(new, old) @ np.eye(len(headings))[bands]
    used = np.flatnonzero(sums.any(axis=0)).tolist()
    wanted = [[row[0], *(row[k + 1] for k in used)] for row in cells.rows]
    counts = (
        type(cells)(cells.name, cells.lines, wanted, cells.delimiter).numbers(1, 1, None) @ sums[:, used].T
    )
    key, regions = key or "region", [str(row[0]) for row in cells.rows[1:]]
    return [
        Table({key: regions, "people": each.tolist()}, key, "people", "value", unmatched="skip")
        for each in counts.T
    ]
