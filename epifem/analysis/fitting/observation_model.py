"""The counts that a model expects to be reported, as a function of the unknowns."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.interpolate import PchipInterpolator

from epifem.analysis.bounds import Unknown, gathered
from epifem.analysis.parameter_batch import ParameterBatch
from epifem.analysis.parameters import Parameters
from epifem.simulation.settings import Settings

REPORTING = "reporting"
_MOST_SAVED_TIMES = 2000


class ObservationModel:
    """The reported cases that a model expects, as a function of the unknowns.

    `intervals` has the columns region, since and time. `flows` gives the reported share of each.
    """

    def __init__(
        self,
        parameter_set: Parameters,
        unknowns: Sequence[Unknown],
        start: np.ndarray,
        flows: Mapping[str, float],
        intervals: pd.DataFrame,
        settings: Settings,
        client: Any = None,
    ) -> None:
        self.unknowns, self.flows = unknowns, flows
        self.regions = intervals["region"].to_numpy()
        self.times, self.ends = np.unique(intervals[["since", "time"]].to_numpy(), return_inverse=True)
        self.ends = self.ends.reshape(-1, 2)
        self.in_model = np.array([each.name in parameter_set.known for each in unknowns])
        inner = [each for each in unknowns if each.name in parameter_set.known]
        symbols = parameter_set.fresh(len(inner))
        model, initial = parameter_set.set(
            gathered(inner, symbols), dict(zip(symbols, start[self.in_model], strict=True))
        )
        settings = replace(settings, t_end=float(self.times[-1]), save_every=common_divisor(self.times))
        self.batch = ParameterBatch(model, parameter_set.domain, initial, settings, symbols, client)
        self.names = parameter_set.domain.regions

    def __call__(self, sets: np.ndarray) -> np.ndarray:
        """The expected counts (sets, intervals) for values (sets, unknowns): the mean over the paths."""
        return self._counts(self.batch.run(sets[:, self.in_model]), sets)

    def by_path(self, values: np.ndarray) -> np.ndarray:
        """The counts (paths, intervals) of each path under one set of values."""
        sums = self.batch.run(values[None, self.in_model]).swapaxes(0, 1)
        return self._counts(sums, np.tile(values, (len(sums), 1)))

    def _counts(self, sums: np.ndarray, sets: np.ndarray) -> np.ndarray:
        batch = self.batch
        shares = np.array([self.flows.get(name, 0.0) for name in batch.variables])
        amounts = np.einsum("sptvr,v->str", sums, shares) / sums.shape[1]
        with np.errstate(all="ignore"):  # where nothing flows, the slopes divide by zero and are not used
            running = PchipInterpolator(batch.times, amounts.cumsum(axis=1), axis=1)(self.times)
        counts = running[:, self.ends[:, 1], self.regions] - running[:, self.ends[:, 0], self.regions]
        for column in np.flatnonzero(~self.in_model).tolist():
            region = self.unknowns[column].region
            rows = slice(None) if region is None else self.regions == self.names.index(region)
            counts[:, rows] *= sets[:, [column]]
        return counts

    def choose_step(self, values: np.ndarray) -> bool:
        """Fix dt at what these values call for, unless it is that short already. Says whether it changed.

        A step that moved with the unknowns would put jumps into the likelihood.
        """
        batch, before = self.batch, self.batch.settings.dt
        batch.settings = replace(batch.settings, dt=None)
        self(values[None])
        batch.settings = replace(batch.settings, dt=min(batch.dt, before or np.inf))
        return batch.settings.dt != before


def common_divisor(times: np.ndarray) -> float:
    """An interval that lands on all the times. If there is none, they are interpolated from a fine one."""
    divisor, slack = float(times[-1]), 1e-7 * times[-1]
    for time in times:
        while time > slack:
            divisor, time = time, abs(divisor - time * round(divisor / time))
    return float(times[-1] / min(round(times[-1] / divisor), _MOST_SAVED_TIMES))
