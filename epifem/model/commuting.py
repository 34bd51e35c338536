"""Commuting: people keep their homes, and meet others where they spend the day."""

from dataclasses import dataclass
from typing import TypeAlias

from epifem.aliases import Value
from epifem.checks import is_number
from epifem.data.trips import Gravity, Radiation, Trips
from epifem.errors import EpifemError
from epifem.model.temporal import Series, Switching

AnyTrips: TypeAlias = Trips | Gravity | Radiation | Series | Switching


@dataclass(frozen=True)
class Commuting:
    """Daily trips to other regions, which rates feel through `met(I, N)`.

    `Change("commuting", ...)` scales the trips.

    Parameters
    ----------
    trips
        The people who commute between regions: `Trips`, or a `Series` or `Switching` of them.
    time_away
        The share of their time that commuters spend away, between 0 and 1. Any value.

    Examples
    --------
    >>> import epifem as ef
    >>> model = ef.Model(
    ...     ["S", "I", "R"],
    ...     {"infection": "S -> I: 0.3 * S * met(I, N)", "recovery": "I -> R: 0.1 * I"},
    ...     commuting=ef.Commuting(ef.Trips([[0, 100], [20, 0]])),
    ... )
    >>> towns = ef.Domain.well_mixed(regions=["a", "b"])
    >>> result = ef.simulate(model, towns, {"S": 1000, "I": {"a": 5}}, t_end=100)
    >>> bool(result.regions["R"].sel(region="b")[0, -1] > 500)
    True
    """

    trips: AnyTrips
    time_away: Value = 1 / 3

    def __post_init__(self) -> None:
        require_trips(self.trips, "Commuting")
        if is_number(self.time_away) and not 0 <= self.time_away <= 1:  # type: ignore[operator]
            raise EpifemError(f"time_away is {self.time_away:g}, but it is a share of the time: give 0 to 1.")


def require_trips(trips: object, what: str) -> None:
    for each in trips.values if isinstance(trips, Series | Switching) else [trips]:
        if not isinstance(each, Trips | Gravity | Radiation):
            raise EpifemError(f"{what} takes ef.Trips(...), or a Series of them, not {each!r:.80}.")
