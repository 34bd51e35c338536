"""Values that change in time: on a schedule, or at random."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from itertools import pairwise
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from epifem.checks import is_number, require_number, require_whole, settle
from epifem.dates import as_moment, require_one_year
from epifem.errors import EpifemError, suggest

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

    from epifem.aliases import Moment, Names, Value
    from epifem.readers.tables import Source


def _listed(items: Any, what: str) -> tuple[Any, ...]:
    if isinstance(items, str | Mapping) or not isinstance(items, Iterable):
        raise EpifemError(f"{what} must be a list, not {items!r}.")
    return tuple(require_number(item, f"Each of {what}") if is_number(item) else item for item in items)


@dataclass(frozen=True)
class Series:
    """A value that follows a schedule.

    The first value holds before the first time and the last after the last, unless the schedule repeats.

    Parameters
    ----------
    times
        Model times or dates, in rising order.
    values
        Any value for each time.
    kind
        With "steps" a value holds from its time until the next; "linear" interpolates.
    period
        The model time after which the schedule repeats, or "year" for the same dates in every calendar year.

    Examples
    --------
    >>> import epifem as ef
    >>> terms = ef.Series(["2021-01-07", "2021-07-15", "2021-09-01"], [0.4, 0.2, 0.4], period="year")
    >>> model = ef.models.sir(beta=terms)
    """

    times: Iterable[Moment]
    values: Iterable[Value]
    kind: str = "steps"
    period: float | Literal["year"] | None = None

    def __post_init__(self) -> None:
        times = tuple(
            as_moment(self._moment(time), "A Series time") for time in _listed(self.times, "the Series times")
        )
        values = _listed(self.values, "the Series values")
        if not times or len(times) != len(values):
            raise EpifemError(
                f"A Series has {len(times)} times and {len(values)} values. Give one value per time."
            )
        if len({type(time) for time in times}) > 1:
            raise EpifemError("A Series mixes dates and numbers as times. Use one or the other.")
        for earlier, later in pairwise(times):
            if not earlier < later:  # type: ignore[operator]
                raise EpifemError(f"Series times must rise, but {later} follows {earlier}. Sort them.")
        if self.kind not in ("steps", "linear"):
            raise EpifemError(
                f"Unknown Series kind {self.kind!r}. {suggest(self.kind, ['steps', 'linear'])} "
                "To repeat either kind, give a period."
            )
        if self.period == "year":
            if not isinstance(times[0], str):
                raise EpifemError("A Series with period='year' has dates for times, of any one year.")
            require_one_year(list(map(str, times)), "A Series")
        elif isinstance(self.period, str):
            raise EpifemError(f"The period of a Series is {self.period!r}. Give a number, or 'year'.")
        elif self.period is not None:
            require_number(self.period, "The period of a Series", above=0)
        settle(self, times=times, values=values)

    def _moment(self, time: Any) -> Any:
        """A pandas period stands at its start, or between others at its middle."""
        if not hasattr(time, "start_time"):
            return time
        length = (time + 1).start_time - time.start_time
        return time.start_time + length / 2 if self.kind == "linear" else time.start_time

    @classmethod
    def from_table(
        cls,
        source: Source,
        key: Names | None,
        column: str | None,
        kind: str = "steps",
        period: float | Literal["year"] | None = None,
        *,
        where: Mapping[str, object] | None = None,
        dated: Literal["start", "end", "last day"] | None = None,
        weeks: Literal["iso", "mmwr", "elapsed"] | None = None,
        date_format: str | None = None,
        sheet: str | None = None,
        decimal: Literal[".", ","] | None = None,
        encoding: str | None = None,
    ) -> Series:
        """Read a schedule of numbers from a table.

        The value of a week, a month or a range holds from its start, or if "linear" stands at its middle.

        Parameters
        ----------
        source
            A CSV or xlsx file, perhaps zipped, or a data frame.
        key, column
            The column of times, or several such as ["year", "week"], and that of values. Both are None if the
            dates are the headings.
        kind, period
            As for `Series`. With period="year", months, weeks and days of the year need no year.
        dated, weeks, date_format
            As for `Cases`. Without `dated`, a date is the moment of its value.
        where, sheet, decimal, encoding
            As for `Table`.

        Returns
        -------
        Series
            With the rows in the order of their times.

        Examples
        --------
        >>> import epifem as ef
        >>> rain = {"month": ["2021-01", "2021-02"], "mm": [12, 40]}
        >>> ef.Series.from_table(rain, "month", "mm").times
        ('2021-01-01', '2021-02-01')
        """
        from epifem.data.schedules import read_schedule
        from epifem.readers.table_times import ANY_YEAR, Calendar

        calendar = Calendar(date_format, weeks, dated, decimal, ANY_YEAR if period == "year" else None)
        times, values, years = read_schedule(
            source, key, column, kind == "linear", calendar, where, sheet, encoding
        )
        series = cls(times, values, kind, period)
        settle(series, _bare_years=years)  # in a run without a calendar they are model times
        return series


@dataclass(frozen=True)
class Switching:
    """A value that follows a Markov chain, drawn for each path.

    Parameters
    ----------
    values
        Any value for each of the chain's states.
    rates
        `rates[i][j]` is the rate of switching from value i to value j, per unit of time; the diagonal is zero
        or, as in a generator matrix, minus the rest of its row. One number is the rate of every switch, and
        for two values `[a, b]` are the rates of leaving each.
    start
        The index of the first value.

    Examples
    --------
    >>> import epifem as ef
    >>> ef.Switching([0.2, 0.5], rates=[1 / 30, 1 / 10]).rates[1]
    (0.1, 0.0)
    """

    values: Iterable[Value]
    rates: ArrayLike
    start: int = 0

    def __post_init__(self) -> None:
        values = _listed(self.values, "the Switching values")
        count = len(values)
        try:
            rates = np.array(self.rates, float)
        except (TypeError, ValueError):
            rates = np.empty(0)
        if rates.ndim == 0:
            rates = rates * (1 - np.eye(count))
        elif rates.shape == (2,) and count == 2:
            rates = np.array([[0, rates[0]], [rates[1], 0]])
        if count < 2 or rates.shape != (count, count):
            raise EpifemError(
                f"Switching needs two or more values and a square table of rates with a row for each; "
                f"it has {count} values and the rates {self.rates!r}."
            )
        diagonal = rates.diagonal().copy()
        np.fill_diagonal(rates, 0)
        if not np.all(np.isfinite(rates) & (rates >= 0)):
            raise EpifemError("Switching rates must be finite and not negative, off the diagonal.")
        if diagonal.any() and not np.allclose(diagonal, -rates.sum(axis=1), rtol=1e-3, atol=0):
            raise EpifemError(
                "Switching takes rates, not probabilities: put zeros on the diagonal, "
                "or minus the rest of each row."
            )
        if require_whole(self.start, "The start of Switching", 0) >= count:
            raise EpifemError(f"The start of Switching is an index into its values: use 0 to {count - 1}.")
        settle(self, values=values, rates=tuple(map(tuple, rates.tolist())), start=int(self.start))
