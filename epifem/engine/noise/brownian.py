"""Wiener noise made of a few Brownian motions: one for the whole domain, or one for each eigenfunction."""

import math

import numpy as np

from epifem.engine.block import Block
from epifem.engine.compiler.jit import jit
from epifem.engine.compiler.simd import VECTOR_BYTES, fma, load, splat, store
from epifem.engine.inputs import Inputs
from epifem.engine.noise.source import Draw, Gaussian, Source
from epifem.engine.noise.streams import child, children, normal
from epifem.engine.workspace import Workspace
from epifem.expressions import ONE, Expr, symbol

_TOP = 30  # paths are refined from intervals of about 2^30 units of time


def brownian_increments(keys: np.ndarray, block: Block, motion: int = 0) -> np.ndarray:
    """The increments of Brownian motions, as (steps, lanes).

    They are built by halving from the top down, so that dt and dt / 2 follow the same path.
    """
    first, count = int(block.regular[0]), int(block.regular[-1] - block.regular[0]) + 1
    increments = np.empty((count, len(keys)))
    _bridge(children(keys, np.full(len(keys), motion)), block.dt, math.frexp(block.dt)[1], first, increments)
    return increments[block.regular - first] * np.sqrt(block.spans / block.dt)[:, None]


@jit
def _bridge(keys: np.ndarray, dt: float, level: int, first: int, out: np.ndarray) -> None:
    last, depth = first + len(out) - 1, min(max(_TOP - level, 0), 62)
    coarse, fine = np.empty(len(out) + 4), np.empty(len(out) + 4)
    lengths = dt * 2.0 ** np.arange(depth + 1)
    for lane in range(len(keys)):
        key, start = child(keys[lane], 1 << 20), first >> depth
        for i in range(start, (last >> depth) + 1):
            coarse[i - start] = math.sqrt(lengths[depth]) * normal(child(key, i))
        for up in range(depth, 0, -1):
            key, low = child(keys[lane], level + up), first >> up
            spread = 0.5 * math.sqrt(lengths[up])
            for i in range(low, (last >> up) + 1):
                half, deviation = 0.5 * coarse[i - start], spread * normal(child(key, i))
                fine[2 * (i - low)] = half + deviation
                fine[2 * (i - low) + 1] = half - deviation
            coarse, fine, start = fine, coarse, 2 * low
        for i in range(len(out)):
            out[i, lane] = coarse[first - start + i]


class Brownian(Source):
    """One Brownian motion for the whole domain."""

    def __init__(self, label: str, sigmas: dict[str, Expr], inputs: Inputs) -> None:
        self.label, self.symbol = label, f"dW.{label}"
        inputs.random[self.symbol] = 0.0
        self.terms = (Gaussian(symbol(self.symbol), ONE, sigmas),)

    def start(self, space: Workspace) -> Draw:
        return _BrownianDraw(self, space)


class _BrownianDraw(Draw):
    def block(self, block: Block) -> None:
        block.values[f"dW.{self.label}"] = brownian_increments(self.keys, block)


class Spectral(Source):
    """Wiener noise given by its modes: the sum over k of modes[:, k] B_k."""

    def __init__(self, label: str, sigmas: dict[str, Expr], inputs: Inputs, modes: np.ndarray) -> None:
        self.label, self.modes = label, np.ascontiguousarray(modes)
        inputs.nodal[f"variance.{label}"] = np.square(modes).sum(axis=1)
        self.terms = (Gaussian(symbol(f"dW.{label}"), symbol(f"variance.{label}"), sigmas),)

    def start(self, space: Workspace) -> Draw:
        return _SpectralDraw(self, space)


class _SpectralDraw(Draw):
    def __init__(self, source: Spectral, space: Workspace) -> None:
        super().__init__(source, space)
        self.modes = source.modes

    def block(self, block: Block) -> None:
        motions = [brownian_increments(self.keys, block, k) for k in range(self.modes.shape[1])]
        self.increments = np.stack(motions, axis=1).astype(self.space.work.dtype)

    def step(self, block: Block, k: int) -> None:
        if (name := f"dW.{self.label}") in self.space:
            _combine(self.modes, self.increments[k], self.space.row(name))


@jit
def _combine(modes: np.ndarray, increments: np.ndarray, out: np.ndarray) -> None:
    lanes = out.shape[1]
    for node in range(len(out)):
        if lanes == 1:
            value = 0.0
            for k in range(modes.shape[1]):
                value += modes[node, k] * increments[k, 0]
            out[node, 0] = value
            continue
        for lane in range(0, lanes, VECTOR_BYTES // out.itemsize):
            vector = splat(out, 0.0)
            for k in range(modes.shape[1]):
                vector = fma(modes[node, k], load(increments, k * lanes + lane), vector)
            store(out, node * lanes + lane, vector)
