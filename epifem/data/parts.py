"""Sums over districts, ages or other parts, of which some have no row at some times."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from epifem.errors import plural, warn
from epifem.readers.rows import Rows

_FAR_FROM_ZERO = 10  # a part whose counts are never below this does not fall to none


def incomplete_sums(
    table: pd.DataFrame, counts: np.ndarray, rows: Rows, used: Sequence[str], kind: str, included: bool
) -> tuple[np.ndarray, np.ndarray]:
    """For each row, whether its sum is unknown for lack of a part, and how many parts have ended before it.

    `table` has each row's region and time. A cumulative count has no rise across the end of a part.
    """
    unknown, ended = np.zeros(len(rows), bool), np.zeros(len(rows), int)
    if not table.duplicated().any():
        return unknown, ended
    parts, named = _parts(table, rows, used)
    zero = np.zeros(len(rows), bool)
    for own in table.groupby("region").indices.values():
        moment = np.unique(table["time"].to_numpy()[own], return_inverse=True)[1]
        part = pd.factorize(parts[own])[0]
        present = np.zeros((moment.max() + 1, part.max() + 1), bool)
        present[moment, part] = True
        values = np.full(present.shape, np.nan)
        values[moment, part] = counts[own]
        begun = np.logical_or.accumulate(present)
        goes_on = np.logical_or.accumulate(present[::-1])[::-1]
        lost = ~present & begun & goes_on
        if kind == "cumulative":
            ends = (present[:-1] & ~goes_on[1:] & (values[:-1] != 0)).any(axis=1)
            renamed = np.diff(present.sum(axis=1)) >= 0
            ended[own] = np.r_[0, np.cumsum(ends & ~renamed)][moment]
            zero[own] = (~begun).sum(axis=1)[moment] > 0
        else:
            large = ~(values < _FAR_FROM_ZERO).any(axis=0) & (present.mean(axis=0) > 0.5)
            lost = (lost & (values == 0).any(axis=0) | ~present & large) & named & (not included)
            zero[own] = (~present).sum(axis=1)[moment] > 0
        unknown[own] = lost.sum(axis=1)[moment] > 0
    fates = [
        (unknown, "lack a row that others have, and count as unknown. If it had no new cases, add the row."),
        (
            ended > 0,
            "lack a part whose rows have ended. That rise was left out, and later ones are of the rest.",
        ),
        (
            zero & ~unknown,
            "lack a row that others have, which was taken as zero. If unknown, add it with no number."
            + " If it is zero, gaps='zero' says so." * (kind == "incidence"),
        ),
    ]
    for marked, fate in fates:
        if marked.any():
            warn(
                f"{rows.name}: the rows of {plural(len(table[marked].drop_duplicates()), 'sum')}, the first "
                f"with row {rows.lines[int(marked.argmax())]}, {fate}"
            )
    return unknown, ended


def _parts(table: pd.DataFrame, rows: Rows, used: Sequence[str]) -> tuple[np.ndarray, bool]:
    """Each row's part, and whether labels tell it. Without any, rows are numbered within their sum."""
    skip = {rows.position(each) for each in used}
    cells = pd.DataFrame([[str(each) for k, each in enumerate(row) if k not in skip] for row in rows.content])
    words = [k for k in cells if cells[k].str.contains(r"[^\W\d]").all()]
    sums = table.groupby(list(table.columns))
    fewest = sums.size().groupby("region").max().sum()
    best, most = None, 2 * fewest
    for columns in ([k] for k in words), [words] * bool(words), ([k] for k in cells if k not in words):
        for each in columns:
            part = cells.groupby(each).ngroup().to_numpy()
            labelled = table.assign(part=part)
            number = len(labelled[["region", "part"]].drop_duplicates())
            # A column of numbers is more likely a second count than a code, unless it repeats as a code does.
            if (
                number < (most if each[0] in words else min(most, fewest + 1))
                and not labelled.duplicated().any()
            ):
                best, most = part, number
    return (sums.cumcount().to_numpy(), False) if best is None else (best, True)
