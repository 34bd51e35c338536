"""Running paths from start to end, with each batch reporting its saved times to a recorder."""

import threading
from collections.abc import Callable
from typing import Protocol

from epifem.engine.batch import Batch
from epifem.simulation.ensemble import Ensemble, Stopped
from epifem.simulation.run import Run


class Observer(Protocol):
    """Follows one batch, on that batch's thread."""

    def begin(self) -> int:
        """Give the batch its first state, and return the index of the next saved time."""

    def between_steps(self, index: int, stopping: bool) -> None:
        """The batch could be saved now, to go on towards its `index`-th saved time."""

    def frame(self, index: int) -> None:
        """The batch is at its `index`-th saved time. Its amounts are cleared afterwards."""

    def finish(self) -> None: ...


class Recorder(Protocol):
    paths: range

    def batches(self) -> list[range]:
        """The paths still to run, in order."""

    def observe(self, batch: Batch, paths: range, stop: threading.Event) -> Observer: ...


def record_paths(
    run: Run,
    recorder: Recorder,
    progress: Callable[[float], None] | None = None,
    batches: list[range] | None = None,
) -> None:
    """Run the paths and record them. Only the batches under way are held in memory."""
    batches = recorder.batches() if batches is None else batches
    if not batches:
        return
    ensemble, done = Ensemble(run, batches), dict.fromkeys(batches, 0)
    earlier = run.grid.steps * (batches[0].start - recorder.paths.start)

    def follow(batch: Batch, paths: range) -> None:
        observer = recorder.observe(batch, paths, ensemble.stop)
        index = observer.begin()
        done[paths] = batch.space.step * len(paths)
        try:
            for step in run.grid.saves[index:]:
                for until in ensemble.stretches(batch, step):
                    observer.between_steps(index, stopping=False)
                    batch.advance(until)
                    done[paths] = until * len(paths)
                observer.frame(index)
                batch.space.amounts[:] = 0
                index += 1
            observer.finish()
        except Stopped:
            observer.between_steps(index, stopping=True)

    def report() -> None:
        if progress is not None:
            progress((earlier + sum(done.values())) / (run.grid.steps * len(recorder.paths)))

    ensemble.each(follow, keep=False, meanwhile=report)
