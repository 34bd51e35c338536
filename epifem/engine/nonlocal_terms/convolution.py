"""Several convolutions at once, for a batch of paths."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from epifem.engine.nonlocal_terms.blocks import LANES, add_product, matrix_bytes
from epifem.engine.nonlocal_terms.geometry import Geometry
from epifem.engine.nonlocal_terms.kernel import Kernel
from epifem.engine.nonlocal_terms.lattice import Lattice
from epifem.engine.nonlocal_terms.near_field import NearField, stack_rows
from epifem.engine.nonlocal_terms.planning import DENSE_MESH, choose, pairs_within_reach
from epifem.engine.nonlocal_terms.quadrature import Quadrature
from epifem.errors import EpifemError
from epifem.expressions import Expr
from epifem.memory import free_memory

Terms = tuple[tuple[Expr, int], ...]
_ROUND_OFF = 16 * np.finfo(np.float64).eps


class Convolution:
    """Sums of convolutions of densities with kernels, on one mesh.

    Each of `outputs` is a sum of terms (kernel, index of the density it is convolved with).

    A tolerance of 0 asks for the direct sum. Equal kernels are prepared once, and each density is
    transformed once. With `denoise`, results that are only an FFT's round-off become zero.
    """

    def __init__(
        self, geometry: Geometry, outputs: Sequence[Terms], tolerance: float | None, denoise: bool = False
    ) -> None:
        # In the order of a k-d tree's leaves, nodes that are close in space are close in memory.
        self._order = geometry.tree.indices
        self._places = np.argsort(self._order)
        self.geometry = geometry = geometry.renumbered(self._order)
        self.outputs, self.denoise = outputs, denoise
        exprs = dict.fromkeys(expr for terms in outputs for expr, _ in terms)
        self.quadratures = {
            expr: Quadrature(Kernel(expr, geometry.dim, geometry.diameter), geometry) for expr in exprs
        }
        plans = dict(zip(exprs, choose(list(self.quadratures.values()), tolerance), strict=True))
        self.methods = {expr: plan if isinstance(plan, str) else "lattice" for expr, plan in plans.items()}
        near = {expr: plan for expr, plan in plans.items() if isinstance(plan, NearField)}
        self.bytes = 0
        if near:
            first = next(iter(near.values()))
            reach = max(self.quadratures[expr].kernel.reach for expr in near)
            self.lattice = Lattice(geometry.points, first.spacing, first.order, reach)
            arrays = len(outputs) + len({index for terms in outputs for _, index in terms})
            work = 8 * arrays * (LANES * self.lattice.size + 2 * int(self.lattice.padded.prod()))
            self.bytes += self.lattice.bytes + work
        self.spectra = {expr: self.lattice.spectrum(plan.table) for expr, plan in near.items()}
        self.norms = {expr: _norm(plan.table) for expr, plan in near.items()}
        self.matrices = {expr: self._matrix(self.quadratures[expr], plan) for expr, plan in plans.items()}
        stored = [*self.matrices.values(), *self.spectra.values()]
        self.bytes += sum(matrix_bytes(each) for each in stored if each is not None)

    def _matrix(self, quadrature: Quadrature, plan: NearField | str) -> np.ndarray | sparse.csr_array | None:
        geometry, kernel = self.geometry, quadrature.kernel
        everyone = np.arange(geometry.count)
        if isinstance(plan, NearField):
            _require_memory(kernel, plan.estimate_pairs())
            return plan.matrix(self.lattice)
        if plan == "neighbours":
            _require_memory(kernel, pairs_within_reach(quadrature))
            chunks = (
                (nodes, rows, columns, kernel.between(geometry.points, nodes[rows], columns))
                for nodes, rows, columns in geometry.neighbours(everyone, kernel.reach)
            )
            return stack_rows(chunks, quadrature.local)
        if geometry.count > DENSE_MESH:
            return None
        return np.concatenate([quadrature.rows(nodes) for nodes in _row_chunks(geometry.count)])

    def __call__(self, densities: np.ndarray) -> np.ndarray:
        """The outputs (outputs, nodes, paths) for densities (densities, nodes, paths), in float64."""
        _, count, paths = densities.shape
        results = np.empty((len(self.outputs), count, paths))
        start = 0
        while start < paths:
            used = min(LANES, paths - start) if paths - start > 2 else 1
            masses = np.zeros((len(densities), count, LANES if used > 1 else 1))
            masses[..., :used] = self._masses(densities[..., start : start + used])
            block = self._block(masses if used > 1 else masses[..., 0], used).reshape(len(results), count, -1)
            results[..., start : start + used] = block.take(self._places, axis=1)[..., :used]
            start += used
        return results

    def reference(self, densities: np.ndarray, nodes: np.ndarray) -> np.ndarray:
        """What a call gives at `nodes`, by the direct sum."""
        masses, rows = self._masses(densities), self._places[nodes]
        return np.array(
            [
                sum(_direct_sum(self.quadratures[expr], masses[index], rows) for expr, index in terms)
                for terms in self.outputs
            ]
        )

    def _masses(self, densities: np.ndarray) -> np.ndarray:
        return densities.take(self._order, axis=1) * self.geometry.weights[:, None]

    def _block(self, masses: np.ndarray, used: int) -> np.ndarray:
        results = np.zeros((len(self.outputs), *masses.shape[1:]))
        if self.spectra:
            self._add_lattice(masses, used, results)
        for terms, result in zip(self.outputs, results, strict=True):
            for expr, index in terms:
                matrix = self.matrices[expr]
                if matrix is None:
                    result += _direct_sum(self.quadratures[expr], masses[index])
                else:
                    add_product(matrix, masses[index], result)
        return results

    def _add_lattice(self, masses: np.ndarray, used: int, results: np.ndarray) -> None:
        lattice = self.lattice
        outputs = [[term for term in terms if term[0] in self.spectra] for terms in self.outputs]
        sources = {index: lattice.spread(masses[index]) for index in {i for t in outputs for _, i in t}}
        grids = {k: np.zeros((lattice.size, *masses.shape[2:])) for k, terms in enumerate(outputs) if terms}
        # One path at a time: a batched FFT may round a path differently according to its place.
        for path in range(used):
            own = {index: grid.reshape(lattice.size, -1)[:, path].copy() for index, grid in sources.items()}
            transforms = {index: lattice.forward(values) for index, values in own.items()}
            for k, grid in grids.items():
                products = [self.spectra[expr] * transforms[index] for expr, index in outputs[k]]
                values = lattice.backward(sum(products[1:], products[0]))
                if self.denoise:
                    noise = _ROUND_OFF * sum(self.norms[expr] * _norm(own[i]) for expr, i in outputs[k])
                    values[np.abs(values) < noise] = 0
                grid.reshape(lattice.size, -1)[:, path] = values
        for k, grid in grids.items():
            lattice.add_interpolated(grid, results[k])


def _direct_sum(quadrature: Quadrature, masses: np.ndarray, nodes: np.ndarray | None = None) -> np.ndarray:
    """The quadrature at `nodes` or everywhere. `masses` is (nodes,) or (nodes, paths)."""
    count = len(masses)
    paths = np.ascontiguousarray(masses.reshape(count, -1).T)
    found = []
    for chunk in _row_chunks(count, nodes):
        rows = quadrature.rows(chunk)
        found.append(np.column_stack([(rows * path).sum(axis=1) for path in paths]))
    return np.concatenate(found).reshape(-1, *masses.shape[1:])


def _row_chunks(count: int, nodes: np.ndarray | None = None) -> list[np.ndarray]:
    nodes = np.arange(count) if nodes is None else nodes
    return np.array_split(nodes, min(len(nodes), 1 + len(nodes) * count // 200_000))


def _norm(values: np.ndarray) -> float:
    return float(np.sqrt(np.square(values).sum()))


def _require_memory(kernel: Kernel, pairs: float) -> None:
    needed, free = 24 * pairs, free_memory()  # twice 12 bytes a pair while it is built
    if needed > free:
        raise EpifemError(
            f"The kernel {kernel.expr} needs about {needed / 1e9:.1f} GB on this mesh, and {free / 1e9:.1f} "
            "GB are free. Use a kernel without a jump, a larger tolerance, or a coarser or less graded mesh."
        )
