"""Binomial, Poisson and gamma numbers for many lanes at once, each an exact function of its own key.

A rejection method makes one trial in every lane, on vectors and without a branch. The lanes that failed are
packed together and try again. Keys travel in vectors as the bits of floats.
"""

import math
from typing import Any

import numpy as np
from llvmlite import ir

from epifem.engine.compiler.jit import jit
from epifem.engine.compiler.simd import (
    any_lane,
    call_llvm,
    load,
    select,
    splat,
    store,
    vector_function,
    width,
)
from epifem.engine.compiler.simd_math import absolute, exp, floor, maximum, minimum, sqrt

BINOMIAL, POISSON, GAMMA = range(3)
TILE = 512  # the most lanes of one call
_WIDTH = width(np.float64)
_REJECTION_FROM = 16.0  # the mean from which rejection is quicker than inversion
_RECIPROCALS = 1 / np.arange(1, 129)
_AGAIN = -1.0


def _like(vector: Any, number: float) -> Any:
    return ir.Constant(vector.type, [number] * vector.type.count)


def _bits(builder: Any, vector: Any) -> Any:
    return builder.bitcast(vector, ir.VectorType(ir.IntType(64), vector.type.count))


def _following(builder: Any, key: Any) -> Any:
    """The next key of a sequence: the hash of `streams.mix`."""
    bits = _bits(builder, key)
    bits = builder.add(bits, _like(bits, 0x9E3779B97F4A7C15))
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        bits = builder.mul(builder.xor(bits, builder.lshr(bits, _like(bits, shift))), _like(bits, factor))
    return builder.bitcast(builder.xor(bits, builder.lshr(bits, _like(bits, 31))), key.type)


def _uniform(builder: Any, key: Any) -> Any:
    bits = _bits(builder, key)
    bits = builder.or_(builder.lshr(bits, _like(bits, 12)), _like(bits, 1023 << 52))
    return builder.fsub(builder.bitcast(bits, key.type), _like(key, 1 - 2.0**-53))


def _log(builder: Any, x: Any) -> Any:
    """The logarithm of a positive, normal x = 2^k m, with m near 1, by the series of artanh."""
    bits = _bits(builder, x)
    root = int(np.float64(math.sqrt(0.5)).view(np.int64))
    k = builder.ashr(builder.sub(bits, _like(bits, root)), _like(bits, 52))
    m = builder.bitcast(builder.sub(bits, builder.shl(k, _like(bits, 52))), x.type)
    s = builder.fdiv(builder.fsub(m, _like(x, 1.0)), builder.fadd(m, _like(x, 1.0)))
    terms, power = [_like(x, 2 / n) for n in range(1, 20, 2)], builder.fmul(s, s)
    while len(terms) > 1:
        pairs = zip(terms[::2], terms[1::2], strict=False)
        joined = [call_llvm(builder, "fmuladd", high, power, low) for low, high in pairs]
        terms, power = joined + terms[2 * len(joined) :], builder.fmul(power, power)
    whole = builder.sitofp(k, x.type)
    return call_llvm(builder, "fmuladd", whole, _like(x, math.log(2)), builder.fmul(s, terms[0]))


following = vector_function("following", 1, _following)
uniform = vector_function("uniform", 1, _uniform)
log = vector_function("log", 1, _log)


def scratch() -> tuple[np.ndarray, np.ndarray]:
    """The working memory of `draw`."""
    return np.zeros((4, TILE + _WIDTH)), np.zeros(TILE + _WIDTH, np.uint64)


@jit(_nrt=False)
def draw(
    law: int,
    first: np.ndarray,
    second: np.ndarray,
    keys: np.ndarray,
    count: int,
    out: np.ndarray,
    packed: np.ndarray,
    places: np.ndarray,
) -> None:
    """Fill `out[:count]`, and move the keys on. All arrays hold whole vectors.

    `first` is a binomial's number, a Poisson's mean or a gamma's shape; `second` is a binomial's chance.
    """
    a, b, own, drawn = packed[0], packed[1], packed[2], packed[3]
    for at in range(0, count, _WIDTH):
        store(keys, at, following(following(load(keys, at))))
    if law == GAMMA:
        _try_gamma(first, keys, count, out)
    elif _invert(law == POISSON, first, second, keys, count, out):
        if law == POISSON:
            _try_poisson(first, keys, count, out)
        else:
            _try_binomial(first, second, keys, count, out)
    else:
        return
    left = 0
    for at in range(count):
        places[left] = at
        left += out[at] < 0
    for at in range(left):
        # Negated, a key starts a sequence apart from the caller's.
        a[at], b[at], own[at] = first[places[at]], second[places[at]], -keys[places[at]]
    while left:
        for at in range(0, left, _WIDTH):
            store(own, at, following(following(following(load(own, at)))))
            store(drawn, at, _AGAIN)
        if law == GAMMA:
            _try_gamma(a, own, left, drawn)
        elif law == POISSON:
            _try_poisson(a, own, left, drawn)
        else:
            _try_binomial(a, b, own, left, drawn)
        tried, left = left, 0
        for at in range(tried):
            out[places[at]] = drawn[at]
            a[left], b[left], own[left], places[left] = a[at], b[at], own[at], places[at]
            left += drawn[at] < 0


