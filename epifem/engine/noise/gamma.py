"""Gamma noise: a flow's clock runs as a gamma process, so its rate is multiplied by dG / dt."""

import numpy as np

from epifem.engine.block import Block
from epifem.engine.compiler.jit import jit
from epifem.engine.inputs import STEP, Inputs
from epifem.engine.noise.lane_draws import GAMMA, TILE, draw, scratch
from epifem.engine.noise.source import Draw, Source
from epifem.engine.noise.streams import child
from epifem.engine.workspace import Workspace
from epifem.errors import EpifemError
from epifem.expressions import Expr, symbol

_STEADY = 1e11  # a shape from which the factor is 1, to a few parts in a million


class Gamma(Source):
    """One gamma process for the whole domain. Each step holds the mean of dG / dt over that step."""

    def __init__(self, label: str, flows: tuple[str, ...], sigma: Expr, inputs: Inputs) -> None:
        self.label, self.symbol, self.shape = label, f"dG.{label}", STEP / (sigma * sigma)
        self.factors = dict.fromkeys(flows, symbol(self.symbol))
        inputs.random[self.symbol] = 1.0

    def start(self, space: Workspace) -> Draw:
        return _GammaDraw(self, space)


class _GammaDraw(Draw):
    def __init__(self, source: Gamma, space: Workspace) -> None:
        super().__init__(source, space)
        self.source, self.scratch = source, (np.ones((3, TILE)), *scratch())

    def block(self, block: Block) -> None:
        factors = block.evaluate(self.source.shape).copy()
        if not _fill(self.keys, block.edges.view(np.int64), factors, *self.scratch):
            raise EpifemError(
                f"sigma of the {self.label} is not finite near t = {block.edges[0]:g}. Check it."
            )
        block.values[self.source.symbol] = factors


@jit
def _fill(
    paths: np.ndarray,
    moments: np.ndarray,
    values: np.ndarray,
    tile: np.ndarray,
    packed: np.ndarray,
    places: np.ndarray,
) -> bool:
    """Turn shapes (steps, lanes) into gamma numbers of mean 1. Steps are named by their times."""
    shapes, keys, drawn = tile[0], tile[1], tile[2]
    bits = keys.view(np.uint64)
    for step in range(len(values)):
        for first in range(0, len(paths), TILE):
            part, own, sound = values[step, first : first + TILE], paths[first : first + TILE], True
            for k in range(len(part)):
                shapes[k], bits[k] = min(part[k], _STEADY), child(own[k], moments[step])
                sound &= part[k] > 0
            if not sound:
                return False
            draw(GAMMA, shapes, shapes, keys, len(part), drawn, packed, places)
            for k in range(len(part)):
                part[k] = drawn[k] / shapes[k] if shapes[k] < _STEADY else 1.0
    return True
