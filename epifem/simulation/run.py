"""A problem made ready to step: its engine, and its paths cut into batches."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from epifem.engine.batch import Batch
from epifem.engine.engine import Engine, batch_lanes, runs_across_nodes
from epifem.engine.structure.operators import stratum_positions
from epifem.errors import EpifemError, suggest, warn
from epifem.model.roles import roles
from epifem.results.peaks import populations
from epifem.simulation.binding.problem import Problem
from epifem.simulation.rehearsal import long_work_begins
from epifem.simulation.saving import saving_grid
from epifem.simulation.step_size import choose_save_every, choose_step

MOST_EVENTS = 5_000_000


def recorded_names(problem: Problem) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """The compartments, and the flows and interventions, whose values on the nodes a result holds."""
    model, wanted = problem.model, problem.settings.record
    amounts = tuple(dict.fromkeys([*model.flows, *(pulse.name for pulse in problem.pulses)]))
    if wanted is None:
        return model.compartments, amounts
    for name in set(wanted).difference(model.compartments, amounts):
        raise EpifemError(f"There is no {name!r} to record. {suggest(name, [*model.compartments, *amounts])}")
    kept = {*wanted, *roles(model).infections}
    return tuple(filter(kept.__contains__, model.compartments)), tuple(filter(kept.__contains__, amounts))


def _seed(problem: Problem) -> int:
    """The engine's seed. A run that goes on must not draw the numbers of the earlier one again."""
    return problem.settings.seed + (int(np.float64(problem.origin).view(np.int64)) << 64)


class Run:
    """A problem made ready for stepping.

    `settings` has dt and save_every filled in. Path k draws its random numbers from `streams[k]`, or k.
    """

    def __init__(self, problem: Problem, streams: Sequence[int] | None = None) -> None:
        self.problem, settings = problem, problem.settings
        self.streams = None if streams is None else np.asarray(streams)
        nodes = len(problem.domain.weights)
        self.lanes = batch_lanes(nodes, settings.paths, settings.threads, settings.dtype)
        long_work_begins()
        self.system = system = problem.system()
        save_every = settings.save_interval or choose_save_every(settings.t_end, settings.dt)
        self.choice = (
            None
            if settings.dt
            else choose_step(system, settings, save_every, infected=roles(problem.model).infected)
        )
        dt = self.choice.dt if self.choice else settings.dt
        self.grid = saving_grid(settings, dt, save_every, system.breaks, problem.origin)
        self.times = self.grid.edges[self.grid.saves]
        self.settings = replace(settings, dt=self.grid.dt, save_every=settings.save_every or save_every)
        self.engine = Engine(
            system,
            self.grid,
            settings.scheme,
            settings.dtype,
            _seed(problem),
            across_nodes=runs_across_nodes(nodes, settings.paths),
            threads_per_batch=settings.threads if settings.paths == 1 else 1,
        )
        self.variables = (*system.compartments, *system.amounts)
        self.populations = populations(problem.model)
        self.infected = np.isin(system.compartments, roles(problem.model).infected)
        self.people = np.isin(system.compartments, roles(problem.model).people)
        self.sites = stratum_positions(system.order, system.strata)  # those that a map pools
        self.recorded = recorded_names(problem)
        self.events_per_path = settings.t_end * sum(source.events_per_time for source in system.noise)
        self.listed_paths = min(settings.paths, int(MOST_EVENTS / max(self.events_per_path, 1e-9)))
        self.tallies: dict[str, float] = {}  # each tally row's mean integral, once the run has ended
        self.notes: list[str] = []  # on its limits, to be kept with the result

    def note_limits(self) -> None:
        if self.listed_paths < self.settings.paths:
            warn(
                f"Each path has about {self.events_per_path:,.0f} jumps, so `events` lists only those of the "
                f"first {self.listed_paths} paths. All paths are simulated in full."
            )

    def batches(self, paths: range | None = None) -> list[range]:
        paths = range(self.settings.paths) if paths is None else paths
        return [paths[first : first + self.lanes] for first in range(0, len(paths), self.lanes)]

    def batch(self, paths: range) -> Batch:
        batch = Batch(self.engine, paths, None if self.streams is None else self.streams[paths].tolist())
        for draw in batch.draws:
            draw.recorded_lanes = min(len(paths), self.listed_paths - paths.start)
        return batch
