"""Paths spread over the workers of a Dask cluster, in chunks whose statistics are merged in order."""

import time
import warnings
from collections import deque
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np

from epifem._version import __version__
from epifem.errors import EpifemError, warn
from epifem.simulation.binding.problem import Problem
from epifem.simulation.distributed import worker
from epifem.simulation.progress import Report
from epifem.simulation.recording.follow import record_paths
from epifem.simulation.recording.record import FullRecorder, TotalsRecorder
from epifem.simulation.run import Run

_CHUNKS_PER_THREAD = 4
_LEAST_CHUNKS = 16  # workers may still be queueing when a run starts
_WHOLE_VECTORS = 16
_FETCH_BYTES = 1 << 24


class Cluster:
    def __init__(self, client: Any, problem: Problem) -> None:
        if not all(hasattr(client, name) for name in ("submit", "nthreads", "cancel")):
            raise EpifemError(
                f"client is a {type(client).__name__}. Give a dask.distributed.Client, as in "
                'Client("tcp://scheduler:8786").'
            )
        import cloudpickle

        self.client = client
        try:
            # A bound problem holds the values read from files, so workers need no shared disk.
            self.problem = cloudpickle.dumps(problem)
        except Exception as error:
            raise EpifemError(
                f"The model cannot be sent to the workers ({error}). Give arrays in place of functions."
            ) from error

    def execute(self, run: Run, recorder: TotalsRecorder, progress: Report | None) -> None:
        from distributed import KilledWorker
        from distributed.client import ClosedClientError, FutureCancelledError

        try:
            self._execute(run, recorder, progress or (lambda fraction: None))
        except KilledWorker as error:
            raise EpifemError(
                "Several workers in turn died on the same paths, most likely for lack of memory. Give each "
                "more memory or fewer threads, or raise save_every."
            ) from error
        except (FutureCancelledError, ClosedClientError, ConnectionError) as error:
            raise EpifemError(
                f"The Dask scheduler cancelled the work or is gone ({error}). Start it again; a stored run "
                "then goes on with resume=True or --resume."
            ) from error

    def _execute(self, run: Run, recorder: TotalsRecorder, progress: Report) -> None:
        paths, threads = run.settings.paths, self._threads()
        chunks = max(_LEAST_CHUNKS, _CHUNKS_PER_THREAD * threads)
        size, first = _WHOLE_VECTORS * -(-paths // (chunks * _WHOLE_VECTORS)), 0
        if isinstance(recorder, FullRecorder):
            # The cuts decide the rounding of the moments, so a resumed run keeps them.
            size = recorder.chunk = recorder.chunk or size
            if not np.isin(
                recorder.added, [recorder.finished, _chunk(recorder.finished, size, paths).stop]
            ).all():
                # Paths that a local run left halfway can be completed only one by one.
                begun = [each for each in recorder.batches() if each.start < recorder.added.max()]
                record_paths(run, recorder, progress, begun)
            first = recorder.finished
        if not threads and first < paths:
            warn("The Dask cluster has no workers yet. The run starts when one joins.")
        todo = deque(_chunks(first, size, paths))
        full, sent, noted = isinstance(recorder, FullRecorder), deque[tuple[range, Any]](), set()
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            # Submitted rather than scattered, so that the scheduler can make it again if workers die.
            recipe = (__version__, self.problem, run.settings, run.streams, run.listed_paths)
            job = self.client.submit(worker.Job, *recipe, pure=False)
        counted = time.monotonic()
        try:
            while todo or sent:
                if time.monotonic() - counted > 1:
                    threads, counted = self._threads(), time.monotonic()
                # Finished chunks wait in the workers' memory for their turn, so few are sent ahead.
                while todo and len(sent) < 2 * max(threads, 1):
                    chunk = todo.popleft()
                    task = self.client.submit(
                        worker.run_chunk,
                        job,
                        chunk,
                        full,
                        recorder.tracked,
                        pure=False,
                        priority=-chunk.start,
                    )
                    sent.append((chunk, task))
                if _is_ready(sent[0][1]):
                    for message in self._merge(recorder, *sent[0]):
                        if message not in noted:
                            noted.add(message)
                            warn(message)
                    first = sent.popleft()[0].stop
                progress(first / paths)
        finally:
            if sent and self.client.status == "running":
                with suppress(OSError):
                    self.client.cancel([job, *(task for _, task in sent)])

    def _threads(self) -> int:
        try:
            return sum(self.client.nthreads().values())
        except (OSError, AttributeError) as error:  # a client that has lost its scheduler holds None for it
            raise ConnectionError("no answer") from error

    def _merge(self, recorder: TotalsRecorder, chunk: range, task: Any) -> list[str]:
        """Add a finished chunk, a few frames at a time, and return its warnings."""

        def fetch(function: Any, *arguments: Any) -> Any:
            return self.client.submit(function, task, *arguments, pure=False, priority=1).result()

        summary = fetch(worker.summary)
        recorder.sums[chunk.start : chunk.stop] = summary["sums"]
        recorder.peaks[chunk.start : chunk.stop] = summary["peaks"]
        if isinstance(recorder, FullRecorder):
            order = recorder.run.system.order
            waiting = np.flatnonzero(recorder.added == chunk.start)
            count = max(1, _FETCH_BYTES // summary["frame_bytes"])
            for indices in (waiting[start : start + count] for start in range(0, len(waiting), count)):
                for index, theirs, kept in zip(indices, *fetch(worker.frames, indices), strict=True):
                    recorder.keep(chunk.start, index, kept.take(order, axis=-1))
                    with recorder.adding(index, chunk.stop) as moments:
                        _pool(moments, theirs.take(order, axis=-1), chunk, len(recorder.names))
            with recorder.finishing(chunk, summary["events"], summary["lowest"]) as outcomes:
                outcomes += summary["outcomes"][:, order]
        return summary["warnings"]


def _chunk(first: int, size: int, paths: int) -> range:
    return range(first, min(paths, (first // size + 1) * size))


def _chunks(first: int, size: int, paths: int) -> Iterator[range]:
    while chunk := _chunk(first, size, paths):
        yield chunk
        first = chunk.stop


def _is_ready(task: Any) -> bool:
    """Whether a task has finished, after a moment's wait. Raises what the task raised."""
    try:
        error = task.exception(timeout=0.1)
    except TimeoutError:
        return False
    if error is not None:
        raise error
    return True


def _pool(moments: np.ndarray, theirs: np.ndarray, chunk: range, variables: int) -> None:
    """Add a chunk's means and squared deviations to those of all earlier paths."""
    gap = theirs[:variables] - moments[:variables]
    share = len(chunk) / chunk.stop
    moments[:variables] += gap * share
    moments[variables:] += theirs[variables:] + gap[: len(moments) - variables] ** 2 * (chunk.start * share)
