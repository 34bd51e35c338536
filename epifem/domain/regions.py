"""Regions: from sets of cells to one region per node, and from users' keys to regions."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from epifem.domain.simplices import measures
from epifem.errors import EpifemError, suggest
from epifem.readers.names import AMBIGUOUS, match_regions

if TYPE_CHECKING:
    from epifem.domain.domain import Domain


def find_regions(domain: Domain, keys: Sequence[object]) -> list[int]:
    """The region that each key names, up to case and accents. The keys may all be codes of one kind."""
    if keys and not domain.regions:
        raise EpifemError(
            f"The domain has no regions, so none is called {keys[0]!r}. Make it with regions, as in "
            'Domain.from_boundary(..., regions="name").'
        )
    texts = [str(key) for key in keys]
    found, labels = match_regions(texts, "keys", domain.regions, domain._region_codes)
    first: dict[int, str] = {}
    for key, region in zip(texts, found, strict=True):
        if region == AMBIGUOUS:
            raise EpifemError(f"{key!r} fits several regions. Spell it exactly. {suggest(key, labels)}")
        if region < 0:
            raise EpifemError(f"The domain has no region {key!r}. {suggest(key, labels)}")
        if region in first:
            raise EpifemError(f"{first[region]!r} and {key!r} are the same region. Keep one of them.")
        first[region] = key
    return found


def distinct_names(names: Sequence[str]) -> list[str]:
    """The same names, with " (2)", " (3)" after those that repeat."""
    taken, seen, result = set(names), set(), []
    for name in names:
        label, count = name, 1
        while name in seen and label in taken:
            count += 1
            label = f"{name} ({count})"
        seen.add(name)
        taken.add(label)
        result.append(label)
    return result


def share_nodes(points: np.ndarray, cells: np.ndarray, cell_regions: np.ndarray, count: int) -> np.ndarray:
    """One region per node (-1 for none) from one region per cell."""
    vertices = cells.shape[1]
    shares = sparse.csr_matrix(
        (
            np.repeat(measures(points, cells), vertices),
            (cells.ravel(), np.repeat(cell_regions + 1, vertices)),
        ),
        shape=(len(points), count + 1),
    )
    owner = deal_nodes(points, shares)
    sizes = np.bincount(owner, minlength=count + 1)
    for region in np.flatnonzero(sizes[1:] == 0) + 1:
        spare = np.flatnonzero((sizes[owner] > 1) | (owner == 0))
        if not len(spare):
            raise EpifemError(f"The mesh has {count:,} regions and only {len(points):,} nodes. Refine it.")
        centre = points[cells[cell_regions == region - 1][0]].mean(axis=0)
        node = spare[np.linalg.norm(points[spare] - centre, axis=1).argmin()]
        sizes[owner[node]] -= 1
        owner[node], sizes[region] = region, 1
    return owner - 1


def deal_nodes(points: np.ndarray, shares: sparse.csr_matrix) -> np.ndarray:
    """One region for each node, from the regions' shares of its measure: nodes x regions.

    Giving a whole interface to one side would move half a layer of cells across it. Instead each interface
    node goes to the adjoining region that is owed the most measure so far, as in error diffusion.
    """
    starts = shares.indptr
    owner = shares.indices[starts[:-1]].copy()
    interface = np.flatnonzero(np.diff(starts) > 1)
    owed = np.zeros(shares.shape[1])
    # Going along the interface makes the sides alternate, whatever the numbering of the nodes.
    for node in interface[np.lexsort(points[interface].T)]:
        row = slice(starts[node], starts[node + 1])
        adjoining, parts = shares.indices[row], shares.data[row]
        owed[adjoining] += parts
        owner[node] = adjoining[owed[adjoining].argmax()]
        owed[owner[node]] -= parts.sum()
    return owner
