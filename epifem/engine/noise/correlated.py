"""Wiener noise with the correlation exp(-r^2 / (2 length^2)).

Independent normal numbers on a lattice are smoothed by exp(-r^2 / length^2), whose convolution with itself
is that correlation. The lattice depends on `length` alone and reaches past the boundary, so the field is
the same on every mesh and as strong on the coast as inland. Each node's weights are scaled to unit variance.
"""

from __future__ import annotations

import itertools
import math
from typing import TYPE_CHECKING

import numpy as np

from epifem.engine.jit import jit
from epifem.engine.noise.source import Draw, Gaussian, Source
from epifem.engine.noise.streams import fill_normals, names_of
from epifem.engine.simd import VECTOR_BYTES, aligned_zeros, fma, load, splat, store
from epifem.expressions import ONE, Expr, symbol

if TYPE_CHECKING:
    from epifem.engine.batch import Batch
    from epifem.engine.block import Block

# Six lattice points per axis, 0.8 lengths apart, give the correlation to within 0.005.
_REACH = 6
_SPACING = 0.8


class Correlated(Source):
    def __init__(self, label: str, sigmas: dict[str, Expr], points: np.ndarray, length: float) -> None:
        self.label = label
        self.terms = (Gaussian(symbol(f"dW.{label}"), ONE, sigmas),)
        dim = points.shape[1]
        position = points / (_SPACING * length)
        corner = np.floor(position).astype(np.int64) - (_REACH // 2 - 1)
        weights = np.exp(-np.square(_SPACING * ((position - corner)[:, :, None] - np.arange(_REACH))))
        weights /= np.linalg.norm(weights, axis=2, keepdims=True)
        self.weights = weights

        # Only lattice points near a node are kept. Sorted, those along the last axis are consecutive.
        origin = corner.min(axis=0)
        shape = tuple(corner.max(axis=0) - origin + _REACH)
        cells, self.cell_of = np.unique(
            np.ravel_multi_index(tuple((corner - origin).T), shape), return_inverse=True
        )
        lines = [
            np.ravel_multi_index((*line, 0), shape)
            for line in itertools.product(range(_REACH), repeat=dim - 1)
        ]
        starts = cells[:, None] + np.array(lines)
        kept = np.unique(np.unique(starts)[:, None] + np.arange(_REACH))
        self.starts = np.searchsorted(kept, starts)
        self.names = names_of(np.column_stack(np.unravel_index(kept, shape)) + origin)
        self.bytes_per_lane = 8 * len(kept)

    def start(self, batch: Batch) -> Draw:
        return _CorrelatedDraw(self, batch)


class _CorrelatedDraw(Draw):
    def __init__(self, source: Correlated, batch: Batch) -> None:
        super().__init__(source, batch)
        self.source = source
        self.weights = source.weights.astype(batch.work.dtype, copy=False)
        self.lattice = aligned_zeros((len(source.names), batch.lanes), batch.work.dtype)
        self.ones = np.ones(len(source.names))

    def step(self, block: Block, k: int) -> None:
        if (name := f"dW.{self.label}") in self.batch.engine.rows:
            source = self.source
            fill_normals(
                self.keys, block.regular[k], source.names, self.ones, math.sqrt(block.spans[k]), self.lattice
            )
            smooth = _smooth_one if self.batch.lanes == 1 else _smooth
            smooth(self.lattice, source.starts, source.cell_of, self.weights, self.batch.row(name))


@jit(inline="always")
def _line_weight(weights: np.ndarray, node: int, line: int) -> float:
    """The weight of one of a node's lines of lattice points, from all axes but the last."""
    if weights.shape[1] == 2:
        return weights[node, 0, line]
    if weights.shape[1] == 3:
        return weights[node, 0, line // _REACH] * weights[node, 1, line % _REACH]
    return np.float32(1)  # type: ignore[return-value]


@jit
def _smooth(
    lattice: np.ndarray, starts: np.ndarray, cell_of: np.ndarray, weights: np.ndarray, out: np.ndarray
) -> None:
    lanes, last = out.shape[1], weights.shape[1] - 1
    for node in range(len(out)):
        cell = cell_of[node]
        for lane in range(0, lanes, VECTOR_BYTES // out.itemsize):
            value = splat(out, 0.0)
            for line in range(starts.shape[1]):
                at = starts[cell, line] * lanes + lane
                along = weights[node, last, 0] * load(lattice, at)
                for j in range(1, _REACH):
                    along = fma(weights[node, last, j], load(lattice, at + j * lanes), along)
                value = fma(_line_weight(weights, node, line), along, value)
            store(out, node * lanes + lane, value)


@jit
def _smooth_one(
    lattice: np.ndarray, starts: np.ndarray, cell_of: np.ndarray, weights: np.ndarray, out: np.ndarray
) -> None:
    last = weights.shape[1] - 1
    for node in range(len(out)):
        value = 0.0
        for line in range(starts.shape[1]):
            at, along = np.uint64(starts[cell_of[node], line]), 0.0
            for j in range(_REACH):
                along += weights[node, last, j] * lattice[at + np.uint64(j), 0]
            value += _line_weight(weights, node, line) * along
        out[node, 0] = value
