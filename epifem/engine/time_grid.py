"""The steps of a run."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from epifem.errors import EpifemError

MAX_STEPS = 20_000_000
_SNAP = 1e-6  # of a step: closer times are the same time


@dataclass(frozen=True)
class TimeGrid:
    """Regular steps of `dt`, with those that hold an intervention split at its time.

    Brownian increments belong to the regular steps, so that scenarios whose interventions differ still
    share them. The last part of a split step carries the increment of the whole.
    """

    dt: float
    edges: np.ndarray  # the times between steps
    lengths: np.ndarray
    regular: np.ndarray  # which regular step each lies in
    spans: np.ndarray  # the time that each step's Brownian increment covers
    saves: np.ndarray  # the steps at whose start frames are saved

    @property
    def steps(self) -> int:
        return len(self.lengths)

    def step_at(self, time: float) -> int | None:
        """The step that starts at `time`, if one does. The end counts as a start."""
        index = int(np.searchsorted(self.edges, time - 2 * _SNAP * self.dt))
        found = index < len(self.edges) and abs(self.edges[index] - time) <= 2 * _SNAP * self.dt
        return index if found else None


def make_time_grid(t_end: float, dt: float, save_every: float, breaks: Iterable[float] = ()) -> TimeGrid:
    """The steps of a run. `dt` is shortened, where needed, to divide `save_every`."""
    save_every = min(save_every, t_end)
    if t_end / min(dt, save_every) > MAX_STEPS:
        raise EpifemError(
            f"t_end = {t_end:g} in steps of {min(dt, save_every):g} is more than the limit of {MAX_STEPS:,} "
            "steps. Raise dt and save_every, or shorten the run."
        )
    stride = max(1, math.ceil(save_every / dt - _SNAP))
    if abs(stride * dt - save_every) > 1e-12 * save_every:
        dt = save_every / stride
    count = max(1, math.ceil(t_end / dt - _SNAP))
    whole = np.arange(count + 1) * dt
    whole[::stride] = np.arange(len(whole[::stride])) * save_every
    whole[-1] = t_end

    extra: list[float] = []
    for time in sorted(breaks):
        apart = min(abs(time - each) for each in (round(time / dt) * dt, t_end, *extra[-1:])) > _SNAP * dt
        if 0 < time < t_end and apart:
            extra.append(time)
    edges = np.sort(np.concatenate([whole, extra]))
    regular = np.searchsorted(whole, edges[:-1], side="right") - 1

    def exact(lengths: np.ndarray) -> np.ndarray:
        """Step lengths, with those that differ only by rounding made the same.

        Equal steps must be equal to the bit, to share one factorisation.
        """
        return np.where(np.abs(lengths - dt) <= _SNAP * dt, dt, lengths)

    spans = np.where(edges[1:] == whole[regular + 1], exact(np.diff(whole))[regular], 0.0)
    saves = np.searchsorted(edges, np.append(whole[:-1:stride], t_end))
    return TimeGrid(dt, edges, exact(np.diff(edges)), regular, spans, saves)
