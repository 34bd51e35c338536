"""What is done to an epidemic at set times, on which steps land, or when a condition holds."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from epifem.aliases import Moment, Moments, Names, Value
from epifem.checks import is_number, name_tuple, require_number, settle
from epifem.dates import as_moment
from epifem.errors import EpifemError
from epifem.expressions import parse


def _require_conditions(*conditions: object) -> None:
    for text in (each for each in conditions if each is not None):
        if not isinstance(text, str):
            raise EpifemError(f'A trigger is a condition in text, such as "total(H) > 500", not {text!r}.')
        parse(text)


def _moments(time: Any, when: str | None) -> Moment | tuple[Moment, ...] | None:
    _require_conditions(when)
    if (time is None) == (when is None):
        raise EpifemError("An Arrival or a Transfer needs either a time or a condition `when`.")
    if time is None:
        return None
    if isinstance(time, Iterable) and not isinstance(time, str):
        return tuple(as_moment(each, "An intervention's time") for each in time)
    return as_moment(time, "An intervention's time")


def _regions(regions: Any) -> tuple[str, ...] | None:
    return None if regions is None else name_tuple(regions, "regions")


@dataclass(frozen=True)
class Change:
    """A parameter that takes another value for a while, or is scaled, everywhere or in some regions.

    Changes that overlap apply in the order listed.

    Parameters
    ----------
    parameter
        The parameter's name; or "diffusion", for every diffusivity, or "diffusion.I" for that of I.
        "commuting", "travel" and "travel.I" scale the trips from and to `regions`.
    start
        The model time or date at which the change begins.
    end
        The model time or date at which it is lifted; by default never.
    value
        The parameter's value meanwhile, in its own unit.
    factor
        What the parameter is multiplied by meanwhile, in place of `value`.
    regions
        The regions where it applies; by default everywhere.
    when
        A condition on totals, such as "total(H) > 500". The change starts when it first holds, on each path;
        with `region_total`, in each region on its own. `start` and `end` then bound the time in which it can.
    until
        A condition that ends the change. It can start again when `when` holds again.

    Examples
    --------
    >>> import epifem as ef
    >>> lockdown = ef.Change("beta", start="2020-03-09", end="2020-05-04", factor=0.4)
    >>> model = ef.models.sir().replace(interventions=[lockdown])
    """

    parameter: str
    start: Moment = 0.0
    end: Moment | None = None
    value: Value | None = None
    factor: Value | None = None
    regions: Names | None = None
    when: str | None = None
    until: str | None = None

    def __post_init__(self) -> None:
        _require_conditions(self.when, self.until)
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
    """Imported individuals, added to a compartment at set times.

    Parameters
    ----------
    compartment
        The compartment that they join.
    time
        One or several model times or dates.
    value
        The density that is added each time: any value, such as a `Spot` for a number of people at a place.
    name
        The name under which results report the amount, like a flow; by default "arrivals_<compartment>".
    when
        A condition on totals, such as "total(I) > 100", in place of `time`. They arrive each time that it
        turns true, on each path; with `region_total`, in each region on its own.

    Examples
    --------
    >>> import epifem as ef
    >>> model = ef.models.sir().replace(interventions=[ef.Arrival("I", time=[2, 5], value=3)])
    >>> result = ef.simulate(model, ef.Domain.well_mixed(), {"S": 1000}, t_end=10)
    >>> float(result.totals["arrivals_I"].sum())
    6.0
    """

    compartment: str
    time: Moments | None = None
    value: Value | None = None
    name: str | None = None
    when: str | None = None

    def __post_init__(self) -> None:
        if self.value is None:
            raise EpifemError(f"The Arrival in {self.compartment!r} needs a value, such as a Spot.")
        settle(self, time=_moments(self.time, self.when))


@dataclass(frozen=True)
class Transfer:
    """Individuals moved from one compartment to another at set times, as by a vaccination campaign.

    Parameters
    ----------
    source
        The compartment that they leave.
    target
        The compartment that they join, or None to remove them.
    time
        One or several model times or dates.
    fraction
        The share of `source` that moves each time, between 0 and 1.
    count
        The number of individuals that move each time, in place of `fraction`. They are taken in proportion to
        who is there, and never more than there are.
    regions
        The regions where it applies; by default everywhere.
    name
        The name under which results report the amount, like a flow; by default "transfers_<source>_<target>".
    when
        A condition on totals, such as "total(I) > 100", in place of `time`. They move each time that it turns
        true, on each path; with `region_total`, in each region on its own.

    Examples
    --------
    >>> import epifem as ef
    >>> campaign = ef.Transfer("S", "R", time=5, fraction=0.25, name="vaccinated")
    >>> model = ef.models.sir().replace(interventions=[campaign])
    >>> result = ef.simulate(model, ef.Domain.well_mixed(), {"S": 1000}, t_end=10)
    >>> float(result.totals["vaccinated"].sum())
    250.0
    """

    source: str
    target: str | None
    time: Moments | None = None
    fraction: Value | None = None
    count: Value | None = None
    regions: Names | None = None
    name: str | None = None
    when: str | None = None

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
        settle(self, time=_moments(self.time, self.when), regions=_regions(self.regions))


def times_of(intervention: Arrival | Transfer) -> tuple[Moment, ...]:
    """The times at which it happens, be they one or several."""
    times = _moments(intervention.time, intervention.when)
    return () if times is None else times if isinstance(times, tuple) else (times,)


def reported_name(intervention: Arrival | Transfer) -> str:
    """The variable under which results give the amount."""
    if isinstance(intervention, Arrival):
        return intervention.name or f"arrivals_{intervention.compartment}"
    return intervention.name or f"transfers_{intervention.source}_{intervention.target or 'out'}"
