"""Times given as numbers or as dates. With a start date, one unit of time is a day."""

import datetime
from typing import Any

import numpy as np

from epifem.aliases import Moment
from epifem.checks import is_number, require_number
from epifem.errors import EpifemError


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
