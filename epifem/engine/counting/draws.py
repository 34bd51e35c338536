"""Poisson and binomial numbers, each a function of one key. Counts are held in floats."""

import math
from typing import Any

import numpy as np

from epifem.engine.compiler.jit import jit
from epifem.engine.noise.streams import mix, uniform

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_REJECTION_FROM = 10.0  # the least mean for which the rejection methods hold
_LOG_FACTORIALS = np.array([math.lgamma(k + 1) for k in range(256)])
_RECIPROCALS = 1 / np.arange(1, 129)


@jit
def following(key: Any) -> Any:
    """The next key of a sequence."""
    return mix(key + _GOLDEN)


@jit
def _within(key: Any) -> Any:
    """The start of a sequence of a sampler's own, apart from its caller's."""
    return mix(~key)


@jit
def _log_factorial_ratio(k: float, m: float, log_scale: float) -> float:
    """log(k! / m!) - (k - m) log_scale, without the cancellation of two large logarithms."""
    if min(k, m) < len(_LOG_FACTORIALS):
        return _log_factorial(k) - _log_factorial(m) - (k - m) * log_scale
    gap = k - m
    return (m + 0.5) * math.log1p(gap / m) + gap * (math.log(k) - 1 - log_scale - 1 / (12 * k * m))


@jit
def _log_factorial(k: float) -> float:
    if k < len(_LOG_FACTORIALS):
        return _LOG_FACTORIALS[int(k)]
    return (k + 0.5) * math.log(k) - k + 0.5 * math.log(2 * math.pi) + 1 / (12 * k)


@jit
def poisson(key: Any, mean: float) -> float:
    """A Poisson number: by inversion, or for large means by Hoermann's transformed rejection (PTRS)."""
    if mean < _REJECTION_FROM:
        level, term, k = uniform(key), math.exp(-mean), 0
        while level > term and k < len(_RECIPROCALS):
            level -= term
            term *= mean * _RECIPROCALS[k]
            k += 1
        return float(k)
    b = 0.931 + 2.53 * math.sqrt(mean)
    a, squeeze = -0.059 + 0.02483 * b, 0.9277 - 3.6224 / (b - 2)
    while True:
        u, key = uniform(key) - 0.5, _within(key)
        v, key = uniform(key), following(key)
        edge = 0.5 - abs(u)
        drawn = np.floor((2 * a / edge + b) * u + mean + 0.43)
        if edge >= 0.07 and v <= squeeze:
            return drawn
        if drawn < 0 or (edge < 0.013 and v > edge):
            continue
        height = math.log(v * (1.1239 + 1.1328 / (b - 3.4)) / (a / edge**2 + b))
        if height <= _log_poisson(drawn, mean):
            return drawn


@jit
def _log_poisson(k: float, mean: float) -> float:
    if k < len(_LOG_FACTORIALS):
        return k * math.log(mean) - mean - _LOG_FACTORIALS[int(k)]
    return k - mean - k * math.log1p((k - mean) / mean) - 0.5 * math.log(2 * math.pi * k) - 1 / (12 * k)


@jit
def binomial(key: Any, n: float, chance: float) -> float:
    """A binomial number: by inversion, or for large means by Hoermann's transformed rejection (BTRS)."""
    p = max(min(chance, 1 - chance), 0.0)
    drawn = (
        _binomial_by_inversion(key, n, p) if n * p < _REJECTION_FROM else _binomial_by_rejection(key, n, p)
    )
    return drawn if chance <= 0.5 else n - drawn


@jit
def _binomial_by_inversion(key: Any, n: float, p: float) -> float:
    level, term, odds, k = uniform(key), math.exp(n * math.log1p(-p)), p / (1 - p), 0
    while level > term and k < min(n, len(_RECIPROCALS)):
        level -= term
        term *= (n - k) * odds * _RECIPROCALS[k]
        k += 1
    return float(k)


@jit
def _binomial_by_rejection(key: Any, n: float, p: float) -> float:
    deviation = math.sqrt(n * p * (1 - p))
    b = 1.15 + 2.53 * deviation
    a, squeeze = -0.0873 + 0.0248 * b + 0.01 * p, 0.92 - 4.2 / b
    while True:
        u, key = uniform(key) - 0.5, _within(key)
        v, key = uniform(key), following(key)
        edge = 0.5 - abs(u)
        drawn = np.floor((2 * a / edge + b) * u + n * p + 0.5)
        if drawn < 0 or drawn > n:
            continue
        if edge >= 0.07 and v <= squeeze:
            return drawn
        mode = np.floor((n + 1) * p)
        height = math.log(v * (2.83 + 5.1 / b) * deviation / (a / edge**2 + b))
        odds = math.log(p / (1 - p))
        if height <= -_log_factorial_ratio(drawn, mode, odds) - _log_factorial_ratio(
            n - drawn, n - mode, 0.0
        ):
            return drawn
