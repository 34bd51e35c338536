"""A Series of numbers as a function of time, and the times at which coefficients jump."""

from dataclasses import dataclass

import numpy as np

from epifem.engine.time_grid import MAX_STEPS
from epifem.errors import EpifemError


@dataclass(frozen=True)
class Schedule:
    times: np.ndarray
    values: np.ndarray
    linear: bool
    period: float | None

    def __post_init__(self) -> None:
        if self.period is not None and np.ptp(self.times) > self.period * (1 + 1e-12):
            raise EpifemError(
                f"A Series covers {np.ptp(self.times):g} units of time but repeats every {self.period:g}. "
                "Give the values of one period."
            )

    def __call__(self, time: np.ndarray) -> np.ndarray:
        times, values = self.times, self.values
        if self.period is not None:
            time = times[0] + (time - times[0]) % self.period
            if np.ptp(times) < self.period:
                times, values = np.append(times, times[0] + self.period), np.append(values, values[0])
        if self.linear:
            return np.interp(time, times, values)
        return values[np.maximum(np.searchsorted(times, time, side="right") - 1, 0)]

    def knots(self, t_end: float) -> np.ndarray:
        """The schedule's times, repeated to `t_end` or a little beyond if it has a period."""
        if self.period is None:
            return self.times
        if t_end / self.period * len(self.times) > MAX_STEPS:
            raise EpifemError(
                f"A Series with period {self.period:g} changes too often for any run. Lengthen it."
            )
        return (self.times % self.period + self.period * np.arange(t_end / self.period + 1)[:, None]).ravel()

    def jumps(self, t_end: float) -> np.ndarray:
        if not self.linear:
            return self.knots(t_end) if self.period else self.times[1:][np.diff(self.values) != 0]
        if self.period and np.ptp(self.times) >= self.period and self.values[0] != self.values[-1]:
            return self.knots(t_end)[:: len(self.times)]  # a sawtooth
        return np.empty(0)
