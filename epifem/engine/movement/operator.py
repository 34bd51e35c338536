"""One movement step: one or two implicit solves, then the repair of undershoots."""

from math import sqrt
from typing import Protocol

import numpy as np

from epifem.engine.jit import jit
from epifem.engine.movement.lanes import get, kernel_view, put, span
from epifem.engine.movement.pieces import Pieces
from epifem.engine.movement.repair import repair
from epifem.engine.movement.scratch import Scratch
from epifem.engine.simd import fma

# The fraction of the step that both stages of the L-stable, second-order SDIRK2 method solve for.
STAGE = 1 - sqrt(0.5)


class Solver(Protocol):
    """A backward Euler step. The two counts are for one solve of one vector of lanes."""

    multiplications: int
    bytes_read: int

    def solve(self, u: np.ndarray, scratch: Scratch) -> None: ...


class MovementOperator:
    """Immutable, so threads share it. With no solver, nothing moves."""

    def __init__(
        self,
        solver: Solver | None,
        pieces: Pieces,
        *,
        second_order: bool,
        positive: bool,
    ) -> None:
        self.solver = solver
        self._pieces = pieces
        self._second_order = second_order
        self._positive = positive

    def apply(self, u: np.ndarray, scratch: Scratch) -> None:
        """Advance `u`, of shape (nodes, lanes) and numbered by the plan, in place."""
        weights = self._pieces.weights
        if not (
            u.shape == scratch.shape
            and len(u) == len(weights)
            and u.dtype == scratch.dtype == weights.dtype
            and u.flags.c_contiguous
        ):  # the kernels check no bounds
            raise ValueError("the state must be contiguous and match its operator and its scratch")
        if self.solver is None:
            return
        if self._second_order:
            start = scratch.array("start", *u.shape)
            np.copyto(start, u)
            self.solver.solve(u, scratch)
            _second_stage(kernel_view(u), kernel_view(start))
        scratch.undershoots.fill(False)
        self.solver.solve(u, scratch)
        if self._positive and scratch.undershoots.any():
            repair(u, self._pieces, scratch)


@jit
def _second_stage(u: np.ndarray, start: np.ndarray) -> None:
    for at in range(0, u.size, span(u)):
        put(u, at, fma((1 - STAGE) / STAGE, get(u, at) - get(start, at), get(start, at)))
