"""People who go from one region to another: from a table, or from the population alone."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from typing import TYPE_CHECKING, Literal

from epifem.aliases import Value
from epifem.checks import require_number
from epifem.errors import EpifemError

if TYPE_CHECKING:
    from epifem.data.contacts import MatrixSource


@dataclass(frozen=True)
class Trips:
    """People between regions, for `Commuting` or a model's `travel`.

    Regions are matched by name or code, as in a `Table`. Pairs that are not listed have no trips, and trips
    within a region mix its people.

    Parameters
    ----------
    source
        A CSV or xlsx file or a data frame: a long table, or a square matrix with the origins beside its rows
        and the destinations above its columns. A matrix without labels is in the order of `domain.regions`.
        The numbers are people for commuting, and people per unit of time for travel.
    origin, destination, column
        The columns of a long table. They may be left out if it has just these three, in this order or
        with headings such as "from" and "to".
    kind
        "count", or "share" if the numbers are shares of the origin's people already.
    where
        {column: value or list}, to keep some of a long table's rows.
    unmatched
        "refuse", or "skip" to leave out trips from or to places that are no region, with a note.
    repeats
        "refuse", or "sum" to add up the rows of one pair.
    sheet
        The sheet of a workbook.
    decimal
        "." or ",", where the file leaves it in doubt.
    encoding
        The text's encoding, where it cannot be told.

    Examples
    --------
    >>> import epifem as ef
    >>> trips = ef.Trips({"from": ["a"], "to": ["b"], "people": [50]}, "from", "to", "people")
    >>> model = ef.Model(["X"], travel={"X": trips})
    >>> result = ef.simulate(model, ef.Domain.well_mixed(regions=["a", "b"]), {"X": {"a": 500}}, t_end=10)
    >>> round(float(result.regions["X"].sel(region="a")[0, -1]))
    184
    """

    source: MatrixSource | Mapping[str, object]
    origin: str | None = None
    destination: str | None = None
    column: str | None = None
    _: KW_ONLY
    kind: Literal["count", "share"] | None = None
    where: Mapping[str, object] | None = None
    unmatched: Literal["refuse", "skip"] = "refuse"
    repeats: Literal["refuse", "sum"] = "refuse"
    sheet: str | None = None
    decimal: str | None = None
    encoding: str | None = None

    def __post_init__(self) -> None:
        if (self.origin, self.destination, self.column).count(None) not in (0, 3):
            raise EpifemError("Give Trips all of origin, destination and column for a long table, or none.")
        choices = {
            "kind": ("count", "share", None),
            "unmatched": ("refuse", "skip"),
            "repeats": ("refuse", "sum"),
        }
        for name, allowed in choices.items():
            if getattr(self, name) not in allowed:
                raise EpifemError(
                    f"{name} is {getattr(self, name)!r}. Give {allowed[0]!r} or {allowed[1]!r}."
                )

    @staticmethod
    def gravity(
        share: Value = 0.04, *, power: float = 2.0, length: float | None = None, attraction: float = 1.0
    ) -> Gravity:
        """Trips to other regions, in proportion to their people and falling with their distance.

        Distances are between the regions' centres of population. A well-mixed domain needs fields `lon` and
        `lat` for them.

        Parameters
        ----------
        share
            The share of each region's people who leave it (for travel, per unit of time). It may differ by
            region.
        power
            Trips fall as the distance to this power.
        length
            If given, they fall as exp(-distance / length) instead. In km on a map.
        attraction
            Trips rise as the destination's people to this power.

        Returns
        -------
        Gravity
            Trips that are worked out from each run's initial population.

        Examples
        --------
        >>> import epifem as ef
        >>> commuting = ef.Commuting(ef.Trips.gravity(0.04, length=22))
        """
        return Gravity(share, power, length, attraction)

    @staticmethod
    def radiation(share: Value = 0.04) -> Radiation:
        """Trips to other regions by the radiation model, in which the people in between deter them.

        Parameters
        ----------
        share
            The share of each region's people who leave it (for travel, per unit of time). It may differ by
            region.

        Returns
        -------
        Radiation
            Trips that are worked out from each run's initial population.

        Examples
        --------
        >>> import epifem as ef
        >>> commuting = ef.Commuting(ef.Trips.radiation(0.04))
        """
        return Radiation(share)


@dataclass(frozen=True)
class Gravity:
    """What `Trips.gravity` gives."""

    share: Value = 0.04
    power: float = 2.0
    length: float | None = None
    attraction: float = 1.0

    def __post_init__(self) -> None:
        require_number(self.power, "The power of gravity", least=0)
        require_number(self.attraction, "The attraction of gravity", least=0)
        if self.length is not None:
            require_number(self.length, "The length of gravity", above=0)


@dataclass(frozen=True)
class Radiation:
    """What `Trips.radiation` gives."""

    share: Value = 0.04
