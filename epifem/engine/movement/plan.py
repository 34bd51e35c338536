"""Choosing, from the mesh and the step alone, how the implicit step is solved."""

from dataclasses import replace
from functools import cached_property

import numpy as np
from numpy.typing import DTypeLike
from scipy import sparse

from epifem.engine.compiler.simd import width
from epifem.engine.movement.chebyshev import ChebyshevSolver, Relaxation
from epifem.engine.movement.direct import DirectSolver
from epifem.engine.movement.dissection import Dissection, dissect
from epifem.engine.movement.graph import ImplicitSystem, canonical
from epifem.engine.movement.operator import STAGE, MovementOperator, Solver
from epifem.engine.movement.pieces import Pieces
from epifem.engine.movement.scratch import Scratch
from epifem.engine.numbering import Numbering
from epifem.errors import EpifemError

# Under a banded numbering, a step is factored if it needs more iterations than this and the factor fits.
_MANY_ITERATIONS = 80
_MOST_ENTRIES = 100_000_000
_MOST_ITERATIONS = 5000


class MovementPlan:
    """A mesh analysed once, for any number of operators. `bytes` is the memory of one."""

    def __init__(self, numbering: Numbering) -> None:
        self._pattern, self.order = numbering.pattern, numbering.order
        self._graph, self._points = numbering.graph, numbering.points
        self._iterative = numbering.dissection is None
        self.bytes = 4 * len(self._graph.neighbours) + 80 * self._graph.nodes
        if numbering.dissection is None:
            self.bytes += 12 * len(self._graph.neighbours)
        else:
            self._dissection = numbering.dissection
            self.bytes += 9 * self._dissection.entries

    @cached_property
    def _dissection(self) -> Dissection:
        """The nested dissection of the mesh.

        An iterative plan needs one only for a stiff step. Its `source` counts the plan's own edges.
        """
        return dissect(replace(self._graph, source=np.arange(len(self._graph.source))), self._points)

    def scratch(self, lanes: int, dtype: DTypeLike) -> Scratch:
        """Working memory for one thread, good for every operator of this plan."""
        if lanes < 1 or (lanes > 1 and lanes % width(dtype)):
            raise ValueError(f"lanes must be 1 or a multiple of {width(dtype)}, not {lanes}")
        return Scratch(len(self.order), dtype)

    def operator(
        self,
        matrix: sparse.spmatrix,
        weights: np.ndarray,
        dt: float,
        *,
        density: np.ndarray | None = None,
        dtype: DTypeLike = np.float64,
        second_order: bool = False,
        positive: bool = True,
        threads: int = 1,
    ) -> MovementOperator:
        """The step of length `dt` of  weights du/dt = -matrix (u / density).

        `matrix` is symmetric with rows that sum to zero, so its diagonal is not read. It, `weights`
        and `density` are numbered as the mesh is.
        """
        dtype = np.dtype(dtype)
        system = self._system(matrix, weights, STAGE * dt if second_order else dt, density)
        pieces = Pieces(system, dtype)
        solver = self._solver(system, pieces, dtype, threads) if len(pieces.neighbours) else None
        return MovementOperator(solver, pieces, second_order=second_order, positive=positive)

    def _system(
        self, matrix: sparse.spmatrix, weights: np.ndarray, dt: float, density: np.ndarray | None
    ) -> ImplicitSystem:
        weights = np.asarray(weights, np.float64)[self.order]
        density = np.ones_like(weights) if density is None else np.asarray(density, np.float64)[self.order]
        for name, values in (("residence density", density), ("lumped mass", weights)):
            if not (np.isfinite(values) & (values > 0)).all():
                raise EpifemError(f"The {name} is zero, negative or not finite somewhere. Make it positive.")
        # Whatever the units, the largest weight and density become about 1, which suits float32.
        weight_unit, density_unit = (2.0 ** np.floor(np.log2(values.max())) for values in (weights, density))
        with np.errstate(over="ignore", invalid="ignore"):
            coupling = self._entries(matrix)[self._graph.source] * (-dt / weight_unit / density_unit)
        if not np.isfinite(coupling).all():
            raise EpifemError(
                "The diffusivity times the time step is not finite. Give a smaller diffusivity."
            )
        return ImplicitSystem(self._graph, coupling, weights / weight_unit, density / density_unit)

    def _entries(self, matrix: sparse.spmatrix) -> np.ndarray:
        """The values of `matrix` on the planned pattern."""
        matrix, pattern = canonical(matrix), self._pattern
        if np.array_equal(matrix.indptr, pattern.indptr) and np.array_equal(matrix.indices, pattern.indices):
            return matrix.data
        rows = np.repeat(np.arange(pattern.shape[0]), np.diff(pattern.indptr))
        entries = np.asarray(matrix[rows, pattern.indices]).ravel()
        if np.count_nonzero(entries) != np.count_nonzero(matrix.data):
            raise ValueError("the matrix has entries outside the planned pattern")
        return entries

    def _solver(self, system: ImplicitSystem, pieces: Pieces, dtype: np.dtype, threads: int) -> Solver:
        if not self._iterative:
            return DirectSolver(self._dissection, system, dtype, threads)
        relaxation = Relaxation(system, dtype, _MANY_ITERATIONS)
        if relaxation.iterations > _MANY_ITERATIONS:
            if self._dissection.entries <= _MOST_ENTRIES:
                return _Renumbered(self._dissection, system, dtype, threads)
            relaxation = Relaxation(system, dtype, _MOST_ITERATIONS)
        if relaxation.iterations > _MOST_ITERATIONS:
            raise EpifemError(
                f"Movement on this mesh would take over {_MOST_ITERATIONS:,} iterations a step. Give a "
                "smaller dt or diffusivity, or a mesh with fewer nodes or without very flat cells."
            )
        return ChebyshevSolver(relaxation, system, pieces)


class _Renumbered:
    """A direct solver for a state that is numbered for iteration."""

    def __init__(self, dissection: Dissection, system: ImplicitSystem, dtype: np.dtype, threads: int) -> None:
        order, graph = dissection.order, dissection.graph
        system = ImplicitSystem(
            graph, system.coupling[graph.source], system.weights[order], system.density[order]
        )
        self._order, self._solver = order, DirectSolver(dissection, system, dtype, threads)
        self.multiplications, self.bytes_read = self._solver.multiplications, self._solver.bytes_read
        self.passes = self._solver.passes + 2

    def solve(self, u: np.ndarray, scratch: Scratch) -> None:
        moved = scratch.array("iteration", *u.shape)
        np.take(u, self._order, axis=0, out=moved, mode="clip")
        self._solver.solve(moved, scratch)
        u[self._order] = moved
        if scratch.undershoots.any():  # the marks are in the other numbering
            scratch.undershoots.fill(True)
