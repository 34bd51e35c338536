"""Batches run on a pool of threads, each reporting its saved times to a recorder."""

import threading
from collections.abc import Callable
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from typing import Protocol

from epifem.engine.batch import Batch
from epifem.engine.compiler.simd import flush_subnormals
from epifem.simulation.run import Run

_VALUES_BETWEEN_LOOKS = 2_000_000  # nodes x lanes x steps: some tens of milliseconds


class Stopped(Exception):
    """Another thread failed, or the user interrupted the run."""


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


def run_ensemble(
    run: Run,
    recorder: Recorder,
    progress: Callable[[float], None] | None = None,
    batches: list[range] | None = None,
) -> None:
    """Plain threads with kernels that release the GIL: unlike OpenMP's, they survive a fork."""
    batches = recorder.batches() if batches is None else batches
    if not batches:
        return
    stop = threading.Event()
    done = dict.fromkeys(batches, 0)
    earlier = run.grid.steps * (batches[0].start - recorder.paths.start)

    def work(paths: range) -> None:
        batch = run.batch(paths)
        stride = max(1, min(256, _VALUES_BETWEEN_LOOKS // batch.state[0].size))
        with flush_subnormals():
            observer = recorder.observe(batch, paths, stop)
            index = observer.begin()
            done[paths] = batch.step * len(paths)
            try:
                for edge in run.grid.saves[index:]:
                    while batch.step < edge:
                        if stop.is_set():
                            raise Stopped
                        observer.between_steps(index, stopping=False)
                        batch.advance(min(edge, batch.step + stride))
                        done[paths] = batch.step * len(paths)
                    observer.frame(index)
                    batch.amounts[:] = 0
                    index += 1
                observer.finish()
            except Stopped:
                observer.between_steps(index, stopping=True)
        # These point back at the batch, whose arrays would otherwise pile up until a full garbage collection.
        batch.draws.clear()
        batch.stages.clear()

    pool = ThreadPoolExecutor(min(run.settings.threads, len(batches)), "epifem")
    try:
        pending = {pool.submit(work, each) for each in batches}
        while pending:
            finished, pending = wait(pending, timeout=0.1, return_when=FIRST_EXCEPTION)
            for future in finished:
                future.result()
            if progress is not None:
                progress((earlier + sum(done.values())) / (run.grid.steps * len(recorder.paths)))
    finally:
        stop.set()
        pool.shutdown(cancel_futures=True)
