"""What runs on a Dask worker. Nodal arrays leave it in the domain's order."""

import pickle
import threading
from dataclasses import replace
from typing import Any

import numpy as np

from epifem._version import __version__
from epifem.errors import EpifemError, listeners
from epifem.simulation.estimate import engine_needs, require_memory, result_size
from epifem.simulation.recording.follow import record_paths
from epifem.simulation.recording.record import FullRecorder, TotalsRecorder
from epifem.simulation.run import Run
from epifem.simulation.settings import Settings


class Job:
    """A run as a worker holds it.

    Dask keeps one copy on each worker until the run ends, so its threads share one set of factors.
    """

    def __init__(self, version: str, problem: bytes, settings: Settings, streams: Any, listed: int) -> None:
        if version != __version__:
            raise EpifemError(
                f"A worker has epifem {__version__} and the client has {version}. Install the same on all."
            )
        self.recipe = (version, problem, settings, streams, listed)
        self.warnings: list[str] = []  # from stepping; the client has seen those of the set-up
        self._run: Run | None = None
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple[Any, ...]:
        return Job, self.recipe

    def run(self) -> Run:
        with self._lock:
            if self._run is None:
                _, pickled, settings, streams, listed = self.recipe
                # Each of Dask's threads takes a chunk.
                self._run = Run(
                    replace(pickle.loads(pickled), settings=replace(settings, threads=1)), streams
                )
                self._run.listed_paths = listed
            return self._run


class Chunk:
    """A finished range of paths, which stays on its worker while the client reads it piece by piece."""

    def __init__(self, recorder: TotalsRecorder, warnings: list[str]) -> None:
        self.summary: dict[str, Any] = {"sums": recorder.sums, "peaks": recorder.peaks, "warnings": warnings}
        self.nbytes = recorder.sums.nbytes
        if isinstance(recorder, FullRecorder):
            recorder.to_domain_order()
            self.moments, self.fields = recorder.moments, recorder.fields.swapaxes(0, 1)
            self.nbytes += self.moments.nbytes + self.fields.nbytes
            self.summary |= {
                "frame_bytes": self.moments[0].nbytes + self.fields[0].nbytes,
                "outcomes": recorder.run.system.in_domain_order(recorder.outcomes),
                "events": recorder.events,
                "lowest": recorder.lowest,
            }

    def __sizeof__(self) -> int:
        """The chunk's size in bytes.

        By this Dask knows to bring tasks to the chunk, and when to spill it to the worker's own disk.
        """
        return self.nbytes


def run_chunk(job: Job, paths: range, full: bool, tracked: bool) -> Chunk:
    run = job.run()
    size = result_size(run.problem, len(run.times), paths)
    frames = (size.moments + size.fields) * full
    require_memory(engine_needs(run) | {"a worker's frames: raise save_every or lower keep": frames})
    recorder = (FullRecorder if full else TotalsRecorder)(run, paths, tracked=tracked)
    listeners.append(job.warnings.append)
    try:
        record_paths(run, recorder)
    finally:
        listeners.remove(job.warnings.append)
    return Chunk(recorder, list(dict.fromkeys(job.warnings)))


def summary(chunk: Chunk) -> dict[str, Any]:
    return chunk.summary


def frames(chunk: Chunk, indices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The moments and the kept paths at some saved times."""
    return chunk.moments[indices], chunk.fields[indices]
