"""Steps cut into slices so short that the coefficients can be held at their middles."""

from typing import Any

import numpy as np

from epifem.engine.block import Block
from epifem.engine.inputs import TIME, Inputs
from epifem.engine.workspace import Layout
from epifem.expressions import Expr, evaluate

# How much a coefficient may change within a slice, as a share of its mean size over the run.
_WELL_MIXED, _ON_A_MESH = 0.02, 0.1
_MOST_SLICES = 1024
# Unevenly spaced, so that no period is a multiple of their spacing, and inside the step, as jumps end it.
_PROBES = np.sort(np.append(np.arange(1, 8) * 0.6180339887 % 1, [1e-4, 1 - 1e-4]))


class Slicer:
    """The values of `exprs`, which depend on time alone, over the shares `begin` to `end` of each step."""

    def __init__(self, exprs: list[Expr], inputs: Inputs, layout: Layout, begin: float, end: float) -> None:
        self.exprs, self.inputs, self.begin, self.share = exprs, inputs, begin, end - begin
        sizes = np.abs(self.at(np.linspace(0, layout.grid.edges[-1], 1009)))
        sizes = np.where(np.isfinite(sizes), sizes, 0).mean(axis=0)
        self.allowed = sizes * (_WELL_MIXED if len(layout.weights) == 1 else _ON_A_MESH)

    def at(self, times: np.ndarray) -> np.ndarray:
        values: dict[str, Any] = {name: clock(times) for name, clock in self.inputs.time_functions.items()}
        values |= {TIME.value: times, **self.inputs.constants}
        table = np.empty((*times.shape, len(self.exprs)))
        for k, expr in enumerate(self.exprs):
            table[..., k] = evaluate(expr, values)
        return table

    def table(self, block: Block) -> tuple[np.ndarray, np.ndarray]:
        """Where each step's slices begin, and the values as (slices, expressions)."""
        starts, lengths = block.edges[:-1] + self.begin * block.lengths, self.share * block.lengths
        with np.errstate(all="ignore"):
            probed = self.at(starts[:, None] + lengths[:, None] * _PROBES)
            wanted = np.nan_to_num(np.abs(np.diff(probed, axis=1)).sum(axis=1) / self.allowed)
        slices = np.ceil(np.minimum(wanted.max(axis=1, initial=1), _MOST_SLICES)).astype(np.int64)
        bounds = np.append(0, np.cumsum(slices))
        step = np.repeat(np.arange(len(slices)), slices)
        middles = (np.arange(bounds[-1]) - bounds[step] + 0.5) / slices[step]
        return bounds, self.at(starts[step] + middles * lengths[step])
