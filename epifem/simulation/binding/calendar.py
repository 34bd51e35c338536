"""Schedules on the calendar: one that repeats every year, and that of a raster's layers."""

from dataclasses import dataclass, field

import numpy as np

from epifem.data.layers import Layers
from epifem.dates import every_year, require_one_year
from epifem.errors import EpifemError, warn
from epifem.readers.table_times import DAY, first_and_last, moment_text
from epifem.simulation.binding.schedule import Schedule

_YEAR = 365.2425


@dataclass(frozen=True)
class Yearly(Schedule):
    """The same `dates` in every year, leap years too. `times` and `period` describe it only roughly."""

    dates: np.ndarray
    start_date: str
    _written_out: dict[int, Schedule] = field(default_factory=dict, compare=False)

    def __post_init__(self) -> None:
        require_one_year([str(each) for each in self.dates], "The value")

    def __call__(self, time: np.ndarray) -> np.ndarray:
        return self._until(float(np.max(time, initial=0)))(time)

    def jumps(self, t_end: float) -> np.ndarray:
        return self._until(t_end).jumps(t_end)

    def _until(self, time: float) -> Schedule:
        years = 2 ** int(time / _YEAR + 1).bit_length()
        if years not in self._written_out:
            times, which = every_year(self.dates, self.start_date, years)
            self._written_out[years] = Schedule(times, self.values[which], self.linear, None)
        return self._written_out[years]


def yearly(dates: np.ndarray, values: np.ndarray, linear: bool, start_date: str | None) -> Yearly:
    if start_date is None:
        raise EpifemError("A value with period='year' needs a calendar. Give the run a start_date.")
    times = every_year(dates, start_date, 0)[0]
    return Yearly(times[times >= 0][: len(dates)], values, linear, _YEAR, dates, start_date)


@dataclass(frozen=True)
class _Covering(Schedule):
    """The layers of a raster that ends at the time `end`. Any run asks for its jumps, and so is told."""

    end: float
    note: str

    def jumps(self, t_end: float) -> np.ndarray:
        if t_end > self.end * (1 + 1e-12):
            warn(self.note)
        return super().jumps(t_end)


def layer_schedule(layers: Layers, start_date: str | None, what: str) -> Schedule:
    """The number of the layer that holds at each time."""
    times, subject = layers.times, f"The Raster for {what}"
    numbers = np.arange(len(times.start), dtype=float)
    if start_date is None:
        raise EpifemError(f"{subject} has dates, which need a calendar. Give the run a start_date.")
    if layers.raster.period or times.meaning == "months of any year":
        return yearly(times.start, numbers, False, start_date)
    origin = np.datetime64(start_date, "s")
    ends = times.end if times.end is not None else times.start + np.diff(times.start).min()
    if origin >= ends[-1]:
        raise EpifemError(
            f"{subject} ends before the run starts: its {first_and_last(times)}. Check start_date, or give "
            "period='year' to repeat one year."
        )
    if origin < times.start[0]:
        warn(f"{subject} starts on {moment_text(times.start[0])}, and its first layer holds until then too.")
    if times.end is not None and (gaps := np.flatnonzero(times.start[1:] > times.end[:-1])).size:
        warn(
            f"{subject} has gaps, the first from {moment_text(ends[gaps[0]])}, through "
            "which a layer holds on."
        )
    note = f"{subject} ends on {moment_text(ends[-1])}, and its last layer holds for the rest of the run."
    return _Covering((times.start - origin) / DAY, numbers, False, None, (ends[-1] - origin) / DAY, note)
