"""Wiener noise that is independent from node to node."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np

from epifem.engine.inputs import Inputs
from epifem.engine.noise.source import Draw, Gaussian, Source
from epifem.engine.noise.streams import fill_normals, names_of
from epifem.expressions import Expr, symbol

if TYPE_CHECKING:
    from epifem.engine.batch import Batch
    from epifem.engine.block import Block


class White(Source):
    """`variance` is per unit of time; `order` gives the domain's node numbers, which key the draws."""

    def __init__(
        self, label: str, sigmas: dict[str, Expr], inputs: Inputs, variance: np.ndarray, order: np.ndarray
    ) -> None:
        self.label, self.names, self.deviations = label, names_of(order), np.sqrt(variance)
        inputs.nodal[f"variance.{label}"] = variance
        self.terms = (Gaussian(symbol(f"dW.{label}"), symbol(f"variance.{label}"), sigmas),)

    def start(self, batch: Batch) -> Draw:
        return _WhiteDraw(self, batch)


class _WhiteDraw(Draw):
    def __init__(self, source: White, batch: Batch) -> None:
        super().__init__(source, batch)
        self.source = source

    def step(self, block: Block, k: int) -> None:
        if (name := f"dW.{self.label}") in self.batch.engine.rows:
            source, root = self.source, math.sqrt(block.spans[k])
            fill_normals(
                self.keys, block.regular[k], source.names, source.deviations, root, self.batch.row(name)
            )
