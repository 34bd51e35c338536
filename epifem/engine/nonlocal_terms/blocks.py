"""Matrix products on a block of paths: an array (nodes,) for one path, or (nodes, 8) for eight.

Every path's sums run in the same order in both shapes, so its result does not depend on its batch.
That is why BLAS is not used here.
"""

from typing import Any

import numpy as np
from numba.extending import overload
from scipy import sparse

from epifem.engine.compiler.jit import jit
from epifem.engine.compiler.simd import load, splat, store, width

LANES = width(np.float64)


def get(block: np.ndarray, row: int) -> Any:
    """One row of a block. In compiled code it is a number or a vector."""
    return block[row]


def put(block: np.ndarray, row: int, value: Any) -> None:
    block[row] = value


def zero(block: np.ndarray) -> Any:
    return np.zeros_like(block[0])


@overload(get)
def _get(block, row):  # type: ignore[no-untyped-def]
    if block.ndim == 1:
        return lambda block, row: block[np.uint64(row)]
    return lambda block, row: load(block, np.int64(row) * LANES)


@overload(put)
def _put(block, row, value):  # type: ignore[no-untyped-def]
    def put_number(block, row, value):  # type: ignore[no-untyped-def]
        block[np.uint64(row)] = value

    return put_number if block.ndim == 1 else lambda block, row, value: store(block, row * LANES, value)


@overload(zero)
def _zero(block):  # type: ignore[no-untyped-def]
    return (lambda block: 0.0) if block.ndim == 1 else lambda block: splat(block, 0.0)


def add_product(matrix: np.ndarray | sparse.csr_array, block: np.ndarray, out: np.ndarray) -> None:
    """Add a sparse, or a dense and symmetric, matrix times `block` to `out`."""
    if isinstance(matrix, np.ndarray):
        paths = np.ascontiguousarray(block.reshape(len(block), -1).T)
        out += _dense_product(matrix, paths).T.reshape(out.shape)
    else:
        _add_sparse_product(matrix.indptr, matrix.indices, matrix.data, block, out)


def matrix_bytes(matrix: np.ndarray | sparse.csr_array) -> int:
    if isinstance(matrix, np.ndarray):
        return matrix.nbytes
    return matrix.data.nbytes + matrix.indices.nbytes + matrix.indptr.nbytes


@jit
def _dense_product(matrix: np.ndarray, paths: np.ndarray) -> np.ndarray:
    out = np.zeros_like(paths)
    for j in range(len(matrix)):
        row = matrix[j]
        for path in range(len(paths)):
            factor, target = paths[path, j], out[path]
            if factor != 0:
                for i in range(len(row)):
                    target[i] += row[i] * factor
    return out


@jit
def _add_sparse_product(
    starts: np.ndarray, columns: np.ndarray, values: np.ndarray, block: np.ndarray, out: np.ndarray
) -> None:
    for i in range(len(out)):
        # Two sums, since each addition must wait for the one before it.
        even, odd = zero(block), zero(block)
        k, stop, one = np.uint64(starts[i]), np.uint64(starts[i + 1]), np.uint64(1)
        while k + one < stop:
            even = even + values[k] * get(block, columns[k])
            odd = odd + values[k + one] * get(block, columns[k + one])
            k += one + one
        if k < stop:
            even = even + values[k] * get(block, columns[k])
        put(out, i, get(out, i) + (even + odd))
