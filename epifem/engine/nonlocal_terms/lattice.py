"""Convolution through a regular lattice: spread the nodes' masses, multiply transforms, interpolate back."""

from collections.abc import Sequence

import numpy as np
from scipy import fft

from epifem.engine.compiler.jit import jit
from epifem.engine.nonlocal_terms.blocks import get, put, zero


def lagrange_weights(fractions: np.ndarray, order: int) -> np.ndarray:
    """The weights (..., order) of the lattice points around places given as fractions of their cell."""
    knots = np.arange(order) - (order // 2 - 1)
    weights = np.ones((*fractions.shape, order))
    for k, knot in enumerate(knots):
        for other in np.delete(knots, k):
            weights[..., k] *= (fractions - other) / (knot - other)
    return weights


def dimensions(extent: np.ndarray, spacing: float, order: int, reach: float) -> tuple[np.ndarray, ...]:
    """The lattice's size on each axis: its points, the largest offset of a kernel, and the padded length."""
    shape = (extent / spacing).astype(np.int64) + order
    span = np.minimum(shape - 1, int(reach / spacing) + order + 1)
    return shape, span, np.array([fft.next_fast_len(int(n), real=True) for n in shape + span])


class Lattice:
    """Interpolation of even `order` between points and a lattice, padded for kernels up to `reach`."""

    def __init__(self, points: np.ndarray, spacing: float, order: int, reach: float) -> None:
        self.shape, _, self.padded = dimensions(np.ptp(points, axis=0), spacing, order, reach)
        scaled = (points - points.min(axis=0)) / spacing
        self.cells = scaled.astype(np.int64)
        self.weights = lagrange_weights(scaled - self.cells, order)
        self._corners = np.ravel_multi_index(tuple(self.cells.T), tuple(self.shape))
        # Tuples, whose lengths the compiler knows, so that it unrolls the loops over a stencil.
        self._stencil = tuple(map(int, self.shape)), (0,) * order
        self.size = int(self.shape.prod())
        self.bytes = self.cells.nbytes + self.weights.nbytes + self._corners.nbytes

    def spread(self, masses: np.ndarray) -> np.ndarray:
        grid = np.zeros((self.size, *masses.shape[1:]))
        _spread(self._corners, *self._stencil, self.weights, masses, grid)
        return grid

    def add_interpolated(self, grid: np.ndarray, out: np.ndarray) -> None:
        _interpolate(self._corners, *self._stencil, self.weights, grid, out)

    def spectrum(self, table: np.ndarray) -> np.ndarray:
        """The transform of an even kernel, from its values at the offsets -span to span."""
        wrapped = np.zeros(self.padded)
        wrapped[np.ix_(*(np.arange(n) - n // 2 for n in table.shape))] = table
        return fft.rfftn(wrapped).real.copy()

    def forward(self, values: np.ndarray) -> np.ndarray:
        """One path's transform. Axis by axis, so that rows of padding are never transformed."""
        found = fft.rfft(values.reshape(self.shape), self.padded[-1])
        for axis in reversed(range(len(self.shape) - 1)):
            found = fft.fft(found, self.padded[axis], axis, overwrite_x=True)
        return found

    def backward(self, transform: np.ndarray) -> np.ndarray:
        for axis, length in enumerate(self.shape[:-1]):
            transform = fft.ifft(transform, axis=axis, overwrite_x=True)
            transform = transform[(slice(None),) * axis + (slice(length),)]
        return fft.irfft(transform, self.padded[-1])[..., : self.shape[-1]].ravel()


def lattice_values(
    table: np.ndarray, cells: np.ndarray, weights: np.ndarray, pairs: Sequence[np.ndarray]
) -> np.ndarray:
    """What the lattice makes of a kernel between pairs of points. `table` has a margin of `order` zeros."""
    return _pair_values(table.reshape((1,) * (3 - table.ndim) + table.shape), cells, weights, *pairs)


@jit
def _spread(
    corners: np.ndarray, shape: tuple, knots: tuple, weights: np.ndarray, masses: np.ndarray, grid: np.ndarray
) -> None:
    count, dim, order = len(weights), len(shape), len(knots)
    for i in range(count):
        mass = get(masses, i)
        for a in range(order if dim > 2 else 1):
            slab = mass * weights[i, 0, a] if dim > 2 else mass
            for b in range(order if dim > 1 else 1):
                line = slab * weights[i, dim - 2, b] if dim > 1 else slab
                start = corners[i] + (a * shape[min(1, dim - 1)] + b) * shape[-1]
                for c in range(order):
                    put(grid, start + c, get(grid, start + c) + line * weights[i, dim - 1, c])


@jit
def _interpolate(
    corners: np.ndarray, shape: tuple, knots: tuple, weights: np.ndarray, grid: np.ndarray, out: np.ndarray
) -> None:
    count, dim, order = len(weights), len(shape), len(knots)
    for i in range(count):
        total = zero(grid)
        for a in range(order if dim > 2 else 1):
            slab = zero(grid)
            for b in range(order if dim > 1 else 1):
                line = zero(grid)
                start = corners[i] + (a * shape[min(1, dim - 1)] + b) * shape[-1]
                for c in range(order):
                    line = line + get(grid, start + c) * weights[i, dim - 1, c]
                slab = slab + (line * weights[i, dim - 2, b] if dim > 1 else line)
            total = total + (slab * weights[i, 0, a] if dim > 2 else slab)
        put(out, i, get(out, i) + total)


@jit(fastmath=True)
def _pair_values(
    table: np.ndarray, cells: np.ndarray, weights: np.ndarray, rows: np.ndarray, columns: np.ndarray
) -> np.ndarray:
    _, dim, order = weights.shape
    width = 2 * order - 1
    values = np.empty(len(rows))
    # Per axis, the weight of each difference between a point of one stencil and a point of the other.
    joint, first = np.ones((3, width)), np.zeros(3, np.int64)
    for k in range(len(rows)):
        i, j = rows[k], columns[k]
        for axis in range(dim):
            slot = axis + 3 - dim
            first[slot] = cells[i, axis] - cells[j, axis] + table.shape[slot] // 2 - (order - 1)
            for a in range(width):
                total = 0.0
                for b in range(max(0, order - 1 - a), min(order, width - a)):
                    total += weights[i, axis, a + b - (order - 1)] * weights[j, axis, b]
                joint[slot, a] = total
        total = 0.0
        for a in range(width if dim > 2 else 1):
            for b in range(width if dim > 1 else 1):
                line = 0.0
                for c in range(width):
                    line += joint[2, c] * table[first[0] + a, first[1] + b, np.uint64(first[2] + c)]
                total += joint[0, a] * joint[1, b] * line
        values[k] = total
    return values
