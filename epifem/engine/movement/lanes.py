"""Unchecked memory access that lets one kernel serve many paths and a single path.

A two-dimensional array is read a whole vector at a time, a one-dimensional array a number at a time.
Either way the result takes the operations of `simd`. Offsets count elements.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

from epifem.engine.simd import VECTOR_BYTES, Vector, as_vector

# Columns of the factor that share one list of rows. The kernels are written out for this number.
PANEL = 4


class _Short(Vector):
    def __init__(self, dtype: types.Float, count: int) -> None:
        self.dtype = dtype
        self.count = count
        types.Type.__init__(self, f"Short({dtype}, {count})")


@register_model(_Short)
class _ShortModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Short) -> None:
        element = manager.lookup(kind.dtype).get_value_type()
        super().__init__(manager, kind, ir.VectorType(element, kind.count))


def kernel_view(array: np.ndarray) -> np.ndarray:
    """An array of shape (rows, lanes) as the kernels take it."""
    return array[:, 0] if array.shape[1] == 1 else array


def vector_lanes(u: np.ndarray) -> int:
    """How many lanes of `u`, of shape (nodes, lanes), a kernel handles at once."""
    return min(u.shape[1], VECTOR_BYTES // u.itemsize)


def _kind(array: Any) -> Vector:
    return _Short(array.dtype, 1) if array.ndim == 1 else Vector(array.dtype)


def _address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    array = context.make_array(signature.args[0])(context, builder, values[0])
    return builder.gep(array.data, [context.cast(builder, values[1], signature.args[1], types.intp)])


def _loader(kind: Vector) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vector = context.get_value_type(kind)
        address = builder.bitcast(_address(context, builder, signature, values), vector.as_pointer())
        return builder.load(address, align=kind.dtype.bitwidth // 8, typ=vector)

    return emit


@intrinsic
def get(typing: Any, array: Any, offset: Any) -> Any:
    """The lanes that start at `offset`."""
    return _kind(array)(array, offset), _loader(_kind(array))


@intrinsic
def get_panel(typing: Any, array: Any, offset: Any) -> Any:
    """One row of a panel."""
    kind = _Short(array.dtype, PANEL)
    return kind(array, offset), _loader(kind)


@intrinsic
def put(typing: Any, array: Any, offset: Any, value: Any) -> Any:
    """Write a vector of any length at `offset`."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = builder.bitcast(_address(context, builder, signature, values), values[2].type.as_pointer())
        builder.store(values[2], address, align=array.dtype.bitwidth // 8)
        return context.get_dummy_value()

    return types.none(array, offset, value), emit


@intrinsic
def item(typing: Any, array: Any, offset: Any) -> Any:
    """One element, without numba's test for a negative index. Integers come back as signed words."""
    kind = types.intp if isinstance(array.dtype, types.Integer) else array.dtype

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        value = builder.load(_address(context, builder, signature, values))
        return context.cast(builder, value, array.dtype, kind)

    return kind(array, offset), emit


@intrinsic
def filled(typing: Any, array: Any, number: Any) -> Any:
    """What `get` would give if the array held only `number`."""
    kind = _kind(array)
    return kind(array, number), lambda context, builder, signature, values: as_vector(
        context, builder, values[1], number, kind
    )


@intrinsic
def span(typing: Any, array: Any) -> Any:
    """How many lanes `get` reads, as a constant."""
    count = _kind(array).count
    return types.intp(array), lambda context, *_: context.get_constant(types.intp, count)


@intrinsic
def prefetch(typing: Any, array: Any, offset: Any) -> Any:
    """Ask for the cache line at `offset`, which may lie outside the array."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        word = ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, word, word, word])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        address = builder.bitcast(_address(context, builder, signature, values), cgutils.voidptr_t)
        read, keep, data = word(0), word(3), word(1)
        builder.call(function, [address, read, keep, data])
        return context.get_dummy_value()

    return types.none(array, offset), emit
