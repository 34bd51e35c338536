"""The mesh as a graph, and one implicit step as masses on its nodes and couplings on its edges."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from epifem.errors import EpifemError


@dataclass(frozen=True)
class Graph:
    """The nodes of a mesh and the edges between them.

    The neighbours of node i are `neighbours[starts[i]:starts[i + 1]]`, sorted and without i.

    `source` gives, for each of them, the position of that entry in the matrix the graph came from.
    """

    starts: np.ndarray
    neighbours: np.ndarray
    source: np.ndarray

    @classmethod
    def of(cls, matrix: sparse.csr_matrix) -> "Graph":
        """The off-diagonal pattern of a matrix with sorted indices, stored zeros included."""
        rows = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
        source = np.flatnonzero(rows != matrix.indices)
        starts = np.searchsorted(source, matrix.indptr).astype(np.int64)
        return cls(starts, matrix.indices[source].astype(np.int32), source)

    @property
    def nodes(self) -> int:
        return len(self.starts) - 1

    def owners(self) -> np.ndarray:
        """The node that each entry of `neighbours` is a neighbour of."""
        return np.repeat(np.arange(self.nodes, dtype=np.int32), np.diff(self.starts))

    def matrix(self, values: np.ndarray) -> sparse.csr_matrix:
        return sparse.csr_matrix((values, self.neighbours, self.starts), shape=(self.nodes, self.nodes))

    def renumbered(self, order: np.ndarray) -> "Graph":
        """The graph whose node k is this one's node `order[k]`."""
        position = np.empty(self.nodes, np.int32)
        position[order] = np.arange(self.nodes)
        moved = self.matrix(self.source)[order]
        moved = sparse.csr_matrix((moved.data, position[moved.indices], moved.indptr), shape=moved.shape)
        moved.sort_indices()
        return Graph(moved.indptr.astype(np.int64), moved.indices.astype(np.int32), moved.data)


@dataclass(frozen=True)
class ImplicitSystem:
    """The linear equations of one backward Euler step of movement.

    mass_i v_i + sum over j of coupling_ij (v_i - v_j) = weights_i u_i, and then u = density v.

    Written so, with no diagonal of its own, the step conserves whatever rounding did to the matrix.
    Couplings are positive, except on edges opposite obtuse angles.
    """

    graph: Graph
    coupling: np.ndarray
    weights: np.ndarray
    density: np.ndarray

    @property
    def mass(self) -> np.ndarray:
        return self.weights * self.density

    def coupling_sums(self, *, absolute: bool = False) -> np.ndarray:
        coupling = np.abs(self.coupling) if absolute else self.coupling
        return self.graph.matrix(coupling) @ np.ones(self.graph.nodes)


def canonical(matrix: sparse.spmatrix) -> sparse.csr_matrix:
    """The matrix by rows, with sorted indices and no entry twice."""
    matrix = sparse.csr_matrix(matrix)
    if not matrix.has_canonical_format:
        matrix = matrix.copy()
        matrix.sum_duplicates()
    return matrix


def require_solvable(pivots: np.ndarray, dtype: np.dtype) -> None:
    """Refuse a system unless its pivots are positive and their reciprocals fit the number type."""
    if not (pivots > 0).all():
        raise EpifemError(
            "The movement step has no stable solution: diffusion is negative somewhere, or some cells "
            "are too flat to compute with. Check the diffusivity and the mesh."
        )
    if pivots.min() < 1e6 * float(np.finfo(dtype).tiny):
        raise EpifemError(
            f"The residence density and the cell sizes span more orders of magnitude than {dtype.name} "
            "holds. Add a small floor to the density, or use float64."
        )