@jit(_nrt=False)
def _invert(
    poisson: bool, first: np.ndarray, second: np.ndarray, keys: np.ndarray, count: int, out: np.ndarray
) -> bool:
    """Draw the counts of small mean by inversion. Says whether any lane is left for rejection."""
    large = False
    for at in range(0, count, _WIDTH):
        n, chance = load(first, at), load(second, at)
        p = maximum(minimum(chance, 1.0 - chance), 0.0)
        mean = n if poisson else n * p
        small = mean < _REJECTION_FROM
        large |= any_lane(mean >= _REJECTION_FROM)
        if not any_lane(small):
            store(out, at, _AGAIN)
            continue
        if poisson:
            term, factor, fall = exp(-n), n, splat(out, 0.0)
        else:
            fall = p / (1.0 - p)
            term, factor = exp(n * log(1.0 - p)), n * fall
        level, drawn = select(small, uniform(load(keys, at)) - term, -1.0), splat(out, 0.0)
        term = select(small, term, 0.0)
        for k in range(0, len(_RECIPROCALS), 4):
            if not any_lane(level > 0.0):
                break
            for j in range(4):
                drawn += select(level > 0.0, 1.0, 0.0)
                term *= maximum(factor, 0.0) * _RECIPROCALS[k + j]
                level, factor = level - term, factor - fall
        if not poisson:
            drawn = select(chance > 0.5, n - minimum(drawn, n), minimum(drawn, n))
        store(out, at, select(small, drawn, _AGAIN))
    return large


@jit(inline="always")
def _stirling(x: Any) -> Any:
    """log(k!) - (k + 1/2) log(k + 1) + k + 1 - log(2 pi) / 2, for x = k + 1."""
    inverse = 1.0 / x
    square = inverse * inverse
    return inverse * (1 / 12 - square * (1 / 360 - square * (1 / 1260)))


@jit(_nrt=False)
def _try_binomial(
    numbers: np.ndarray, chances: np.ndarray, keys: np.ndarray, count: int, out: np.ndarray
) -> None:
    """One trial of Hoermann's transformed rejection (BTRS), in the lanes that still need one."""
    for at in range(0, count, _WIDTH):
        n, chance, key, before = load(numbers, at), load(chances, at), load(keys, at), load(out, at)
        p = minimum(chance, 1.0 - chance)
        deviation, odds = sqrt(n * p * (1.0 - p)), p / (1.0 - p)
        b = 1.15 + 2.53 * deviation
        a = -0.0873 + 0.0248 * b + 0.01 * p
        u, v = uniform(key) - 0.5, uniform(following(key))
        steep = 1.0 / (0.5 - absolute(u))
        k, mode = floor((2.0 * a * steep + b) * u + n * p + 0.5), floor((n + 1.0) * p)
        height = log(v * (2.83 * b + 5.1) * deviation / (b * (a * steep * steep + b)))
        rest, usual = n - k + 1.0, n - mode + 1.0
        bound = (
            (mode + 0.5) * log((mode + 1.0) / (odds * usual))
            + (n + 1.0) * log(usual / rest)
            + (k + 0.5) * log(odds * rest / (k + 1.0))
            + (_stirling(mode + 1.0) + _stirling(usual) - _stirling(k + 1.0) - _stirling(rest))
        )
        taken = (before < 0.0) & (k >= 0.0) & (k <= n) & (height <= bound)
        store(out, at, select(taken, select(chance > 0.5, n - k, k), before))


@jit(_nrt=False)
def _try_poisson(means: np.ndarray, keys: np.ndarray, count: int, out: np.ndarray) -> None:
    """One trial of Hoermann's transformed rejection (PTRS), in the lanes that still need one."""
    for at in range(0, count, _WIDTH):
        mean, key, before = load(means, at), load(keys, at), load(out, at)
        b = 0.931 + 2.53 * sqrt(mean)
        a = -0.059 + 0.02483 * b
        u, v = uniform(key) - 0.5, uniform(following(key))
        steep = 1.0 / (0.5 - absolute(u))
        k = floor((2.0 * a * steep + b) * u + mean + 0.43)
        scale = (1.1239 + 1.1328 / (b - 3.4)) * sqrt(2 * math.pi * (k + 1.0))
        bound = k * log(mean / (k + 1.0)) + (k + 1.0 - mean) - _stirling(k + 1.0)
        taken = (before < 0.0) & (k >= 0.0) & (log(v * scale / (a * steep * steep + b)) <= bound)
        store(out, at, select(taken, k, before))


@jit(_nrt=False)
def _try_gamma(shapes: np.ndarray, keys: np.ndarray, count: int, out: np.ndarray) -> None:
    """One trial of Cheng's method GB for the shape + 1, which a power of a uniform number brings down."""
    for at in range(0, count, _WIDTH):
        shape, key = load(shapes, at), load(keys, at)
        a, root, u = shape + 1.0, sqrt(2.0 * shape + 1.0), uniform(key)
        logit = log(u / (1.0 - u))
        growth = exp(logit / root)
        key = following(key)
        taken = a * (1.0 + logit / root - growth) + logit >= log(4.0 * u * u * uniform(key))
        store(out, at, select(taken, a * growth * exp(log(uniform(following(-key))) / shape), _AGAIN))
