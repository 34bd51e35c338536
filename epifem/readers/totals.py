"""Noticing that some rows of a table are the totals of others, before both are added up."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from epifem.errors import EpifemError, listing, warn
from epifem.readers.names import tidy
from epifem.readers.rows import TOTAL, Rows

_ALL = re.compile(
    r"(all|both)([ _-]?(ages?|sex(es)?|genders|races|persons|causes|districts|regions|areas|.*groups))?"
    r"|_?t|btsx|persons|overall|tous|todos|ambos sexos|tutti",
    re.IGNORECASE,
)
_LEVEL = re.compile(r"level|lvl|niveau|nivel|livello", re.I)
_MOST_LEVELS = 8


def names_the_whole(label: str) -> bool:
    """Whether a label is a word for the total and no more. "T" and "Both" may be a part like any other."""
    label = re.sub(r"^grand[ _]|[ :*]+$", "", tidy(label).casefold())
    return bool(TOTAL.fullmatch(label) or _ALL.fullmatch(label)) and label not in ("t", "both")


@dataclass(frozen=True)
class Totals:
    """`marked` rows are totals. It is `certain` when they are called so, or are a level whose sums agree."""

    marked: np.ndarray
    certain: bool
    advice: str

    def complain(self, added: np.ndarray | slice = slice(None)) -> None:
        """Refuse or warn, if the rows that are `added` hold both totals and parts."""
        if self.marked[added].any() and not self.marked[added].all():
            if self.certain:
                raise EpifemError(self.advice)
            warn(f"{self.advice} As it is, all were added up.")


def find_totals(rows: Rows, counts: np.ndarray, groups: np.ndarray, skip: Sequence[str]) -> Totals | None:
    """Rows that hold the sum of the other `counts` in their group. The columns `skip` are not labels."""
    counts, groups = np.nan_to_num(counts), pd.factorize(groups)[0]
    if len(groups) <= groups.max(initial=-1) + 1:
        return None
    suspected = None
    for heading, labels, marked, levels in _candidates(rows, {rows.position(each) for each in skip}):
        called = levels == 0
        sums, rest, size, others = (
            np.bincount(groups, weights) for weights in (counts * marked, counts * ~marked, marked, ~marked)
        )
        both = (sums > 0) & (others > 0)
        if not both.any():
            continue
        sums, rest, size, others = sums[both], rest[both], size[both], others[both]
        plausible = False
        if called:  # published totals are rounded apart from their parts, and may have subtotals below them
            times = np.maximum(np.round(rest / sums), 1)
            agree = bool(np.mean((np.abs(rest / times - sums) <= 0.02 * sums) & (times <= 3)) > 0.5)
            # However it is rounded, and whatever parts are withheld, a total is no less than any part.
            largest = np.zeros(len(both))
            np.maximum.at(largest, groups[~marked], counts[~marked])
            plausible = bool(np.mean(sums >= 0.9 * largest[both]) > 0.5)
            names = set(labels[marked])
            near = all(map(TOTAL.search, names)) and np.mean(np.abs(rest - sums) <= 0.25 * sums) > 0.5
            agree |= plausible and bool(near or any(map(names_the_whole, names)))
        else:
            agree = any(
                np.allclose(rest, times * sums, rtol=1e-5) and others.sum() > times * size.sum()
                for times in {1, levels - 1}
            ) and (bool(_LEVEL.search(heading)) or _beyond_chance(sums, counts))
        if agree or (plausible and suspected is None):
            certain = bool(agree and (called or (_LEVEL.search(heading) and _beyond_chance(sums, counts))))
            parts = list(dict.fromkeys(labels[~marked]))
            keep = parts[-1] if not called and len(parts) == levels - 1 and levels == 2 else labels[marked][0]
            suspected = Totals(
                marked,
                certain,
                f"{rows.name}: the rows with {listing(labels[marked], 3)} in the column {heading!r} "
                f"{'are' if certain else 'seem to be'} totals of the others, from row "
                f"{rows.lines[int(marked.argmax())]} on. Keep either totals or parts by filtering on that "
                f"column, as in where={{{heading!r}: {keep!r}}}.",
            )
            if agree:
                return suspected
    return suspected or _unlabelled(rows, counts, groups)


def _candidates(rows: Rows, skip: set[int]) -> Iterator[tuple[str, np.ndarray, np.ndarray, int]]:
    """A heading, its labels, rows that may be totals, and the number of levels: 0 if they are called so."""
    later = []
    for position, heading in enumerate(rows.headings):
        if position in skip or not heading:
            continue
        labels = np.array(
            ["" if row[position] is None else str(row[position]) for row in rows.content], object
        )
        codes, distinct = pd.factorize(labels)
        called = np.array([bool(TOTAL.search(each) or _ALL.fullmatch(each)) for each in distinct])
        if called.any() and not called.all() and set(distinct) != {"T", "F"}:
            yield heading, labels, called[codes], 0
        if 1 < len(distinct) <= _MOST_LEVELS:
            later += [(heading, labels, codes == k, len(distinct)) for k in range(len(distinct))]
        elif "" in distinct:
            later.append((heading, labels, labels == "", 2))
    yield from sorted(later, key=lambda candidate: (not _LEVEL.search(candidate[0]), candidate[3]))


def _beyond_chance(sums: np.ndarray, counts: np.ndarray) -> bool:
    """500 is 300 + 200 by chance often enough, but 517 is not 309 + 208."""
    unit = np.gcd.reduce(counts.astype(np.int64)) if (counts % 1 == 0).all() and counts.max() < 1e18 else 0.1
    return bool(np.log(np.maximum(sums / max(unit, 0.1) / 3, 1)).sum() > np.log(20))


def _unlabelled(rows: Rows, counts: np.ndarray, groups: np.ndarray) -> Totals | None:
    sums, sizes = np.bincount(groups, counts), np.bincount(groups, counts > 0)
    marked = np.isclose(2 * counts, sums[groups], rtol=1e-9) & (sizes[groups] > 2)
    if 2 * marked.sum() <= np.sum(sizes > 2) or not _beyond_chance(counts[marked], counts):
        return None
    lines = listing(np.array(rows.lines)[marked], 3, str)
    return Totals(
        marked,
        False,
        f"{rows.name}: row {lines} seems to hold the total of other rows. Keep either totals or parts, "
        "with `where` or by removing rows.",
    )
