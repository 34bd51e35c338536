"""Aggregation in a model with strata."""

import numpy as np

from epifem.engine.nonlocal_terms.aggregation import Aggregation


class StratifiedAggregation(Aggregation):
    """The aggregation `one` within each stratum, whose nodes are a row of `positions`."""

    def __init__(self, one: Aggregation, positions: np.ndarray) -> None:
        self._one, self._positions, self.moving, self.bytes = one, positions, one.moving, one.bytes
        self.edges = np.concatenate([each[one.edges] for each in positions], axis=1)

    def __call__(self, u: np.ndarray, dt: float) -> None:
        for positions in self._positions:
            own = u.take(positions, axis=1)
            self._one(own, dt)
            u[:, positions] = own
