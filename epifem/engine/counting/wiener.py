"""Wiener noise on whole individuals, with the right mean and variance at each node and at any step.

Rounding each step's change would add births and deaths without bound as the step shrinks. So each node keeps
a remainder that the noise moves, and gains or loses an individual only when that reaches 1 or -1: Skorokhod's
embedding of a random walk. The count is then a martingale with the noise's own variance, and stays within one
individual of the noise's path. A remainder starts from its stationary, triangular law.
"""

import math
from typing import Any

import numpy as np

from epifem.engine.compiler.jit import jit
from epifem.engine.counting.keys import Keys
from epifem.engine.noise.streams import child, uniform
from epifem.engine.workspace import CARRIED, Workspace

_WIDE = 2.0  # a step's deviation beyond which the first term in 1 / variance serves
_NEGLIGIBLE = 30.0  # an exponent


def remainder_row(name: str) -> str:
    """The row that holds how far the remainder of the noise on `name` has moved from its start."""
    return f"{CARRIED}remainder.{name}"


class Remainders:
    """Turns the rows `change.<name>` and `deviation.<name>` of a batch into whole numbers."""

    def __init__(self, space: Workspace, name: str) -> None:
        self.space, self.keys = space, Keys(space, f"Wiener on {name}")
        self.rows = [space.row(each) for each in (f"change.{name}", f"deviation.{name}", remainder_row(name))]
        self.order = space.layout.order.astype(np.int64)
        self.start = _triangular(Keys(space, f"remainders of {name}").paths, self.order)

    def __call__(self) -> np.ndarray:
        """The step's change in individuals, as (nodes, lanes)."""
        counts = np.zeros(self.rows[0].shape)
        _embed(*self.rows, self.start, self.space.weights, self.keys.now(), self.order, counts)
        return counts


@jit
def _triangular(keys: np.ndarray, order: np.ndarray) -> np.ndarray:
    out = np.empty((len(order), len(keys)))
    for at in range(len(order)):
        for lane in range(len(keys)):
            key = child(keys[lane], order[at])
            out[at, lane] = uniform(key) - uniform(child(key, 0))
    return out


@jit
def _embed(
    changes: np.ndarray,
    deviations: np.ndarray,
    moved: np.ndarray,
    start: np.ndarray,
    weights: np.ndarray,
    keys: np.ndarray,
    order: np.ndarray,
    counts: np.ndarray,
) -> None:
    for at in range(len(order)):
        for lane in range(len(keys)):
            change = changes[at, lane] * weights[at]
            if change != 0:
                before, deviation = start[at, lane] + moved[at, lane], deviations[at, lane] * weights[at]
                side = math.copysign(1.0, before + change)
                key = child(keys[lane], order[at])
                counts[at, lane] = side * _last_touched(side * before, side * change, deviation, key)
                moved[at, lane] += change - counts[at, lane]


@jit
def _last_touched(before: float, change: float, deviation: float, key: Any) -> float:
    """The last whole number on a Brownian bridge that ends at or above zero, or 0 if there is none.

    Seen from its end, the bridge leaves that cell by the top with a chance that the method of images gives.
    """
    low = np.floor(before + change)
    part, variance = before + change - low, deviation * deviation
    if deviation > _WIDE:
        return low + (uniform(key) < part - part * (1 - part) * change / variance)
    chance, sign, beyond, image = 0.0, 1.0, low + 1 - before, 1 - part
    while True:
        exponent = ((image + beyond) ** 2 - change * change) / (2 * variance)
        if not exponent < _NEGLIGIBLE:
            break
        chance += sign * math.exp(-exponent)
        image += 2 * part if sign > 0 else 2 * (1 - part)
        sign = -sign
    return low + (uniform(key) < chance)
