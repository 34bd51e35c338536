"""Counter-based random numbers: each is a hash of seed, source, path and its own position.

Nothing is carried from one draw to the next, so a path is the same in any batch, on any thread, and after
a resume. The hash is SplitMix64's finaliser (Steele, Lea and Flood, 2014), chained over the positions.
"""

import hashlib
import math
from typing import Any

import numpy as np

from epifem.engine.compiler.jit import jit

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)


@jit
def mix(bits: Any) -> Any:
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


@jit
def child(key: Any, position: Any) -> Any:
    """The key at `position` under `key`. A key is also 64 random bits."""
    return mix(key + mix((np.uint64(position) + np.uint64(1)) * _GOLDEN))


@jit
def children(keys: np.ndarray, positions: np.ndarray) -> np.ndarray:
    out = np.empty(len(keys), np.uint64)
    for i in range(len(keys)):
        out[i] = child(keys[i], positions[i])
    return out


def stream_keys(seed: int, label: str, streams: np.ndarray) -> np.ndarray:
    """The key of each path's stream for one source."""
    root = int.from_bytes(hashlib.sha256(f"{seed}/{label}".encode()).digest()[:8], "little")
    return children(np.full(len(streams), root, np.uint64), streams.astype(np.int64))


@jit
def uniform(key: Any) -> float:
    """A uniform random number, strictly between 0 and 1."""
    return (np.int64(key >> np.uint64(12)) + 0.5) * 2.0**-52


def uniforms(keys: np.ndarray, position: int) -> np.ndarray:
    return ((children(keys, np.full(len(keys), position)) >> np.uint64(12)) + 0.5) * 2.0**-52


def _ziggurat(layers: int = 256, tail: float = 3.6541528853610088) -> np.ndarray:
    """The half-widths of layers of equal area under exp(-x^2 / 2), from the base up."""
    area = tail * math.exp(-(tail**2) / 2) + math.sqrt(math.pi / 2) * math.erfc(tail / math.sqrt(2))
    widths = [area / math.exp(-(tail**2) / 2), tail]
    while len(widths) < layers:
        widths.append(math.sqrt(-2 * math.log(area / widths[-1] + math.exp(-(widths[-1] ** 2) / 2))))
    return np.array([*widths, 0.0])


_WIDTHS = _ziggurat()
_HEIGHTS = np.exp(-(_WIDTHS**2) / 2)


@jit
def normal(key: Any) -> float:
    """A standard normal number, by the ziggurat method of Marsaglia and Tsang."""
    layer = key & np.uint64(255)
    x = (np.int64(key) >> 11) * 2.0**-52 * _WIDTHS[layer]
    return x if abs(x) < _WIDTHS[layer + np.uint64(1)] else _normal_slowly(key)


@jit
def _normal_slowly(key: Any) -> float:
    while True:
        layer = np.int64(key & np.uint64(255))
        x = (np.int64(key) >> 11) * 2.0**-52 * _WIDTHS[layer]
        if abs(x) < _WIDTHS[layer + 1]:
            return x
        if layer == 0:
            while True:
                beyond = -math.log(uniform(child(key, 0))) / _WIDTHS[1]
                if -2 * math.log(uniform(child(key, 1))) > beyond**2:
                    return math.copysign(_WIDTHS[1] + beyond, x)
                key = child(key, 2)
        height = _HEIGHTS[layer] + uniform(child(key, 0)) * (_HEIGHTS[layer + 1] - _HEIGHTS[layer])
        if height < math.exp(-x * x / 2):
            return x
        key = child(key, 2)


@jit
def fill_normals(
    keys: np.ndarray, step: int, names: np.ndarray, scales: np.ndarray, factor: float, out: np.ndarray
) -> None:
    """Fill an array with normal numbers.

    out[i, lane] is normal with deviation factor * scales[i], keyed by lane, step and the key names[i].
    """
    step_keys = children(keys, np.full(len(keys), step))
    bits = np.empty(len(keys), np.uint64)
    for i in range(len(names)):
        for lane in range(len(keys)):  # a loop of its own, which vectorises
            bits[lane] = mix(step_keys[lane] + names[i])
        scale = factor * scales[i]
        for lane in range(len(keys)):
            out[i, lane] = scale * normal(bits[lane])


def names_of(positions: np.ndarray) -> np.ndarray:
    """A key for each row of integers, for `fill_normals`."""
    names = np.zeros(len(positions), np.uint64)
    for column in positions.reshape(len(positions), -1).T:
        names = children(names, np.ascontiguousarray(column, np.int64))
    return names
