"""Richardson's extrapolation, with the order of convergence measured row by row."""

import warnings
from dataclasses import dataclass

import numpy as np

# A halving divides the error by 2 at first order and by 4 at second. Where two levels cannot tell, 3 gives
# an estimate within a factor of two at any order from 0.6 upward.
_SLOWEST, _UNKNOWN, _FASTEST = 1.5, 3.0, 4.0
# Errors, as shares. Beyond FAR, a run is outside the range in which the order is steady.
FAR, GOAL, _NEGLIGIBLE = 1e-1, 1e-2, 1e-3


@dataclass(frozen=True)
class Levels:
    """Outcomes of runs whose step or edge is halved from each to the next: levels x rows x paths.

    `scale` is what each row's error is taken as a share of. It is infinite for a row that follows no order.
    """

    samples: np.ndarray
    scale: np.ndarray
    assumed: float = _UNKNOWN  # the ratio where it cannot be measured

    @property
    def means(self) -> np.ndarray:
        return _mean_and_error(self.samples)[0]

    @property
    def ratio(self) -> np.ndarray:
        """By how much a further halving divides the error."""
        if len(self.samples) < 3:
            return np.full(len(self.scale), self.assumed)
        before, last = np.diff(self.means[-3:], axis=0)
        ratio = np.divide(before, last, out=np.full(len(last), _FASTEST), where=before * last > 0)
        return np.where(self._last_is_noise(), self.assumed, np.clip(ratio, _SLOWEST, _FASTEST))

    def error(self, level: int = 0) -> np.ndarray:
        """The value after `level` halvings, run or not, minus the converged value."""
        means, last = self.means, len(self.samples) - 1
        if not last:
            return np.zeros(len(self.scale))
        tail = (means[-2] - means[-1]) / (self.ratio - 1) * np.isfinite(self.scale)
        tail = np.where(means[-1] >= 0, np.minimum(tail, means[-1]), tail)  # no number of people is negative
        return means[level] - means[-1] + tail if level <= last else tail / self.ratio ** (level - last)

    def shares(self, errors: np.ndarray) -> np.ndarray:
        """The size of `errors` against `scale`; zero for a row that is undefined."""
        return np.nan_to_num(np.abs(errors) / np.where(self.scale > 0, self.scale, np.inf))

    def sampling_error(self) -> np.ndarray:
        """The standard error of `error()`, from each path's own estimate. Zero for one path."""
        if len(self.samples) == 1:
            return np.zeros(len(self.scale))
        tails = (self.samples[-2] - self.samples[-1]) / (self.ratio[:, None] - 1)
        return _mean_and_error(self.samples[0] - self.samples[-1] + tails)[1]

    def settled(self) -> bool:
        """Whether the last halving added so little that what is left cannot double the estimate."""
        if len(self.samples) < 3:
            return False
        last, whole = np.abs(self.means[[-2, 0]] - self.means[-1])
        return not ((last > 0.4 * whole) & (last > _NEGLIGIBLE * self.scale) & ~self._last_is_noise()).any()

    def enough(self) -> bool:
        """Whether the levels have settled and reach the goal, so that the advice needs no extrapolation."""
        beyond = np.abs(self.error(len(self.samples) - 1)) > GOAL * self.scale
        return self.settled() and not (beyond & ~self._last_is_noise()).any()

    def _last_is_noise(self) -> np.ndarray:
        change, error = _mean_and_error(self.samples[-1] - self.samples[-2])
        return np.abs(change) < 3 * error


def _mean_and_error(samples: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean along the last axis and its standard error, without the paths on which a row is undefined."""
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        spread = np.nanstd(samples, axis=-1, ddof=1) / np.sqrt(np.isfinite(samples).sum(axis=-1))
        return np.nanmean(samples, axis=-1), np.nan_to_num(spread)
