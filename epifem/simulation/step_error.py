"""The error of a step, from pilot runs, as a share of each total's peak.

Judged are the totals of the domain and of its regions, their peaks, the amounts between frames, and the
fields of some frames.
"""

from functools import reduce
from typing import NamedTuple

import numpy as np

from epifem.simulation.pilot import Pair, Pilot, is_multiple

_FAINT = 1e-3  # a region whose peak per head is below this share of the domain's is judged against that
_FIELDS = 0.5  # the weight of a field's error: its absolute value is integrated, so nothing cancels
_FURTHER = 2  # halvings that may be foretold without being run
_ALONE = 3.0  # the margin on a single difference, in which errors of two orders may cancel


class StepError(NamedTuple):
    """The worst error over all that is judged. Without noise, both are the same."""

    paths: float  # the root mean square over paths
    mean: float  # of the mean over paths, beyond what chance explains


def difference(pilot: Pilot, pair: Pair) -> float:
    """The most that halving changed a total."""
    return max(_worst(np.square(each).mean(axis=2)) for each in _Changes(pilot, [pair]).totals(pair)) ** 0.5


def step_errors(pilot: Pilot, pair: Pair, earlier: Pair | None) -> list[StepError]:
    """For the longer step of `pair`, and for each halving of it. `earlier` is the pair of twice that step.

    Two pairs part each value's error into terms of first and second order (Richardson's extrapolation). These
    often have opposite signs, and then one pair alone may show next to nothing. So their sizes are added.
    What differs from path to path is taken to be of first order.
    """
    changes = _Changes(pilot, [pair] if earlier is None else [pair, earlier])
    lengths = 2.0 ** -np.arange(-1, 1 if earlier is None else _FURTHER + 1)  # over the shorter step

    def orders(now: np.ndarray, before: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if earlier is None:
            return _ALONE * now, np.zeros_like(now)
        return (4 * now - before) / 2, (before - 2 * now) / 6

    paths, means = np.zeros((2, len(lengths)))
    for now, before in zip(changes.totals(pair), changes.totals(earlier or pair), strict=True):
        first, second = map(_beyond_chance, orders(now, before))
        scatter = np.abs(now - now.mean(axis=2, keepdims=True)).max(axis=0, initial=0)
        scatter = np.sqrt(np.square(scatter).mean(axis=1))
        for k, length in enumerate(lengths):
            mean = (first * length + second * length**2).max(axis=0, initial=0)
            means[k] = max(means[k], _worst(mean))
            paths[k] = max(paths[k], _worst(np.hypot(mean, scatter * length)))

    if len(pilot.frames):
        now, before = (coarse.fields - fine.fields for coarse, fine in (pair, earlier or pair))
        first, second = map(changes.field_size, (now, 0 * now) if pilot.system.noise else orders(now, before))
        paths = np.maximum(paths, [_worst(first * length + second * length**2) for length in lengths])
    return list(map(StepError, paths.tolist(), (means if pilot.system.noise else paths).tolist()))


class _Changes:
    """What halving changed, at the times that all the runs of `pairs` saw. The first pair is the finest."""

    def __init__(self, pilot: Pilot, pairs: list[Pair]) -> None:
        self.pilot, self.count = pilot, len(pilot.system.compartments)
        self.moments = reduce(np.intersect1d, (self._moments(run.times) for pair in pairs for run in pair))
        finest = pairs[0][1]
        self.saved = is_multiple(self.moments * pilot.t_end, max(pilot.between_looks, pilot.save_every))
        self.saved[-1] = True
        people = self._peak(np.abs(finest.sums[:, :, : self.count]).sum(axis=2, keepdims=True))
        rounding = 100 * np.finfo(pilot.settings.dtype).eps * people[..., -1:] + 1e-300
        share = np.maximum(people / np.maximum(people[..., -1:], 1e-300), _FAINT)
        amounts = self._judged(finest.times, finest.sums)[-1]
        peaks = [self._peak(each) for each in (finest.sums, finest.sums, amounts)]
        self.scales = [np.maximum(np.maximum(p, _FAINT * share * p[..., -1:]), rounding) for p in peaks]

    def totals(self, pair: Pair) -> list[np.ndarray]:
        """Each as (times, cases, draws, variables, regions + 1), over its mean peak."""
        coarse, fine = (self._judged(run.times, run.sums) for run in pair)
        return [self._by_case(a - b) / scale for a, b, scale in zip(coarse, fine, self.scales, strict=True)]

    def field_size(self, fields: np.ndarray) -> np.ndarray:
        """The integral of the absolute value, over the compartment's peak: (frames, cases, compartments)."""
        sizes = self._by_case(np.einsum("fcnp,n->fpc", np.abs(fields), self.pilot.system.weights))
        return _FIELDS * (sizes / self.scales[0][..., : self.count, -1]).mean(axis=2)

    def _judged(self, times: np.ndarray, sums: np.ndarray) -> list[np.ndarray]:
        values = sums[np.searchsorted(self._moments(times), self.moments)]
        amounts = np.diff(values[self.saved, :, self.count :], axis=0)
        return [values, sums.max(axis=0, keepdims=True), amounts]

    def _moments(self, times: np.ndarray) -> np.ndarray:
        return np.round(times / self.pilot.t_end, 11)

    def _by_case(self, values: np.ndarray) -> np.ndarray:
        times, paths, *rest = values.shape
        return values.reshape(times, paths // self.pilot.draws, self.pilot.draws, *rest)

    def _peak(self, values: np.ndarray) -> np.ndarray:
        return self._by_case(np.abs(values).max(axis=0, keepdims=True)).mean(axis=2, keepdims=True)


def _beyond_chance(changes: np.ndarray) -> np.ndarray:
    """The size of the mean over the draws, less two standard errors."""
    chance = 2 * changes.std(axis=2) / max(1, changes.shape[2] - 1) ** 0.5
    return np.maximum(np.abs(changes.mean(axis=2)) - chance, 0)


def _worst(errors: np.ndarray) -> float:
    return float(np.where(np.isnan(errors), np.inf, errors).max(initial=0))
