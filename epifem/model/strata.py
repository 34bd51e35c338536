"""Strata, such as age groups, and values that differ between them."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import TYPE_CHECKING, Any

from epifem.aliases import Value, Values
from epifem.checks import is_number, name_tuple, require_number, settle
from epifem.errors import EpifemError, listing, suggest
from epifem.readers.names import match_names

if TYPE_CHECKING:
    from epifem.data.contacts import Contacts, MatrixSource

MOST_STRATA = 500


@dataclass(frozen=True)
class ByStratum:
    """A value that differs between a model's strata. It can stand wherever a value can.

    Parameters
    ----------
    values
        Any value for each stratum, in its own unit: a list in the strata's order, or a dict by label. In a
        dict, "*" stands for the strata left out, which in an initial state are otherwise empty.

    Examples
    --------
    >>> import epifem as ef
    >>> ages = ef.Strata("age", ["young", "old"], shares=[0.7, 0.3])
    >>> model = ef.models.sir(gamma=ef.ByStratum({"young": 0.2, "old": 0.1})).replace(strata=ages)
    """

    values: Sequence[Value] | Values

    def __post_init__(self) -> None:
        given: Any = self.values
        if isinstance(given, str) or not isinstance(given, Iterable):
            raise EpifemError(f"ByStratum takes a list, or a dict by label, not {given!r}.")
        by_label = (
            isinstance(given, Mapping)
            or getattr(getattr(given, "index", None), "inferred_type", "") == "string"
        )
        settle(
            self, values={str(key): each for key, each in dict(given).items()} if by_label else tuple(given)
        )


def in_order(value: ByStratum, labels: Sequence[str], what: str, missing: float | None = None) -> list[Any]:
    """One value for each of `labels`. `missing` is for those that a dict leaves out."""
    if not isinstance(value.values, Mapping):
        if len(value.values) != len(labels):
            raise EpifemError(
                f"In {what}, there are {len(value.values)} values for the {len(labels)} strata "
                f"{listing(labels)}. Give one each."
            )
        return list(value.values)
    given = dict(value.values)
    found = [given.pop("*", missing)] * len(labels)
    for key, index in zip(given, match_names(given, labels), strict=True):
        if index < 0:
            raise EpifemError(f"In {what}, there is no stratum {key!r}. {suggest(key, labels)}")
        found[index] = given[key]
    if lacking := [label for label, each in zip(labels, found, strict=True) if each is None]:
        raise EpifemError(f'In {what}, no value is given for {listing(lacking)}. Add them, or the key "*".')
    return found


@dataclass(frozen=True)
class Strata:
    """Groups, such as ages, in each of which every compartment and flow of a model exists.

    In a formula a compartment, and `N`, are the stratum's own. `contacts(v)` and `pooled(v)` reach the
    others.

    Parameters
    ----------
    name
        The name of the dimension that results gain, such as "age".
    labels
        A name for each stratum.
    shares
        How a plain initial value is divided among the strata. Shares or counts: a list of any values, a dict
        by label, a dict from each region to a list, or a table with a row for each region and a column for
        each stratum or finer age band.
    contacts
        Contacts per person and unit of time, with a row for the person and a column for the contact: a
        matrix, a file or `Contacts`, or a dict of them by setting.
    ageing
        The rate per head and unit of time from each stratum to the next, so one fewer than there are strata.
    reciprocal
        Whether to average the contacts that two strata report with each other, so that their totals agree in
        the run's initial population.

    Examples
    --------
    >>> import epifem as ef
    >>> model = ef.Model(
    ...     ["S", "I", "R"],
    ...     {"infection": "S -> I: 0.03 * S * contacts(I / N)", "recovery": "I -> R: 0.1 * I"},
    ...     strata=ef.Strata("age", ["young", "old"], shares=[0.75, 0.25], contacts=[[9, 1], [3, 3]]),
    ... )
    >>> result = ef.simulate(model, ef.Domain.well_mixed(), {"S": 1000, "I": 4}, t_end=10)
    >>> result.totals["S"].isel(path=0, time=0).values.tolist()
    [750.0, 250.0]
    """

    name: str
    labels: Sequence[str]
    shares: "Sequence[Value] | Values | ByStratum | MatrixSource | None" = None
    contacts: "MatrixSource | Contacts | Values | None" = None
    ageing: Sequence[float] | None = None
    _: KW_ONLY
    reciprocal: bool = False

    def __post_init__(self) -> None:
        from epifem.data.contacts import contact_matrices
        from epifem.data.shares import shares_by_stratum

        if not (isinstance(self.name, str) and self.name.isidentifier()):
            raise EpifemError(f'The strata are called {self.name!r}. Give one word, such as "age".')
        listed = isinstance(self.labels, Iterable) and not isinstance(self.labels, str)
        labels = name_tuple([str(each) for each in self.labels] if listed else None, "The labels of Strata")
        if len(labels) > MOST_STRATA:
            raise EpifemError(
                f"There are {len(labels):,} strata, and the limit is {MOST_STRATA}. Merge some."
            )
        settle(self, labels=labels, reciprocal=bool(self.reciprocal))
        if self.shares is not None:
            given = self.shares.values if isinstance(self.shares, ByStratum) else self.shares
            settle(
                self,
                shares=_checked_shares(
                    in_order(ByStratum(shares_by_stratum(given, labels)), labels, "shares")
                ),
            )
        if self.contacts is not None:
            matrices = contact_matrices(self.contacts, labels)
            settle(self, contacts={name: tuple(map(tuple, each.tolist())) for name, each in matrices.items()})
        if self.ageing is not None:
            rates = list(self.ageing) if isinstance(self.ageing, Iterable) else []
            if len(rates) == len(labels) and rates[-1] == 0:
                rates.pop()
            if len(rates) != len(labels) - 1:
                raise EpifemError(
                    f"ageing must list {len(labels) - 1} rates, one from each stratum to the next, not "
                    f"{self.ageing!r}. Those who leave the last stratum need a flow of deaths."
                )
            settle(self, ageing=tuple(require_number(each, "A rate of ageing", least=0) for each in rates))


def _checked_shares(shares: list[Any]) -> tuple[Any, ...]:
    if all(map(is_number, shares)):
        shares = [require_number(each, "A stratum's share", least=0) for each in shares]
        if max(shares) < 1 and abs(sum(shares) - 1) > 0.02:
            raise EpifemError(
                f"The strata's shares add up to {sum(shares):g}. Make them add up to 1, or give counts."
            )
    return tuple(shares)
