"""Working memory and helper threads that belong to one stepping thread."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from numpy.typing import DTypeLike

from epifem.engine.compiler.lanes import PANEL
from epifem.engine.compiler.simd import aligned_zeros, flush_subnormals


class Scratch:
    """One thread's working memory for movement.

    Arrays are made on first use, so that a run pays only for the methods it needs.
    """

    def __init__(self, nodes: int, dtype: DTypeLike) -> None:
        self.nodes = nodes
        self.dtype = np.dtype(dtype)
        # A solver marks each panel of nodes in which some lane is negative, for the repair.
        self.undershoots = np.zeros(-(-nodes // PANEL), np.bool_)
        self._arrays: dict[str, np.ndarray] = {}
        self._helpers: dict[int, ThreadPoolExecutor] = {}

    def array(self, name: str, *shape: int) -> np.ndarray:
        """An aligned array with arbitrary contents."""
        size = 1
        for length in shape:
            size *= length
        if name not in self._arrays or self._arrays[name].size < size:
            self._arrays[name] = aligned_zeros((size,), self.dtype)
        return self._arrays[name][:size].reshape(shape)

    def share(self, task: Callable[[int], None], count: int, threads: int, order: int = 1) -> None:
        """Run `task(0)` to `task(count - 1)` on up to `threads` threads, this one included.

        With `order` -1, each thread takes its own tasks from last to first.
        """
        threads = min(threads, count)
        if threads == 1:
            for index in range(count)[::order]:
                task(index)
            return

        def work(first: int) -> None:
            with flush_subnormals():
                for index in range(first, count, threads)[::order]:
                    task(index)

        if threads not in self._helpers:
            self._helpers[threads] = ThreadPoolExecutor(threads - 1, "epifem-movement")
        others = [self._helpers[threads].submit(work, first) for first in range(1, threads)]
        work(0)
        for other in others:
            other.result()
