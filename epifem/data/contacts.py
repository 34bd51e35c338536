"""Contact matrices as they are published, put into a model's strata."""

import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from epifem.checks import require_number
from epifem.data.age_bands import lower_limits, regroup_contacts
from epifem.errors import EpifemError, listing, warn
from epifem.files import PathLike
from epifem.readers.matrices import Cells, Matrix, as_matrix, read_cells
from epifem.readers.names import match_names
from epifem.readers.tables import read_table

if TYPE_CHECKING:
    import pandas as pd

MatrixSource: TypeAlias = "PathLike | ArrayLike | pd.DataFrame"
ALL = "all"  # the setting of a matrix that is given alone
_PERSON = re.compile("contactor|participant|respondent|person|ego|from", re.I)
_SETTING = re.compile("setting|location|place|context|layer", re.I)


@dataclass(frozen=True)
class Contacts:
    """A contact matrix with what it takes to fit it to a model's strata, for `Strata(contacts=...)`.

    A matrix or file that has the model's strata already needs no such wrapping.

    Parameters
    ----------
    source
        Contacts per person and unit of time, with a row for the person and a column for the contact: a list
        of rows, an array, a data frame, or a CSV or xlsx file, with or without labels. Or a long table whose
        last three columns are the person's age, the contact's age and the contacts; a column "setting" gives
        several matrices.
    ages
        The first age, in years, of each of the matrix's bands, if it has no labels: `range(0, 80, 5)`.
    population
        People by age, which regrouping to other bands needs: a dict by band, a table of two columns, or a
        list with a number for each of the matrix's bands.
    where
        {column: value}, to choose the rows of a long table.
    weight
        A number that the matrix is multiplied by.
    sheet
        The sheet of a workbook.
    decimal
        "." or ",", where the file leaves it in doubt.
    encoding
        The text's encoding, where it cannot be told.

    Examples
    --------
    >>> import epifem as ef
    >>> fine = ef.Contacts([[4, 2, 1], [1, 6, 1], [1, 2, 2]], ages=[0, 20, 60], population=[20, 40, 20])
    >>> ef.Strata("age", ["0-59", "60+"], contacts=fine).contacts["all"][1]
    (3.0, 2.0)
    """

    source: MatrixSource
    _: KW_ONLY
    ages: Sequence[float | str] | None = None
    population: "MatrixSource | Mapping[str, float] | None" = None
    where: Mapping[str, object] | None = None
    weight: float = 1.0
    sheet: str | None = None
    decimal: str | None = None
    encoding: str | None = None


def contact_matrices(contacts: object, labels: Sequence[str]) -> dict[str, np.ndarray]:
    """A matrix over `labels` for each setting, from one source or a dict of them."""
    if not isinstance(contacts, Mapping):
        return _settings(contacts, labels)
    found = {}
    for setting, source in contacts.items():
        if not (isinstance(setting, str) and setting.isidentifier()):
            raise EpifemError(
                f"The setting {setting!r} cannot stand in a formula. Use letters, digits and _."
            )
        found[setting] = np.sum(list(_settings(source, labels).values()), axis=0)
    return _without_sum(found)


def _settings(source: object, labels: Sequence[str]) -> dict[str, np.ndarray]:
    given = source if isinstance(source, Contacts) else Contacts(source)  # type: ignore[arg-type]
    weight = require_number(given.weight, "The weight of Contacts", least=0)
    cells = read_cells(given.source, given.sheet, given.encoding, labels)
    square = None if given.where else as_matrix(cells, given.decimal)
    matrices = {ALL: square} if square else _from_long_table(given, cells)
    return _without_sum({name: weight * _fitted(each, given, labels) for name, each in matrices.items()})


