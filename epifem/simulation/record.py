"""Recorders that keep what a run produces in memory."""

import threading
from collections.abc import Hashable, Iterator
from contextlib import contextmanager

import numpy as np

from epifem.engine.batch import Batch
from epifem.simulation import reduce
from epifem.simulation.ensemble import Stopped
from epifem.simulation.run import Run

Events = list[tuple[str, dict[str, np.ndarray]]]  # a source's label, and columns with "path" and "time"


class TotalsRecorder:
    """Keeps `sums` alone: (paths, times, variables, regions + 1), with the whole domain last."""

    def __init__(self, run: Run, paths: range | None = None) -> None:
        self.run = run
        self.paths = range(run.settings.paths) if paths is None else paths
        self.regions = len(run.problem.domain.regions)
        self.sums = np.zeros((len(self.paths), len(run.times), len(run.variables), self.regions + 1))

    def observe(self, batch: Batch, paths: range, stop: threading.Event) -> "_TotalsObserver":
        return _TotalsObserver(self, batch, paths)


class _TotalsObserver:
    def __init__(self, recorder: TotalsRecorder, batch: Batch, paths: range) -> None:
        self.batch, self.run, self.regions = batch, recorder.run, recorder.regions
        self.before = paths.start - recorder.paths.start
        self.sums = recorder.sums[self.before : self.before + len(paths)]

    def frame(self, index: int) -> None:
        self.sums[:, index] = reduce.region_sums(self.batch, self.run.node_regions, self.regions)

    def finish(self) -> None:
        pass


class Turns:
    """Lets batches add to a shared sum in the order of their paths, whichever thread gets there first."""

    def __init__(self) -> None:
        self.added: dict[Hashable, int] = {}
        self.changed = threading.Condition()

    @contextmanager
    def take(self, what: Hashable, before: int, count: int, stop: threading.Event) -> Iterator[None]:
        with self.changed:
            while self.added.get(what, 0) != before:
                if stop.is_set():
                    raise Stopped
                self.changed.wait(0.1)
        yield
        with self.changed:
            self.added[what] = before + count
            self.changed.notify_all()


class FullRecorder(TotalsRecorder):
    """Everything that a Result holds. Nodal arrays are in the engine's order."""

    def __init__(self, run: Run, paths: range | None = None) -> None:
        super().__init__(run, paths)
        times, compartments, nodes = len(run.times), len(run.system.compartments), run.system.nodes
        kept = len(range(self.paths.start, min(self.paths.stop, run.settings.keep)))
        self.mean = np.zeros((times, len(run.variables), nodes))
        self.squares = np.zeros((times, compartments, nodes))
        self.fields = np.zeros((kept, times, compartments, nodes), run.settings.dtype)
        self.outcomes = np.zeros((3, nodes))
        self.events: Events = []
        self.lowest = 0.0
        self.turns = Turns()

    def observe(self, batch: Batch, paths: range, stop: threading.Event) -> "_FullObserver":
        return _FullObserver(self, batch, paths, stop)


class _FullObserver(_TotalsObserver):
    def __init__(self, recorder: FullRecorder, batch: Batch, paths: range, stop: threading.Event) -> None:
        super().__init__(recorder, batch, paths)
        self.recorder, self.stop = recorder, stop
        shape = (batch.system.nodes if self.run.infected.any() else 0, batch.lanes)
        self.peak, self.arrival = np.zeros(shape), np.full(shape, np.inf)
        self.lowest = 0.0

    def frame(self, index: int) -> None:
        super().frame(index)
        batch, run, recorder = self.batch, self.run, self.recorder
        kept = recorder.fields[self.before : self.before + batch.count]
        kept[:, index] = np.moveaxis(batch.state[:, :, : len(kept)], 2, 0)
        reduce.track_prevalence(
            batch.work, run.infected, run.settings.threshold, run.times[index], self.peak, self.arrival
        )
        if not run.engine.scheme.positive:
            self.lowest = min(self.lowest, float(batch.state.min()))
        with recorder.turns.take(index, self.before, batch.count, self.stop):
            reduce.add_moments(
                batch.work, batch.count, self.before, recorder.mean[index], recorder.squares[index]
            )

    def finish(self) -> None:
        recorder = self.recorder
        with recorder.turns.take("end", self.before, self.batch.count, self.stop):
            reduce.add_outcomes(self.peak, self.arrival, self.batch.count, recorder.outcomes)
            recorder.events += events_of(self.batch)
            recorder.lowest = min(recorder.lowest, self.lowest)


def events_of(batch: Batch) -> Events:
    found = []
    for draw in (draw for draw in batch.draws if draw.events):
        columns = {name: np.concatenate([chunk[name] for chunk in draw.events]) for name in draw.events[0]}
        found.append((draw.label, {"path": batch.paths[columns.pop("lane")], **columns}))
    return found
