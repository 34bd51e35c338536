"""`Trips` on a domain, as a sparse matrix over its regions."""

from __future__ import annotations

import re
import warnings
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from epifem.data.trips import Gravity, Radiation, Trips
from epifem.errors import EpifemError, listing, suggest, warn
from epifem.readers.matrices import as_matrix, read_cells
from epifem.readers.names import AMBIGUOUS, match_regions
from epifem.readers.tables import read_table

if TYPE_CHECKING:
    from epifem.domain.domain import Domain

_EARTH_RADIUS = 6371.0
_ORIGIN = re.compile(r"^(ori|from|source|src|home|resid|start)|(from|origin|residence|home)$", re.I)
_DESTINATION = re.compile(
    r"^(dest|dst|to(\b|_)|target|work(place|\b|_)|end(\b|_))|(_to|destination|workplace)$", re.I
)


def trips_per_head(
    trips: Trips | Gravity | Radiation, domain: Domain, density: np.ndarray
) -> sparse.csr_matrix:
    """p[a, b]: the trips from a to b over the people of a. `density` is the population."""
    if not domain.regions:
        raise EpifemError(
            "Trips go between regions, and the domain has none. Make it with regions, as in "
            'Domain.from_boundary(..., regions="name") or Domain.well_mixed(regions=["a", "b"]).'
        )
    people = _by_region(domain, density)
    if not isinstance(trips, Trips):
        return _modelled(trips, domain, density, people)
    matrix = read_trips(trips, domain)
    if trips.kind == "share":
        return sparse.csr_matrix(sparse.diags(1.0 * (people > 0)) @ matrix)
    leaving = np.ravel(matrix.sum(axis=1))
    if (
        trips.kind is None
        and len(people) > 2
        and np.allclose(leaving, 1, atol=0.01)
        and people.min() > 100
        and (matrix.data % 1).any()
    ):
        raise EpifemError(
            "The trips from each region add up to 1, so they look like shares, not people. Give "
            "kind='share', or kind='count' if they are people. Shares of the commuters alone must first be "
            "scaled to people."
        )
    if trips.kind is None and matrix.nnz and matrix.data.max() < 1 and people.min() > 100:
        warn(
            "No two regions have as much as one trip between them. If the numbers are shares, give "
            "kind='share'; if people, kind='count'."
        )
    for region in np.flatnonzero((leaving > 0) & (people == 0))[:1]:
        raise EpifemError(
            f"There are {leaving[region]:,.6g} trips from {domain.regions[region]}, where nobody lives at "
            f"the start. Give it people, or leave its trips out."
        )
    return sparse.csr_matrix(sparse.diags(1 / np.where(people > 0, people, 1)) @ matrix)


def read_trips(trips: Trips, domain: Domain) -> sparse.csr_matrix:
    """The source's numbers, by origin and destination."""
    count, columns = len(domain.regions), [trips.origin, trips.destination, trips.column]
    if trips.origin is None:
        cells = read_cells(trips.source, trips.sheet, trips.encoding, domain.regions)
        if square := as_matrix(cells, trips.decimal, blank=0.0):
            beside, above = (
                square.row_labels or square.column_labels,
                square.column_labels or square.row_labels,
            )
            if beside and above:
                if _DESTINATION.search(corner := cells.headings[0]) and not _ORIGIN.search(corner):
                    warn(
                        f"{square.name}: rows were read as origins, though their heading is {corner!r}. If "
                        f"they are destinations, transpose it."
                    )
                origins, destinations = np.indices(square.values.shape).reshape(2, -1)
                keys = ([beside[k] for k in origins], [above[k] for k in destinations])
                return _matched(trips, domain, square.name, cells.headings[0], *keys, square.values.ravel())
            if len(square.values) != count:
                raise EpifemError(
                    f"{square.name} has {len(square.values)} rows and no labels, and the domain has {count} "
                    "regions. Give a row and a column for each, or label them."
                )
            return sparse.csr_matrix(square.values)
        columns = list(cells.headings)
        if len(columns) != 3:
            raise EpifemError(
                f"{cells.name} is no square matrix: it has {len(cells.rows)} rows of {len(columns)}. For a "
                f"long table, name its columns, as in Trips(source, 'origin', 'destination', 'commuters')."
            )
        columns = _by_headings(cells.headings)
    origin, destination, column = map(str, columns)
    options = {
        "where": trips.where,
        "sheet": trips.sheet,
        "encoding": trips.encoding,
        "expect": domain.regions,
    }
    rows = read_table(trips.source, [origin, destination, column], **options).without_notes()  # type: ignore[arg-type]
    amounts = rows.amounts(column, "value" if trips.kind == "share" else "count", trips.decimal)
    return _matched(trips, domain, rows.name, origin, rows.texts(origin), rows.texts(destination), amounts)


def _by_headings(headings: list[str]) -> list[str | None]:
    """The origin, destination and amount: as far as their headings tell, and otherwise in this order."""
    named = [[each for each in headings if words.search(each)] for words in (_ORIGIN, _DESTINATION)]
    ends = [found[0] if len(found) == 1 and named[0] != named[1] else None for found in named]
    rest = iter(each for each in headings if each not in ends)
    return [*(each or next(rest) for each in ends), next(rest)]


