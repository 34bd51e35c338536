"""Choosing, from the mesh, the diffusivity and the step alone, how the step is taken."""

from dataclasses import replace
from functools import cached_property
from math import log2

import numpy as np
from numpy.typing import DTypeLike
from scipy import sparse

from epifem.engine.compiler.simd import width
from epifem.engine.movement.chebyshev import ChebyshevSolver, Relaxation
from epifem.engine.movement.direct import DirectSolver
from epifem.engine.movement.dissection import Dissection, dissect
from epifem.engine.movement.explicit import ExplicitSolver
from epifem.engine.movement.graph import ImplicitSystem, canonical
from epifem.engine.movement.operator import STAGE, MovementOperator, Solver
from epifem.engine.movement.pieces import Pieces
from epifem.engine.movement.scratch import Scratch
from epifem.engine.movement.stiffness import explicit_step
from epifem.engine.numbering import Numbering, banded, dissected
from epifem.errors import EpifemError

# A line, or a mesh with fewer nodes than this, has a factor so thin that explicit stages save little.
_SMALL_MESH = 2000
# The implicit step of a solid with more nodes than this is iterated,
_SMALL_SOLID = 15_000
# unless it needs more iterations than this and the factor fits.
_MANY_ITERATIONS = 80
_MOST_ENTRIES = 100_000_000
_MOST_ITERATIONS = 5000
# Second-order stages magnify rounding errors by about the fourth power of their number.
_MOST_SECOND_ORDER = {"float64": 18, "float32": 8}


def plan_movement(
    stiffness: sparse.spmatrix, points: np.ndarray, *, explicit: bool, copies: int = 1
) -> "MovementPlan":
    """The plan that suits a mesh, or some `copies` of one. Only the pattern of `stiffness` is used."""
    explicit = explicit and points.shape[1] > 1 and len(points) >= copies * _SMALL_MESH
    iterative = points.shape[1] == 3 and len(points) > _SMALL_SOLID
    numbering = (banded if explicit or iterative else dissected)(stiffness, points)
    return MovementPlan(numbering, explicit=explicit, iterative=iterative, copies=copies)


class MovementPlan:
    """A mesh analysed once, for any number of operators. `bytes` is the memory of one, roughly.

    If `explicit`, a step takes explicit stages wherever those are less work than the implicit step.
    """

    def __init__(
        self, numbering: Numbering, *, explicit: bool = False, iterative: bool = False, copies: int = 1
    ) -> None:
        self._pattern, self.order = numbering.pattern, numbering.order
        self._graph, self._points = numbering.graph, numbering.points
        self.explicit, self._iterative = explicit, iterative
        self._dissected = numbering.dissection is not None
        nodes, edges = self._graph.nodes, len(self._graph.neighbours)
        # The explicit stages that cost as much as an implicit solve, as measured on ensembles.
        solid = self._points.shape[1] == 3
        self._most_stages = 40.0 if solid else max(4.0, 2 * log2(nodes / copies / 2500))
        self.bytes = 12 * edges + 80 * nodes
        if numbering.dissection is not None:
            self._dissection = numbering.dissection
            self.bytes += 9 * self._dissection.entries
        else:
            self.bytes += (12 if iterative else 32) * edges

    @cached_property
    def _dissection(self) -> Dissection:
        """The nested dissection, first needed for a stiff step. Its `source` counts the plan's own edges."""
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
        system = self._system(matrix, weights, dt, density)
        if not system.coupling.any():
            return MovementOperator(None, system, dtype)
        most = (
            min(2 * self._most_stages, _MOST_SECOND_ORDER[dtype.name]) if second_order else self._most_stages
        )
        if self.explicit and (step := explicit_step(system, second_order, most)):
            explicit = ExplicitSolver(step, system.density, dtype, threads)
            return MovementOperator(explicit, system, dtype, positive=positive)
        if second_order:
            system = self._system(matrix, weights, STAGE * dt, density)
        solver = self._implicit(system, dtype, threads)
        return MovementOperator(solver, system, dtype, two_stages=second_order, positive=positive)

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

    def _implicit(self, system: ImplicitSystem, dtype: np.dtype, threads: int) -> Solver:
        if not self._iterative:
            return self._factored(system, dtype, threads)
        relaxation = Relaxation(system, dtype, _MANY_ITERATIONS)
        if relaxation.iterations > _MANY_ITERATIONS:
            if self._dissection.entries <= _MOST_ENTRIES:
                return self._factored(system, dtype, threads)
            relaxation = Relaxation(system, dtype, _MOST_ITERATIONS)
        if relaxation.iterations > _MOST_ITERATIONS:
            raise EpifemError(
                f"Movement on this mesh would take over {_MOST_ITERATIONS:,} iterations a step. Give a "
                "smaller dt or diffusivity, or a mesh with fewer nodes or without very flat cells."
            )
        return ChebyshevSolver(relaxation, system, Pieces(system, dtype))

    def _factored(self, system: ImplicitSystem, dtype: np.dtype, threads: int) -> DirectSolver:
        order, graph = np.arange(system.graph.nodes), self._dissection.graph
        if not self._dissected:
            order = self._dissection.order
            system = ImplicitSystem(
                graph, system.coupling[graph.source], system.weights[order], system.density[order]
            )
        return DirectSolver(self._dissection, system, order, dtype, threads)
