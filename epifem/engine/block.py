"""A run of consecutive steps, for which everything that is the same at all nodes is worked out at once."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from epifem.engine.compiler.simd import aligned_zeros
from epifem.engine.inputs import SPAN, STEP, TIME, Inputs
from epifem.engine.time_grid import TimeGrid
from epifem.expressions import Expr, evaluate


class Block:
    """A run of consecutive steps, whose random numbers and coefficients are worked out together.

    `values` broadcast to (steps, lanes). Coefficients are taken `phase` of the way through each step.
    """

    def __init__(self, grid: TimeGrid, steps: range, phase: float, inputs: Inputs, paths: np.ndarray) -> None:
        self.steps, self.dt = steps, grid.dt
        self.shape = (len(steps), len(paths))
        self.edges = grid.edges[steps.start : steps.stop + 1]
        self.lengths = grid.lengths[steps.start : steps.stop]
        self.spans = grid.spans[steps.start : steps.stop]
        self.regular = grid.regular[steps.start : steps.stop]
        self.times = self.edges[:-1] + phase * self.lengths
        self.values: dict[str, Any] = {
            **inputs.constants,
            **{name: values[paths] for name, values in inputs.swept.items()},
            **{name: clock(self.times)[:, None] for name, clock in inputs.time_functions.items()},
            TIME.value: self.times[:, None],
            STEP.value: self.lengths[:, None],
            SPAN.value: self.spans[:, None],
        }

    def evaluate(self, expr: Expr) -> np.ndarray:
        return np.broadcast_to(evaluate(expr, self.values), self.shape)

    def table(self, exprs: Sequence[Expr], dtype: DTypeLike = np.float64) -> np.ndarray:
        """The expressions' values as (steps, expressions, lanes)."""
        table = aligned_zeros((self.shape[0], len(exprs), self.shape[1]), dtype)
        with np.errstate(over="ignore"):
            for row, expr in enumerate(exprs):
                table[:, row] = evaluate(expr, self.values)
        return table