def listed_trips(trips: Trips, domain: Domain) -> Trips:
    """The same trips as a table in memory, which stands on its own when it is stored."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the run has given these
        matrix = read_trips(trips, domain).tocoo()
    ends = (
        [domain.regions[each] for each in side] or [domain.regions[0]] for side in (matrix.row, matrix.col)
    )
    table = dict(zip(("origin", "destination", "trips"), (*ends, matrix.data.tolist() or [0.0]), strict=True))
    return Trips(table, *table, kind=trips.kind)


def _matched(
    trips: Trips,
    domain: Domain,
    name: str,
    column: str,
    origins: list[str],
    destinations: list[str],
    amounts: np.ndarray,
) -> sparse.csr_matrix:
    keys, which = np.unique([*origins, *destinations], return_inverse=True)
    found, labels = match_regions(keys.tolist(), column, list(domain.regions), domain._region_codes)
    ends = np.array(found)[which].reshape(2, -1)
    known = (ends >= 0).all(axis=0)
    strays = [str(key) for key, region in zip(keys, found, strict=True) if region < 0]
    if strays and (trips.unmatched == "refuse" or AMBIGUOUS in found or not known.any()):
        stray = str(keys[found.index(AMBIGUOUS)]) if AMBIGUOUS in found else strays[0]
        raise EpifemError(
            f"{name} has trips from or to {stray!r}, which "
            f"{'fits several regions' if AMBIGUOUS in found else 'is not a region'}. "
            f"{suggest(stray, labels)} To leave such trips out, give unmatched='skip'."
        )
    if strays:
        warn(
            f"{name}: left out {amounts[~known].sum():,.6g} of {amounts.sum():,.6g} trips, from or to "
            f"{listing(strays)}."
        )
    ends, amounts = ends[:, known], amounts[known]
    pairs, times = np.unique(ends, axis=1, return_counts=True)
    if trips.repeats == "refuse" and times.max() > 1:
        a, b = (domain.regions[each] for each in pairs[:, times.argmax()])
        raise EpifemError(
            f"{name} lists the trips from {a} to {b} {times.max()} times. Choose the rows with `where`, or "
            f"add them up with repeats='sum'."
        )
    matrix = sparse.csr_matrix((amounts, tuple(ends)), shape=(len(domain.regions),) * 2)
    matrix.eliminate_zeros()
    return matrix


def _by_region(domain: Domain, density: np.ndarray) -> np.ndarray:
    return np.bincount(domain.node_regions + 1, density * domain.weights, len(domain.regions) + 1)[1:]


def _modelled(
    trips: Gravity | Radiation, domain: Domain, density: np.ndarray, people: np.ndarray
) -> sparse.csr_matrix:
    def mean(values: np.ndarray) -> np.ndarray:
        return _by_region(domain, density * values) / np.where(people > 0, people, 1)

    share = mean(domain.evaluate(trips.share))
    if share.min() < 0:
        raise EpifemError("The share of people who make trips is negative somewhere. Make it zero or more.")
    if domain.dim:
        centres = np.column_stack([mean(axis) for axis in domain.points.T])
        distance = np.linalg.norm(centres[:, None] - centres, axis=2)
    elif {"lon", "lat"} <= domain.fields.keys():
        lon, lat = (np.radians(mean(domain.fields[name]))[:, None] for name in ("lon", "lat"))
        chord = np.sin((lat - lat.T) / 2) ** 2 + np.cos(lat) * np.cos(lat.T) * np.sin((lon - lon.T) / 2) ** 2
        distance = 2 * _EARTH_RADIUS * np.arcsin(np.sqrt(chord))
    else:
        raise EpifemError(
            "Gravity and radiation need distances, and a well-mixed domain has none. Give its regions "
            "places, "
            "as in domain.with_fields(lon={...}, lat={...}), or give a table of trips."
        )
    pairs = np.outer(people > 0, people > 0) & ~np.eye(len(people), dtype=bool)
    for a, b in np.argwhere(pairs & (distance <= 1e-9 * distance.max()))[:1]:
        raise EpifemError(
            f"The people of {domain.regions[a]} and {domain.regions[b]} have the same centre, so there is no "
            "distance between them. Merge the two, or give a table of trips."
        )
    distance[~pairs] = np.inf
    with np.errstate(all="ignore"):
        if isinstance(trips, Radiation):
            order = np.argsort(distance, axis=1)
            ranked, passed = (
                np.take_along_axis(distance, order, 1),
                np.cumsum(people[order], 1) - people[order],
            )
            nearer = np.array(
                [
                    row[np.searchsorted(near, own)]
                    for row, near, own in zip(passed, ranked, distance, strict=True)
                ]
            )
            weights = people / ((people[:, None] + nearer) * (people[:, None] + people + nearer))
        else:
            nearest = distance.min(axis=1, keepdims=True)  # as a unit, so that nothing underflows
            fall = (
                np.exp((nearest - distance) / trips.length)
                if trips.length
                else (nearest / distance) ** trips.power
            )
            weights = people**trips.attraction * fall
        weights = np.where(pairs, weights, 0)
        return sparse.csr_matrix(np.nan_to_num(weights / weights.sum(axis=1, keepdims=True)) * share[:, None])