def _without_sum(settings: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Published sets list the sum beside its parts, which would count every contact twice."""
    for name in settings if len(settings) > 2 else ():
        rest = {other: each for other, each in settings.items() if other != name}
        if settings[name].any() and np.allclose(sum(rest.values()), settings[name], rtol=0.01, atol=1e-3):
            warn(f"The contacts of {name!r} are the sum of those of {listing(rest)}, and are left out.")
            return rest
    return settings


def _from_long_table(given: Contacts, cells: Cells) -> dict[str, Matrix]:
    headings = [each for each in cells.headings if each]
    if len(headings) < 3 or lower_limits(headings[-1:]) is not None:
        raise EpifemError(
            f"{cells.name} has {len(cells.rows)} rows of {len(cells.rows[0])}, but a contact matrix is "
            f"square. Give a row and a column for each stratum, or a long table of person, contact and "
            f"contacts."
        )
    *others, person, contact, value = headings
    if _PERSON.search(contact) and not _PERSON.search(person):
        person, contact = contact, person
    options = {"where": given.where, "sheet": given.sheet, "encoding": given.encoding}
    rows = read_table(given.source, [person, contact, value], **options)  # type: ignore[arg-type]
    varied = [name for name in others if len(set(rows.texts(name))) > 1]
    setting = next((name for name in varied if _SETTING.search(name)), None)
    places = rows.texts(setting) if setting else [ALL] * len(rows)
    bands = list(dict.fromkeys([*rows.texts(person), *rows.texts(contact)]))
    found = {place: np.full((len(bands),) * 2, np.nan) for place in places}
    entries = zip(places, rows.texts(person), rows.texts(contact), strict=True)
    for row, ((place, a, b), amount) in enumerate(
        zip(entries, rows.amounts(value, "value", given.decimal), strict=True)
    ):
        if not np.isnan(found[place][bands.index(a), bands.index(b)]):
            column = next((name for name in varied if name != setting), None)
            remedy = (
                f"Choose the rows, as in where={{{column!r}: {rows.texts(column)[0]!r}}}." if column else ""
            )
            raise EpifemError(f"{rows.cell(row, value)} repeats the pair {a}, {b}. {remedy or 'Remove one.'}")
        found[place][bands.index(a), bands.index(b)] = amount
    for a, b in (pair for each in found.values() for pair in np.argwhere(~(each >= 0))):
        raise EpifemError(f"{rows.name} lacks the contacts of {bands[a]} with {bands[b]}. Give zero or more.")
    return {re.sub(r"\W", "_", place): Matrix(rows.name, each, bands, bands) for place, each in found.items()}


def _fitted(matrix: Matrix, given: Contacts, labels: Sequence[str]) -> np.ndarray:
    """The matrix in the order of `labels`, regrouped if its age bands are others."""
    values, size, own = matrix.values, len(matrix.values), matrix.row_labels or matrix.column_labels
    if (
        matrix.row_labels
        and matrix.column_labels
        and sorted(matrix.row_labels) == sorted(matrix.column_labels)
    ):
        values = values[:, [matrix.column_labels.index(each) for each in matrix.row_labels]]
    if given.ages is not None:
        own = [str(each) for each in given.ages]
        if len(own) != size:
            raise EpifemError(f"{matrix.name} has {size} rows, and `ages` lists {len(own)}. Give one each.")
    if own and sorted(found := match_names(labels, own)) == list(range(size)):
        return values[np.ix_(found, found)]
    if given.ages is None and own and all(re.fullmatch(rf"[VX]?{k}", each) for k, each in enumerate(own, 1)):
        own = None  # R's row numbers
    old, new = lower_limits(own) if own else None, lower_limits(labels)
    if own is None and size == len(labels):
        return values
    if old is None or new is None:
        has = f"the strata {listing(own)}" if own else f"{size} rows and columns"
        raise EpifemError(
            f"{matrix.name} has {has}, and the model has {len(labels)} strata: {listing(labels)}. Give a "
            f"matrix of those. To regroup age bands, give ef.Contacts(matrix, ages=..., population=...)."
        )
    if sorted(old) == sorted(new):
        found = [list(old).index(age) for age in new]
        return values[np.ix_(found, found)]
    if given.population is None:
        raise EpifemError(
            f"{matrix.name} has {size} age bands and the model has {len(labels)} others. Regrouping needs "
            f"the number of people by age: give ef.Contacts(matrix, population=...)."
        )
    return regroup_contacts(values, old, new, *_people_by_age(given.population, old))


def _people_by_age(population: object, bands: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The lower limits of a population's bands, and their counts. Unlabelled, they are `bands`."""
    labels: Sequence[object] = bands.tolist()
    if isinstance(population, str | os.PathLike) or hasattr(population, "columns"):
        cells = read_cells(population)
        top = int(lower_limits(cells.headings[:1]) is None)
        if len(cells.rows[0]) != 2:
            raise EpifemError(
                f"{cells.name} must have two columns, the age band and its people. Drop the rest."
            )
        labels, counts = [row[0] for row in cells.rows[top:]], cells.numbers(top, 1, None)[:, 0]
    elif isinstance(population, Mapping) or hasattr(population, "items"):
        pairs = dict(population.items())
        labels, counts = list(pairs), np.array(list(pairs.values()), float)
    else:
        counts = np.array(population, float).ravel()
    limits = lower_limits(labels)
    if limits is not None and len(limits) == len(bands) and np.array_equal(limits, np.arange(len(bands))):
        limits = bands  # they are numbered, not labelled
    if limits is None or len(limits) != len(counts) or not (counts >= 0).all():
        raise EpifemError(
            f"The population of Contacts needs a count for each of the matrix's {len(bands)} bands, or "
            f"counts "
            'labelled by age, as in {"0-4": 2300, "5-9": 2600, "10+": 50000}.'
        )
    return limits, counts
