"""Operators kept for use again, across compartments, steps and threads."""

import hashlib
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Generic, TypeVar

import numpy as np

Operator = TypeVar("Operator")


class OperatorCache(Generic[Operator]):
    """A cache of movement operators.

    Operators by diffusivity and time. The least recently used go once their sizes add up to `most`.
    """

    def __init__(self, size: Callable[[Operator], int], most: int) -> None:
        self._size, self._most = size, most
        self._operators: dict[tuple[bytes, float], Operator] = {}
        self._lock = threading.Lock()

    @contextmanager
    def using(self, diffusivity: np.ndarray, time: float, make: Callable[[], Operator]) -> Iterator[Operator]:
        """Lend out an operator. No other thread has it meanwhile, so it may grow."""
        key, held = (hashlib.sha256(np.ascontiguousarray(diffusivity).data).digest(), time), self._operators
        with self._lock:
            held[key] = held.pop(key, None) or make()
            yield held[key]
            while len(held) > 1 and sum(map(self._size, held.values())) > self._most:
                del held[next(iter(held))]
