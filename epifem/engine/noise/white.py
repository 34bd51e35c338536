"""Wiener noise that is independent from node to node."""

import math

import numpy as np

from epifem.engine.block import Block
from epifem.engine.inputs import Inputs
from epifem.engine.noise.source import Draw, Gaussian, Source
from epifem.engine.noise.streams import fill_normals, names_of
from epifem.engine.workspace import Workspace
from epifem.expressions import Expr, symbol


class White(Source):
    """Space-time white noise, independent at each node.

    `variance` is per unit of time; `order` gives the domain's node numbers, which key the draws.
    """

    def __init__(
        self, label: str, sigmas: dict[str, Expr], inputs: Inputs, variance: np.ndarray, order: np.ndarray
    ) -> None:
        self.label, self.names, self.deviations = label, names_of(order), np.sqrt(variance)
        inputs.nodal[f"variance.{label}"] = variance
        self.terms = (Gaussian(symbol(f"dW.{label}"), symbol(f"variance.{label}"), sigmas),)

    def start(self, space: Workspace) -> Draw:
        return _WhiteDraw(self, space)


class _WhiteDraw(Draw):
    def __init__(self, source: White, space: Workspace) -> None:
        super().__init__(source, space)
        self.source = source

    def step(self, block: Block, k: int) -> None:
        if (name := f"dW.{self.label}") in self.space:
            source, root = self.source, math.sqrt(block.spans[k])
            fill_normals(
                self.keys, block.regular[k], source.names, source.deviations, root, self.space.row(name)
            )
