"""Times given as numbers or as dates. With a start date, one unit of time is a day."""

import datetime
from collections.abc import Sequence
from typing import Any

import numpy as np

from epifem.aliases import Moment
from epifem.checks import is_number, require_number
from epifem.errors import EpifemError

CALENDAR_UNITS = {"week": 7.0, "mmwr week": 7.0, "month": 32.0}


def as_date(value: Any, what: str) -> str:
    """A date, or a date and time, in ISO form."""
    try:
        if isinstance(value, np.datetime64):
            value = str(value.astype("datetime64[s]"))
        text = value.isoformat() if isinstance(value, datetime.date) else value.strip()
        moment = datetime.datetime.fromisoformat(text).replace(tzinfo=None)
    except (ValueError, AttributeError, TypeError):
        raise EpifemError(f"{what} is {value!r}, which is not a date. Write dates as 2020-03-08.") from None
    return moment.isoformat().removesuffix("T00:00:00")


def as_moment(value: Any, what: str) -> float | str:
    """A model time as a float, or a date in ISO form."""
    return require_number(value, what) if is_number(value) else as_date(value, what)


def model_time(moment: Moment, start_date: str | None) -> float:
    """A moment in the model's unit of time: a date counts the days since `start_date`."""
    if isinstance(moment, datetime.date | np.datetime64):
        moment = as_date(moment, "A time")
    if not isinstance(moment, str):
        return moment
    if start_date is None:
        raise EpifemError(f"The date {moment} needs a calendar. Give the run a start_date.")
    elapsed = datetime.datetime.fromisoformat(moment) - datetime.datetime.fromisoformat(start_date)
    return elapsed / datetime.timedelta(days=1)


def dates(start_date: str, times: np.ndarray) -> np.ndarray:
    """Model times as dates, to the second."""
    return np.datetime64(start_date, "s") + np.round(np.asarray(times) * 86400).astype("timedelta64[s]")


def require_one_year(moments: Sequence[str], what: str) -> None:
    """Refuse rising dates in ISO form that run for more than a calendar year."""
    if moments[-1] > f"{int(moments[0][:4]) + 1:04d}{moments[0][4:]}":
        raise EpifemError(
            f"{what} runs from {moments[0]} to {moments[-1]} but repeats every year. Give "
            "the values of one year."
        )


def every_year(moments: np.ndarray, start_date: str, years: int) -> tuple[np.ndarray, np.ndarray]:
    """The model times of one year's dates in every year about a run of `years`, and which date each is.

    Where a year has no 29 February, that date is left out if 1 March is given, and else falls on it.
    """
    months = moments.astype("datetime64[M]")
    first = (np.datetime64(start_date).astype("datetime64[Y]") - moments[0].astype("datetime64[Y]")).astype(
        int
    )
    shifts = 12 * (first + np.arange(-2, years + 3))[:, None]
    repeated = ((months + shifts).astype("datetime64[s]") + (moments - months)).ravel()
    # Of two that fall together, the later holds.
    distinct, position = np.unique(repeated[::-1], return_index=True)
    times = (distinct - np.datetime64(start_date, "s")) / np.timedelta64(1, "D")
    return times, (len(repeated) - 1 - position) % len(moments)


def calendar_marks(unit: str, start_date: str, t_end: float) -> np.ndarray:
    """The model times, from 0 to `t_end`, at which a "month" or a "week" starts: ISO weeks do on Mondays."""
    first, last = dates(start_date, np.array([0, t_end]))
    if unit == "month":
        marks = np.arange(first.astype("datetime64[M]"), last.astype("datetime64[M]") + 1)
    else:
        start = np.busday_offset(
            first.astype("datetime64[D]"), 0, "backward", "Sun" if "mmwr" in unit else "Mon"
        )
        marks = np.arange(start, last.astype("datetime64[D]") + 1, 7)
    times = (marks.astype("datetime64[s]") - first) / np.timedelta64(1, "D")
    return times[(times >= 0) & (times <= t_end)]
