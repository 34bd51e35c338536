"""Batches run on a pool of threads, each reporting its saved times to a recorder."""

import threading
from collections.abc import Callable
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from typing import Protocol

from epifem.engine.batch import Batch
from epifem.engine.simd import flush_subnormals
from epifem.simulation.run import Run

_VALUES_BETWEEN_LOOKS = 2_000_000  # nodes x lanes x steps: some tens of milliseconds


class Stopped(Exception):
    """Another thread failed, or the user interrupted the run."""


class Observer(Protocol):
    """Follows one batch, on that batch's thread."""

    def frame(self, index: int) -> None:
        """The batch is at its `index`-th saved time. Its amounts are cleared afterwards."""

    def finish(self) -> None: ...


class Recorder(Protocol):
    def observe(self, batch: Batch, paths: range, stop: threading.Event) -> Observer: ...


def run_ensemble(
    run: Run, recorder: Recorder, progress: Callable[[float], None] | None = None, paths: range | None = None
) -> None:
    """Plain threads with kernels that release the GIL: unlike OpenMP's, they survive a fork."""
    batches = run.batches(paths)
    stop = threading.Event()
    done = dict.fromkeys(batches, 0)

    def work(paths: range) -> None:
        batch = run.batch(paths)
        stride = max(1, min(256, _VALUES_BETWEEN_LOOKS // batch.state[0].size))
        with flush_subnormals():
            batch.begin()
            observer = recorder.observe(batch, paths, stop)
            for index, edge in enumerate(run.grid.saves):
                while batch.edge < edge:
                    if stop.is_set():
                        raise Stopped
                    batch.advance(min(edge, batch.edge + stride))
                    done[paths] = batch.edge * len(paths)
                observer.frame(index)
                batch.amounts[:] = 0
            observer.finish()

    pool = ThreadPoolExecutor(min(run.settings.threads, len(batches)), "epifem")
    try:
        pending = {pool.submit(work, each) for each in batches}
        while pending:
            finished, pending = wait(pending, timeout=0.1, return_when=FIRST_EXCEPTION)
            for future in finished:
                future.result()
            if progress is not None:
                progress(sum(done.values()) / (run.grid.steps * sum(map(len, batches))))
    finally:
        stop.set()
        pool.shutdown(cancel_futures=True)
