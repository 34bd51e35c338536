"""Live paths: advanced to a time, read, set and reordered."""

import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from typing import TypeVar

import numpy as np

from epifem.engine.batch import Batch
from epifem.engine.compiler.simd import flush_subnormals
from epifem.engine.system import State
from epifem.errors import EpifemError
from epifem.simulation.run import Run

Answer = TypeVar("Answer")

_VALUES_BETWEEN_LOOKS = 2_000_000  # nodes x lanes x steps: some tens of milliseconds


class Stopped(Exception):
    """The signal that ends a thread's work, when another failed or the user interrupted the run."""


class Ensemble:
    """The paths of a run, in batches that are made when first needed and stepped on threads.

    Path k keeps its own random numbers whatever state it is given, so copies of one state part again.
    """

    def __init__(self, run: Run, batches: Sequence[range] | None = None) -> None:
        self.run = run
        self.ranges = list(run.batches() if batches is None else batches)
        self.stop = threading.Event()
        self._batches: dict[range, Batch] = {}

    def begin(self) -> None:
        """Give every path the problem's initial state."""
        self.each(lambda batch, paths: batch.begin())

    def advance(self, time: float) -> None:
        """Go on until `time`, which must be the end of a step. The flows' amounts keep adding up."""
        step = self.run.grid.step_at(time)
        if step is None:
            raise EpifemError(f"No step of the run ends at t = {time:g}. Give a save_every that divides it.")

        def work(batch: Batch, paths: range) -> None:
            batch.horizon = step
            for until in self.stretches(batch, step):
                batch.advance(until)

        self.each(work)

    def state(self) -> State:
        densities = self._gathered([batch.space.state for batch in self.batches])
        memories = [batch.memory() for batch in self.batches]
        return State(
            densities, {name: self._gathered([each[name] for each in memories]) for name in memories[0]}
        )

    def set_state(self, state: State) -> None:
        """Replace the state of every path. Counted individuals are rounded to whole ones."""
        first = self.ranges[0].start
        self.each(lambda batch, paths: batch.set_state(state.take(paths.start - first + batch.space.filled)))

    def reorder(self, parents: np.ndarray) -> None:
        """Give path k the state of path `parents[k]`, as resampling does."""
        self.set_state(self.state().take(parents))

    def take_amounts(self) -> np.ndarray:
        """The flows' densities since this was last called, as (paths, amounts, nodes)."""
        amounts = self._gathered([batch.space.amounts for batch in self.batches])
        for batch in self.batches:
            batch.space.amounts[:] = 0
        return amounts

    @property
    def batches(self) -> list[Batch]:
        return [self._batches[paths] for paths in self.ranges]

    def stretches(self, batch: Batch, step: int) -> Iterator[int]:
        """The steps to advance to in turn, on the way to `step`, so that a stop is soon seen."""
        stride = max(1, min(256, _VALUES_BETWEEN_LOOKS // batch.space.state[0].size))
        while batch.space.step < step:
            if self.stop.is_set():
                raise Stopped
            yield min(step, batch.space.step + stride)

    def each(
        self,
        work: Callable[[Batch, range], Answer],
        *,
        keep: bool = True,
        meanwhile: Callable[[], None] | None = None,
    ) -> list[Answer]:
        """Do `work` on every batch, which is dropped afterwards unless `keep`. This thread calls `meanwhile`.

        These are plain threads with kernels that release the GIL: unlike OpenMP's, they survive a fork.
        """

        def task(paths: range) -> Answer:
            batch = self._batches.get(paths) or self.run.batch(paths)
            if keep:
                self._batches[paths] = batch
            with flush_subnormals():
                return work(batch, paths)

        threads = min(self.run.settings.threads, len(self.ranges))
        if threads == 1 and meanwhile is None:
            return [task(paths) for paths in self.ranges]
        self.stop.clear()
        pool = ThreadPoolExecutor(threads, "epifem")
        try:
            futures = [pool.submit(task, each) for each in self.ranges]
            pending = set(futures)
            while pending:
                finished, pending = wait(pending, timeout=0.1, return_when=FIRST_EXCEPTION)
                for future in finished:
                    future.result()
                if meanwhile is not None:
                    meanwhile()
            return [future.result() for future in futures]
        except BaseException:
            self.stop.set()
            raise
        finally:
            pool.shutdown(cancel_futures=True)

    def _gathered(self, arrays: Sequence[np.ndarray]) -> np.ndarray:
        """One array for each batch, with nodes and lanes last, as one with the paths first."""
        parts = (
            np.moveaxis(each[..., : len(paths)], -1, 0)
            for each, paths in zip(arrays, self.ranges, strict=True)
        )
        joined, system = np.concatenate(list(parts)), self.run.system
        return system.in_domain_order(joined) if joined.shape[-1] == system.nodes else joined
