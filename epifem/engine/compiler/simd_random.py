"""Random numbers in vectors.

Keys are held in the bits of float64 lanes. Each lane gives what `streams` gives for one key.
"""

import math
from typing import Any

from llvmlite import ir
from numba import types

from epifem.engine.compiler.simd import call_llvm, intrinsic, vector_function

_GOLDEN = 0x9E3779B97F4A7C15


def _like(vector: Any, number: float) -> Any:
    return ir.Constant(vector.type, [number] * vector.type.count)


def _integers(builder: Any, vector: Any) -> Any:
    bits = 64 if isinstance(vector.type.element, ir.DoubleType) else 32
    return builder.bitcast(vector, ir.VectorType(ir.IntType(bits), vector.type.count))


def _mix(builder: Any, bits: Any) -> Any:
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        bits = builder.mul(builder.xor(bits, builder.lshr(bits, _like(bits, shift))), _like(bits, factor))
    return builder.xor(bits, builder.lshr(bits, _like(bits, 31)))


def _following(builder: Any, keys: Any) -> Any:
    bits = _integers(builder, keys)
    return builder.bitcast(_mix(builder, builder.add(bits, _like(bits, _GOLDEN))), keys.type)


def _child(builder: Any, keys: Any, positions: Any) -> Any:
    bits = _integers(builder, keys)
    names = builder.mul(
        builder.add(builder.fptosi(positions, bits.type), _like(bits, 1)), _like(bits, _GOLDEN)
    )
    return builder.bitcast(_mix(builder, builder.add(bits, _mix(builder, names))), keys.type)


def _uniform(builder: Any, keys: Any) -> Any:
    bits = _integers(builder, keys)
    one_to_two = builder.or_(builder.lshr(bits, _like(bits, 12)), _like(bits, 0x3FF << 52))
    return builder.fsub(builder.bitcast(one_to_two, keys.type), _like(keys, 1 - 2.0**-53))


def _logarithm(builder: Any, x: Any) -> Any:
    """The logarithm of a positive, normal number, to an ulp or two: 2 artanh((m - 1) / (m + 1)) + k log 2."""
    double = isinstance(x.type.element, ir.DoubleType)
    mantissa, root_half, terms = (52, 0x3FE6A09E667F3BCD, 11) if double else (23, 0x3F3504F3, 4)
    bits = _integers(builder, x)
    k = builder.ashr(builder.sub(bits, _like(bits, root_half)), _like(bits, mantissa))
    m = builder.bitcast(builder.sub(bits, builder.shl(k, _like(bits, mantissa))), x.type)
    s = builder.fdiv(builder.fsub(m, _like(x, 1.0)), builder.fadd(m, _like(x, 1.0)))
    square, series = builder.fmul(s, s), _like(x, 2 / (2 * terms - 1))
    for n in range(terms - 2, -1, -1):
        series = call_llvm(builder, "fmuladd", series, square, _like(x, 2 / (2 * n + 1)))
    k = builder.sitofp(builder.trunc(k, ir.VectorType(ir.IntType(32), x.type.count)), x.type)
    return call_llvm(builder, "fmuladd", k, _like(x, math.log(2)), builder.fmul(s, series))


following_lanes = vector_function("following_lanes", 1, _following)
child_lanes = vector_function("child_lanes", 2, _child)
uniform_lanes = vector_function("uniform_lanes", 1, _uniform)
logarithm = vector_function("logarithm", 1, _logarithm)


@intrinsic
def signed_uniforms(typing: Any, key: Any, like: Any) -> Any:
    """Float32 lanes between -1 and 1, never 0, from the SplitMix64 sequence that starts at `key`."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        words = ir.VectorType(ir.IntType(64), like.count // 2)
        first = builder.insert_element(words(None), values[0], ir.IntType(32)(0))
        keys = builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), words.count)(None))
        keys = builder.add(keys, words([(k + 2) * _GOLDEN % 2**64 for k in range(words.count)]))
        halves = builder.bitcast(_mix(builder, keys), ir.VectorType(ir.IntType(32), like.count))
        odd = builder.sitofp(builder.or_(halves, _like(halves, 1)), values[1].type)
        return builder.fmul(odd, _like(odd, 2.0**-31))

    return like(types.uint64, like), emit
