"""The pairs of nodes that a lattice gets wrong, and the sparse matrix that puts them right.

The lattice's error is measured at every offset between two of its cells. The offsets where it is too
large are `rough`: a blob around a singularity, a ring along the edge of a compact kernel, none for a
smooth one. Pairs of nodes at those offsets get the difference from the true kernel added directly.
"""

from collections.abc import Iterable, Iterator

import numpy as np
from scipy import ndimage, sparse

from epifem.engine.compiler.jit import jit
from epifem.engine.nonlocal_terms.geometry import directions
from epifem.engine.nonlocal_terms.lattice import Lattice, dimensions, lagrange_weights, lattice_values
from epifem.engine.nonlocal_terms.quadrature import Quadrature

# Where target and source sit in their cells, per axis, when the error is measured.
_TRIALS = np.array([[[0.5, 0.5]] * 3, [[0.8, 0.25]] * 3, [[0.25, 0.8], [0.8, 0.25], [0.6, 0.4]]])


class NearField:
    """The correction, between nearby nodes, of what a lattice makes of a kernel.

    One kernel on one lattice. No entry may be off by `entry_error`, nor any row by `row_error`.
    """

    def __init__(
        self, quadrature: Quadrature, spacing: float, order: int, entry_error: float, row_error: float
    ) -> None:
        self.quadrature, self.spacing, self.order = quadrature, spacing, order
        kernel, geometry = quadrature.kernel, quadrature.geometry
        shape, span, _ = dimensions(geometry.extent, spacing, order, kernel.reach)
        axes = np.ix_(*(np.arange(-n, n + 1) * spacing for n in span))
        self.table = kernel(axes).copy()
        if kernel.variation(spacing / 4) > kernel.variation(4 * spacing) / 2:
            self.table[tuple(span)] = kernel.along(kernel.rays, np.array([spacing / 3])).mean()
        self.span = np.minimum(span, shape - order)  # the offsets that occur between nodes
        occurring = tuple(slice(n - m, n + m + 1) for n, m in zip(span, self.span, strict=True))
        errors = np.maximum.reduce([self._errors(axes, trial)[occurring] for trial in _TRIALS])
        errors = np.maximum(errors, np.flip(errors))
        ranked = np.sort(errors[errors <= entry_error / 2], axis=None)
        allowed = np.searchsorted(np.cumsum(ranked) * spacing**geometry.dim, row_error, side="right")
        self.negligible = ranked[allowed - 1] if allowed else 0.0
        self.rough = errors > self.negligible
        self.trusted = self._probe(entry_error)

    def _errors(self, axes: tuple[np.ndarray, ...], trial: np.ndarray) -> np.ndarray:
        found = self.table
        for axis in range(found.ndim):
            target, source = lagrange_weights(trial[axis], self.order)
            found = ndimage.correlate1d(found, np.convolve(target, source[::-1]), axis, mode="constant")
        shifted = [each + (a - b) * self.spacing for each, (a, b) in zip(axes, trial, strict=False)]
        return np.abs(found - self.quadrature.kernel(shifted))

    def _probe(self, entry_error: float) -> bool:
        """Look for features that fall between the lattice points. Only one at zero can be put right."""
        kernel = self.quadrature.kernel
        random = np.random.default_rng(0)
        steps = kernel.radii[:, None] * random.choice(directions(kernel.dim, 512), len(kernel.radii))
        sources = random.random(steps.shape)
        places = np.concatenate([sources + steps / self.spacing, sources])
        cells = np.floor(places).astype(np.int64)
        rows = np.flatnonzero((np.abs(cells[: len(steps)]) <= self.span).all(axis=1))
        rows = rows[~self.rough[tuple((cells[rows] + self.span).T)]]
        weights = lagrange_weights(places - cells, self.order)
        found = lattice_values(np.pad(self.table, self.order), cells, weights, (rows, rows + len(steps)))
        missed = cells[rows[np.abs(found - kernel(steps[rows].T)) > entry_error]]
        if len(missed):
            self.rough[tuple(slice(max(n - 1, 0), n + 2) for n in self.span)] = True
        return bool((np.abs(missed) <= 1).all())

    def _search(self) -> tuple[np.ndarray, ...]:
        """The nodes sorted by cell, and the rough offsets as runs along the last axis; all as if in 3D."""
        points = self.quadrature.geometry.points
        missing = 3 - points.shape[1]
        cells = ((points - points.min(axis=0)) / self.spacing).astype(np.int64)
        cells = np.pad(cells, ((0, 0), (missing, 0)))
        shape = cells.max(axis=0) + 1
        flat = np.ravel_multi_index(tuple(cells.T), tuple(shape))
        starts = np.concatenate([[0], np.cumsum(np.bincount(flat, minlength=shape.prod()))])
        rough = self.rough.reshape((1,) * missing + self.rough.shape)
        changes = np.argwhere(np.diff(rough, prepend=False, append=False)) - np.array(rough.shape) // 2
        runs = np.column_stack([changes[::2], changes[1::2, 2]])
        return cells, shape, starts, np.ascontiguousarray(runs), np.argsort(flat, kind="stable")

    def estimate_pairs(self) -> float:
        geometry = self.quadrature.geometry
        if not self.rough.any():
            return 0.0
        return _partners(geometry.sample, *self._search(), False)[0].mean() * geometry.count

    def matrix(self, lattice: Lattice) -> sparse.csr_array:
        """What must be added to the lattice's result to give the quadrature."""
        geometry, search = self.quadrature.geometry, self._search()
        table, everyone = np.pad(self.table, self.order), np.arange(geometry.count)

        def corrections() -> Iterator[tuple[np.ndarray, ...]]:
            for chunk in np.array_split(everyone, 1 + int(self.estimate_pairs() / 1e6)):
                counts, columns = _partners(chunk, *search, True)
                rows = np.repeat(chunk, counts)
                values = self.quadrature.kernel.between(geometry.points, rows, columns)
                values = values - lattice_values(table, lattice.cells, lattice.weights, (rows, columns))
                kept = (np.abs(values) > self.negligible / 2) & (rows != columns)
                yield chunk, np.repeat(np.arange(len(chunk)), counts)[kept], columns[kept], values[kept]

        own = lattice_values(table, lattice.cells, lattice.weights, (everyone, everyone))
        matrix = stack_rows(corrections(), self.quadrature.local - sparse.diags_array(own))
        # The product is bound by memory traffic, and small corrections need few digits.
        if matrix.nnz and 1e-20 < 1e-6 * np.abs(matrix.data).max() < min(self.negligible, 1e20):
            matrix.data = matrix.data.astype(np.float32)
        return matrix


