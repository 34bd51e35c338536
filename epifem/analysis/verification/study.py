"""The runs that `verify` makes."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from epifem.aliases import Values
from epifem.analysis.verification.extrapolation import GOAL, Levels
from epifem.domain.domain import Domain
from epifem.errors import EpifemError, EpifemWarning, warn
from epifem.model.model import Model
from epifem.model.noise import Demographic
from epifem.model.roles import roles
from epifem.results.peaks import populations, total
from epifem.results.result import Result
from epifem.results.summary import measures_by_path
from epifem.simulation.simulate import simulate

_MOST_HALVINGS = 5
# A run beyond those that are always made must stay under this many nodes, and nodes x steps x paths.
_MOST_NODES, _MOST_WORK = 200_000, 3e8


class Study:
    """The runs, of which only each path's outcomes are kept. Every value is read anew on each mesh."""

    def __init__(
        self,
        model: Model,
        domain: Domain,
        initial: Values,
        settings: dict[str, Any],
        report: Callable[[float], None],
    ) -> None:
        self.model, self.domain, self.initial, self.report = model, domain, initial, report
        self.done, self.finest = 0.0, domain
        settings = {key: value for key, value in settings.items() if key not in ("record", "keep_end")}
        result = simulate(model, domain, initial, **settings, progress=self.stage(0.05))
        own = {key: value for key, value in settings.items() if key not in ("store", "resume", "force")}
        self.settings = own | {key: result.settings[key] for key in ("seed", "save_every")} | {"keep": 0}
        self.dt, self.rows = result.dt, list(measures_by_path(result))
        self.steps = [self.outcomes(result)]
        self.work = result.settings["t_end"] / self.dt * result.settings["paths"]
        self.counted = any(isinstance(noise, Demographic) for noise in model.noise)
        self.work *= (10 if self.counted else 1) * (4 if domain.cells.shape[1] == 4 else 1)
        # What is left of a compartment at the end may be next to nothing, so it is set against its peak.
        self.floor = np.zeros(len(self.rows))
        for name in model.compartments:
            self.floor[self.rows.index(f"final_{name}")] = _pooled(result, [name]).mean(axis=0).max()
        self.times, self.courses = result.totals["time"].values, {}
        for group in populations(model):
            if (name := "peak_time" + group.suffix) in self.rows:
                self.courses[self.rows.index(name)] = _pooled(result, group.infected)
        self.error_map = np.zeros(len(domain.points))
        # The meshes are compared at a shorter step, since the error in time depends on the mesh too.
        self.halvings = 2 if self.affordable(domain, 1, 2) else 1

    def stage(self, share: float) -> Callable[[float], None]:
        """A function that reports a run's progress as `share` of what is left to do."""
        first, self.done = self.done, self.done + share * (1 - self.done)
        last = self.done
        return lambda fraction: self.report(first + fraction * (last - first))

    def affordable(self, domain: Domain, refinements: int, halvings: int) -> bool:
        nodes = len(domain.points) * 2 ** ((domain.cells.shape[1] - 1) * refinements)
        return nodes <= _MOST_NODES and nodes * self.work * 2**halvings <= _MOST_WORK

    def run(self, domain: Domain, halvings: int, share: float) -> Result:
        settings: dict[str, Any] = {
            **self.settings,
            "dt": self.dt / 2**halvings,
            "progress": self.stage(share),
        }
        with warnings.catch_warnings(action="ignore", category=EpifemWarning):  # the first run has said it
            return simulate(self.model, domain, self.initial, **settings)

    def outcomes(self, result: Result) -> np.ndarray:
        return np.array([each.to_numpy() for each in measures_by_path(result).values()], float)

    def levels(self, samples: list[np.ndarray]) -> Levels:
        known = Levels(np.array(samples), self.floor)
        scale = np.fmax(self.floor, np.abs(known.means[-1]))
        for row, courses in self.courses.items():
            if _is_flat(self.times, courses, samples[0][row], samples[-1][row], self.dt):
                scale[row] = np.inf
        return Levels(known.samples, scale)

    def in_time(self) -> Levels:
        for halvings in range(1, _MOST_HALVINGS + 1):
            if halvings > 2 and (
                self.levels(self.steps).enough() or not self.affordable(self.domain, 0, halvings)
            ):
                break
            result = self.run(self.domain, halvings, 0.2)
            self.steps.append(self.outcomes(result))
            if halvings == self.halvings:
                self.coarse = result
        return self.levels(self.steps)

    def in_space(self) -> Levels:
        domain, meshes = self.domain, [self.steps[self.halvings]]
        # Counted individuals meet at their node, so ever finer meshes lead to no epidemic at all.
        for level in range((1 if self.counted else _MOST_HALVINGS) if domain.dim else 0):
            if level and (self.levels(meshes).enough() or not self.affordable(domain, 1, self.halvings)):
                break
            try:
                domain = domain.refined()
                result = self.run(domain, self.halvings, 0.6)
            except EpifemError as error:
                if not level:
                    warn(f"The error in space is unknown, since the run on a finer mesh failed: {error}")
                    meshes.append(meshes[0] * np.nan)
                break
            meshes.append(self.outcomes(result))
            self.finest = domain
            if not level:
                self.error_map = _misplaced(self.coarse, result)
        return self.levels(meshes)

    def in_time_on_finest(self, time: Levels, space: Levels) -> Levels:
        """The steps again, on the finest mesh, if a finer mesh may be advised."""
        if not (np.abs(space.error()) > GOAL / 4 * space.scale).any():
            return time
        longer = [self.outcomes(self.run(self.finest, halvings, 0.5)) for halvings in range(self.halvings)]
        return Levels(np.array([*longer, space.samples[-1]]), np.fmax(time.scale, space.scale), assumed=2.0)


def _pooled(result: Result, names: Sequence[str]) -> np.ndarray:
    """The total of some compartments: paths x times."""
    values = total(result.totals, names).values
    return values.reshape(*values.shape[:2], -1).sum(axis=2)


def _is_flat(
    times: np.ndarray, courses: np.ndarray, first: np.ndarray, second: np.ndarray, dt: float
) -> bool:
    """Whether the paths' peaks moved from the `first` times to the `second` over ground that is nearly level.

    Beside an ordinary peak at time T, a shift of s T loses several times s^2 of the height.
    """
    level = []
    for course, old, new in zip(courses, first, second, strict=True):
        here, there = np.interp([old, new], times, course)
        shift = abs(new - old) / max(old, new, dt)
        level.append(abs(new - old) > 2 * dt and abs(here - there) < min(shift**2, 0.05) * here)
    return bool(np.mean(level) > 0.5)


def _misplaced(coarse: Result, fine: Result) -> np.ndarray:
    """Each node's share of the difference between two meshes' infected, over all saved times."""
    weights = coarse.domain.weights
    found = np.zeros(len(weights))
    for name in roles(coarse.model).infected or coarse.model.compartments:
        difference = np.abs(coarse.mean[name].values - fine.mean[name].values[..., : len(weights)])
        found += difference.reshape(-1, len(weights)).sum(axis=0) * weights
    return found / (found.sum() or 1)
