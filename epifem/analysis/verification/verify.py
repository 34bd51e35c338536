"""A run, repeated with shorter steps and on finer meshes."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from epifem.aliases import Moment, Progress, Values
from epifem.analysis.verification.extrapolation import GOAL, Levels
from epifem.analysis.verification.table import Verification, tabulate
from epifem.domain.domain import Domain
from epifem.errors import EpifemError, EpifemWarning, listing, warn
from epifem.model.model import Model
from epifem.model.noise import Demographic, Jumps, Wiener
from epifem.model.roles import roles
from epifem.model.serialization import require_arguments
from epifem.results.result import Result
from epifem.results.summary import measures_by_path
from epifem.simulation.progress import reporting
from epifem.simulation.simulate import simulate

_MOST_HALVINGS = 5
# A run beyond the four that are always made must stay under this many nodes, and nodes x steps x paths.
_MOST_NODES, _MOST_WORK = 200_000, 3e8
_FAR = 0.1  # an error of this share is outside the range where two levels give the order
_HELD = 0.95  # the share of the error that the nodes in `refine_where` hold


def verify(
    model: Model,
    domain: Domain,
    initial: Values,
    *,
    t_end: Moment,
    progress: Progress | None = None,
    **settings: object,
) -> Verification:
    """How far each number in a run's summary is from converged, in time and in space.

    The run is repeated with shorter steps and on refined meshes, under the same noise where the noise allows.
    That costs some fifteen to thirty runs in 2D, and more where runs are quick.

    Parameters
    ----------
    model, domain, initial, t_end
        As for `simulate`.
    progress
        Whether to show a bar (by default, on a terminal), or a function of the fraction done.
    **settings
        Any other keywords of `simulate`, such as `dt`, `paths` and `seed`.

    Returns
    -------
    pandas.DataFrame
        The rows of `Result.summary`. `value` is the mean over the paths. `time_error` and `space_error`
        estimate the value minus the converged value, in the row's own unit. The table also has the attributes
        `advice`, which is printed under it; `dt` and `refinements`, which would bring every row within 1%;
        `sampling_error`, the standard errors of the estimates; `error_map`, each node's share of the error in
        space; and `refine_where`, true at the nodes that hold most of it, for `Domain.refined`.

    Examples
    --------
    >>> import epifem as ef
    >>> line, start = ef.Domain.interval(0, 100, size=2), {"S": 100, "I": ef.Spot(0, count=10, radius=5)}
    >>> table = ef.verify(ef.models.sir(diffusion=1.0), line, start, t_end=60)
    >>> list(table.columns)
    ['value', 'time_error', 'space_error']
    >>> bool(table.space_error["infections"] > 0)  # a coarse mesh speeds the front
    True
    """
    given: dict[str, Any] = {"t_end": t_end, **settings}
    require_arguments(simulate, ["model", "domain", "initial", *given])
    with reporting(progress, "Verifying") as report:
        study = _Study(model, domain, initial, given, report or (lambda fraction: None))
        time = study.in_time()
        space = study.in_space()
        finer = study.in_time_on_finest(time, space)
        study.report(1.0)
    table = tabulate(study.rows, time, space, finer, study.dt, domain)
    order = np.argsort(-study.error_map)
    held = np.cumsum(study.error_map[order]) - study.error_map[order]
    table.error_map = study.error_map
    table.refine_where = (held < _HELD)[np.argsort(order)] & (study.error_map > 0)
    for text in _cautions(model, domain, table, time, space):
        table.advice += f"\n{text}"
        warn(text)
    return table


class _Study:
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
            course = result.totals[name].mean("path").values
            self.floor[self.rows.index(f"final_{name}")] = course.reshape(len(course), -1).sum(axis=1).max()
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
        settings = self.settings | {"dt": self.dt / 2**halvings, "progress": self.stage(share)}
        with warnings.catch_warnings(action="ignore", category=EpifemWarning):  # the first run has said it
            return simulate(self.model, domain, self.initial, **settings)

    def outcomes(self, result: Result) -> np.ndarray:
        return np.array([each.to_numpy() for each in measures_by_path(result).values()], float)

    def levels(self, samples: list[np.ndarray]) -> Levels:
        known = Levels(np.array(samples), self.floor)
        return Levels(known.samples, np.fmax(self.floor, np.abs(known.means[-1])))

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
        return Levels(np.array([*longer, space.samples[-1]]), space.scale, assumed=2.0)


def _misplaced(coarse: Result, fine: Result) -> np.ndarray:
    """Each node's share of the difference between two meshes' infected, over all saved times."""
    weights = coarse.domain.weights
    found = np.zeros(len(weights))
    for name in roles(coarse.model).infected or coarse.model.compartments:
        difference = np.abs(coarse.mean[name].values - fine.mean[name].values[..., : len(weights)])
        found += difference.reshape(-1, len(weights)).sum(axis=0) * weights
    return found / (found.sum() or 1)


def _cautions(
    model: Model, domain: Domain, table: Verification, time: Levels, space: Levels
) -> Iterator[str]:
    for kind, cause, levels in (("time", "dt", time), ("space", "mesh", space)):
        if len(levels.samples) == 1:
            continue
        scale = np.where(levels.scale > 0, levels.scale, np.inf)
        if apart := [_label(noise) for noise in model.noise if not _is_shared(noise, kind, domain)]:
            size = "One path cannot tell how much, so give more paths."
            if (paths := levels.samples.shape[2]) > 1:
                shares = np.nan_to_num(levels.sampling_error() / scale)
                size = (
                    f"With {paths:,} paths that is up to {100 * shares.max():.2g}% (one standard error, of "
                    f"{table.index[shares.argmax()]}). Four times the paths would halve it."
                )
            yield (
                f"{listing(apart, show=str)} is drawn afresh for each {cause}, "
                f"so {kind}_error includes sampling error. {size}"
            )
        elif not levels.settled() and (far := np.abs(levels.error()) > _FAR * scale).any():
            yield (
                f"The {kind}_error of {listing(table.index[far])} is rough, and may be larger: the finest "
                "run is still far from converged. Follow the advice, and verify again."
            )


def _is_shared(noise: object, kind: str, domain: Domain) -> bool:
    """Whether a source takes the same course after a refinement in "time" or in "space"."""
    if isinstance(noise, Wiener):
        return noise.length is None or not domain.dim or (kind == "space" and noise.length > 0)
    return isinstance(noise, Jumps) and (kind == "time" or noise.radius != 0)


def _label(noise: Any) -> str:
    on = getattr(noise, "on", ())
    return f"The {type(noise).__name__} noise" + f" on {', '.join(on)}" * bool(on)
