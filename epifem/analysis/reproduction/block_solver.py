"""Linear systems that couple compartments at each node, and nodes within each compartment."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import shortest_path
from scipy.sparse.linalg import bicgstab, cg, splu

Couplings = dict[tuple[str, str], np.ndarray]  # (row, column) -> a value for each node
Solve = Callable[[np.ndarray], np.ndarray]

_MOST_FACTORED_IN_3D = 20_000


class Singular(ArithmeticError):
    """The error for a system that has no solution, or for which none was found."""


class Arrivals(NamedTuple):
    """The people who arrive by travel, as three sparse factors: their product would be nearly dense."""

    spread: sparse.csr_matrix  # from each region's arrivals to its nodes'
    trips: sparse.csr_matrix  # from the regions' people to their arrivals
    gather: sparse.csr_matrix  # from u / residence to the regions' people

    def __call__(self, relative: np.ndarray) -> np.ndarray:
        return self.spread @ (self.trips @ (self.gather @ relative))


class BlockSolver:
    """A solver of the linear equations of several compartments that move and exchange.

    Solves sum over d of local[c, d] u_d + (stiffness[c] - arrivals[c]) (u_c / residence) / weights = b_c.

    Compartments are solved one after another, and together only where they feed each other.
    """

    def __init__(
        self,
        names: Sequence[str],
        local: Couplings,
        stiffness: Mapping[str, sparse.spmatrix],
        weights: np.ndarray,
        residence: np.ndarray,
        solid: bool,
        arrivals: Mapping[str, Arrivals],
    ) -> None:
        self.arrivals = arrivals
        self.names, self.local, self.weights, self.residence = list(names), local, weights, residence
        links = np.array([[(row, column) in local for column in names] for row in names], float)
        needs = np.isfinite(shortest_path(links))
        groups = {
            tuple(np.flatnonzero(needs[k] & needs[:, k]).tolist()): needs[k].sum() for k in range(len(names))
        }
        self.groups = [
            (list(group), self._factor([names[k] for k in group], stiffness, solid))
            for group in sorted(groups, key=groups.__getitem__)
        ]

    def solve(self, right: np.ndarray) -> np.ndarray:
        """The solution for the right-hand side `right`. Both are (compartments, nodes)."""
        answer = np.zeros_like(right)
        for group, solve in self.groups:
            known = right[group]
            for (row, column), values in self.local.items():
                i, j = self.names.index(row), self.names.index(column)
                if i in group and j not in group:
                    known[group.index(i)] -= values * answer[j]
            answer[group] = solve((known * self.weights).ravel()).reshape(known.shape) * self.residence
        if not np.isfinite(answer).all():
            raise Singular
        return answer

    def _factor(self, group: list[str], stiffness: Mapping[str, sparse.spmatrix], solid: bool) -> Solve:
        def block(row: str, column: str) -> sparse.spmatrix:
            diagonal = sparse.diags(self.local.get((row, column), 0.0) * self.weights * self.residence)
            return diagonal + stiffness[row] if row == column and row in stiffness else diagonal

        matrix = sparse.bmat([[block(row, column) for column in group] for row in group], format="csc")
        size = matrix.shape[0]
        if not self.arrivals.keys().isdisjoint(group):
            matrix = self._with_regions(matrix, group)
        elif solid and len(self.weights) > _MOST_FACTORED_IN_3D and not stiffness.keys().isdisjoint(group):
            return _multigrid(matrix.tocsr(), len(group))
        try:
            options = {"SymmetricMode": True}
            factor = splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options=options)
        except RuntimeError:
            raise Singular from None
        return lambda right: factor.solve(np.pad(right, (0, matrix.shape[0] - size)))[:size]

    def _with_regions(self, matrix: sparse.spmatrix, group: list[str]) -> sparse.csc_matrix:
        """The matrix with further unknowns: each region's people, and then its arrivals."""
        nodes = len(self.weights)
        nobody = Arrivals(*(sparse.csr_matrix(shape) for shape in ((nodes, 1), (1, 1), (1, nodes))))
        spread, trips, gather = map(
            sparse.block_diag, zip(*(self.arrivals.get(name, nobody) for name in group), strict=True)
        )
        same = sparse.identity(trips.shape[0])
        return sparse.bmat(
            [[matrix, None, -spread], [-gather, same, None], [None, -trips, same]], format="csc"
        )


def _multigrid(matrix: sparse.csr_matrix, count: int) -> Solve:
    """An iterative solver, preconditioned by algebraic multigrid.

    A factor of a large tetrahedral mesh would not fit in memory.
    """
    try:
        import pyamg
    except ImportError:  # it has no wheel for ARM Linux. The diagonal serves, in more and cheaper iterations
        if not matrix.diagonal().all():
            raise Singular from None
        preconditioner, most = sparse.diags(1 / matrix.diagonal()), 20_000
    else:
        constants = np.kron(np.eye(count), np.ones((matrix.shape[0] // count, 1)))
        preconditioner, most = pyamg.smoothed_aggregation_solver(matrix, B=constants).aspreconditioner(), 500

    def solve(right: np.ndarray) -> np.ndarray:
        scale = np.abs(right).max() or 1.0  # SciPy's test for a breakdown is not relative
        method = cg if count == 1 else bicgstab
        answer, failed = method(matrix, right / scale, rtol=1e-9, maxiter=most, M=preconditioner)
        if failed:
            raise Singular
        return answer * scale

    return solve
