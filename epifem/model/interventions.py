"""What is done to an epidemic at set times. Times are numbers or dates, and steps land on them."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from epifem.checks import is_number, name_tuple, require_number, settle
from epifem.dates import Moment, as_moment
from epifem.errors import EpifemError


def _moments(time: Any) -> Moment | tuple[Moment, ...]:
    if isinstance(time, Iterable) and not isinstance(time, str):
        return tuple(as_moment(each, "An intervention's time") for each in time)
    return as_moment(time, "An intervention's time")


def _regions(regions: Any) -> tuple[str, ...] | None:
    return None if regions is None else name_tuple(regions, "regions")


@dataclass(frozen=True)
class Change:
    """From `start` to `end`, in `regions` or everywhere, a parameter takes `value` or is scaled by `factor`.

    `parameter` may also be "diffusion", for every diffusivity, or "diffusion.I" for that of I.
    Changes that overlap apply in the order listed.
    """

    parameter: str
    start: Any = 0.0
    end: Any = None
    value: Any = None
    factor: Any = None
    regions: Any = None

    def __post_init__(self) -> None:
        if (self.value is None) == (self.factor is None):
            raise EpifemError(f"The Change of {self.parameter!r} needs either a value or a factor.")
        end = None if self.end is None else as_moment(self.end, "The end of a Change")
        settle(
            self,
            start=as_moment(self.start, "The start of a Change"),
            end=end,
            regions=_regions(self.regions),
        )


@dataclass(frozen=True)
class Arrival:
    """Imported individuals: at `time` (one or several), `value`, such as a `Spot`, is added to a compartment.

    Results report the amount like a flow, as `name` or else "arrivals_<compartment>".
    """

    compartment: str
    time: Any
    value: Any
    name: str | None = None

    def __post_init__(self) -> None:
        settle(self, time=_moments(self.time))


@dataclass(frozen=True)
class Transfer:
    """At `time` (one or several), a `fraction` of `source`, or `count` individuals of it, move to `target`.

    A count is taken from `regions`, or from everywhere, in proportion to who is there, and stops at all
    of them. With `target=None` they are removed. Results report the amount like a flow, as `name` or else
    "transfers_<source>_<target>".
    """

    source: str
    target: str | None
    time: Any
    fraction: Any = None
    count: Any = None
    regions: Any = None
    name: str | None = None

    def __post_init__(self) -> None:
        if (self.fraction is None) == (self.count is None):
            raise EpifemError(f"The Transfer from {self.source!r} needs either a fraction or a count.")
        if self.source == self.target:
            raise EpifemError(f"The Transfer leads from {self.source!r} to itself. Give another target.")
        if is_number(self.count):
            require_number(self.count, "The count of a Transfer", least=0)
        if is_number(self.fraction) and not 0 <= self.fraction <= 1:
            raise EpifemError(
                f"The fraction of a Transfer is {self.fraction:g}; it must lie between 0 and 1."
            )
        settle(self, time=_moments(self.time), regions=_regions(self.regions))


def reported_name(intervention: Arrival | Transfer) -> str:
    """The variable under which results give the amount."""
    if isinstance(intervention, Arrival):
        return intervention.name or f"arrivals_{intervention.compartment}"
    return intervention.name or f"transfers_{intervention.source}_{intervention.target or 'out'}"