def stack_rows(chunks: Iterable[tuple[np.ndarray, ...]], local: sparse.csr_array) -> sparse.csr_array:
    """`local` plus the entries (consecutive nodes, position among them, column, value) of all its rows."""
    pieces = []
    for nodes, rows, columns, values in chunks:
        places = (rows.astype(np.int32), columns.astype(np.int32))
        piece = sparse.csr_array((values, places), shape=(len(nodes), local.shape[1])) + local[nodes]
        piece.indices, piece.indptr = piece.indices.astype(np.int32), piece.indptr.astype(np.int32)
        pieces.append(piece)
    return sparse.vstack(pieces, format="csr")


@jit
def _partners(
    nodes: np.ndarray,
    cells: np.ndarray,
    shape: np.ndarray,
    starts: np.ndarray,
    runs: np.ndarray,
    by_cell: np.ndarray,
    listed: bool,
) -> tuple[np.ndarray, np.ndarray]:
    """How many nodes lie at a rough offset from each of `nodes` and, if `listed`, which."""
    counts, found = np.zeros(len(nodes), np.int64), np.empty(0, np.int64)
    for sweep in range(2 if listed else 1):
        if sweep:
            found = np.empty(counts.sum(), np.int64)
        filled = 0
        for k in range(len(nodes)):
            cell = cells[nodes[k]]
            for run in runs:
                a, b = cell[0] + run[0], cell[1] + run[1]
                low, high = max(cell[2] + run[2], 0), min(cell[2] + run[3], shape[2])
                if 0 <= a < shape[0] and 0 <= b < shape[1] and low < high:
                    line = (a * shape[1] + b) * shape[2]
                    if sweep:
                        for place in range(starts[line + low], starts[line + high]):
                            found[filled] = by_cell[place]
                            filled += 1
                    else:
                        counts[k] += starts[line + high] - starts[line + low]
    return counts, found
