"""What differs from particle to particle besides the state: unknown values, and values that drift."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from epifem.analysis.bounds import Bounds, Unknown
from epifem.checks import is_number, require_number
from epifem.errors import EpifemError

_KEPT = 0.98  # of an unknown's distance from the mean, each time that its copies are told apart


@dataclass(frozen=True)
class Quantity:
    """A value for each particle, held as (1 or regions + 1, groups, particles).

    The engine reads it from the swept `symbols`, one or one for each region, or else from its `row`.
    """

    name: str
    symbols: tuple[str, ...] = ()
    row: str | None = None
    regional: bool = False
    prior: Unknown | None = None
    value: float = 1.0  # where it starts without a prior, and what it is drawn back to
    sigma: float = 0.0
    memory: float = np.inf
    lasting: bool = True  # whether it acts after the start

    def first(self, rows: int, particles: int, random: np.random.Generator) -> np.ndarray:
        values = np.full((rows, 1, particles), self.value)
        if self.prior is not None:
            slots = np.tile(np.arange(particles), (rows if self.regional else 1, 1))
            points = (random.permuted(slots, axis=1) + random.random(slots.shape)) / particles
            values[:, 0] = Bounds([self.prior], logs=True).values(points)
        return values

    def drifted(self, values: np.ndarray, span: float, random: np.random.Generator) -> np.ndarray:
        """The values after a random walk of their logarithm, or its Ornstein-Uhlenbeck process."""
        kicks = random.standard_normal((len(values) if self.regional else 1, *values.shape[1:]))
        if np.isinf(self.memory):
            return values * np.exp(self.sigma * np.sqrt(span) * kicks)
        kept = np.exp(-span / self.memory)
        deviation = self.sigma * np.sqrt(self.memory / 2 * (1 - kept**2))
        return self.value * (values / self.value) ** kept * np.exp(deviation * kicks)

    def renewed(self, values: np.ndarray, random: np.random.Generator) -> np.ndarray:
        """The values after resampling.

        Blocks that share a value agree on its mean. Copies of an unknown part by Liu and West's kernel,
        which keeps the mean and the variance.
        """
        pooled = len(values) > 1 and not self.regional
        if self.sigma:
            means = np.log(values).mean(axis=-1, keepdims=True) if pooled else None
            return values if means is None else values * np.exp(means[:-1].mean(axis=0) - means)
        if self.prior is None or not self.lasting:
            return values
        bounds = Bounds([self.prior], logs=True)
        points = bounds.point(values)
        means, spreads = points.mean(axis=-1, keepdims=True), points.std(axis=-1, keepdims=True)
        kicks = np.sqrt(1 - _KEPT**2) * spreads * random.standard_normal(points.shape)
        points = (means[:-1].mean(axis=0) if pooled else means) + _KEPT * (points - means) + kicks
        return bounds.values(1 - np.abs(1 - np.abs(points)))  # reflected at the bounds


def read_drift(name: str, given: Any) -> tuple[float, float]:
    """The strength of a drift, and the time over which it forgets."""
    pair = (given, np.inf) if is_number(given) else tuple(given) if isinstance(given, Sequence) else ()
    if len(pair) != 2 or not is_number(pair[1]) or not pair[1] > 0:
        raise EpifemError(
            f"The drift of {name!r} is {given!r}. Give its strength per square root of time, or a pair of "
            "that and the time over which it returns."
        )
    return require_number(pair[0], f"The drift of {name!r}", above=0), float(pair[1])
