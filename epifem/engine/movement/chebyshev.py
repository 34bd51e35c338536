"""The implicit step by iteration, for solids whose factor would be too large.

Chebyshev's polynomials accelerate symmetric over-relaxation. Unlike conjugate gradients they do not
depend on the state: lanes stay independent, there are no inner products, and the number of iterations
is known in advance.
"""

from math import acosh, ceil

import numpy as np
from scipy.linalg import eigvalsh_tridiagonal

from epifem.engine.compiler.lanes import kernel_view, vector_lanes
from epifem.engine.movement.graph import ImplicitSystem, require_solvable
from epifem.engine.movement.pieces import Pieces
from epifem.engine.movement.relaxation import return_lanes, sweep_down, sweep_up, take_lanes
from epifem.engine.movement.scratch import Scratch

# The factor by which the error of the solution is reduced.
TOLERANCE = {"float64": 1e-10, "float32": 1e-6}
# Lanczos approaches the smallest eigenvalue from above.
_MARGIN = 0.95


class Relaxation:
    """The scaled triangles of a system, and the number of iterations that it needs."""

    def __init__(self, system: ImplicitSystem, dtype: np.dtype, most: int) -> None:
        """Find how many iterations a solve needs. `iterations` exceeds `most` if the search was given up."""
        graph = system.graph
        diagonal = system.mass + system.coupling_sums()
        require_solvable(diagonal, dtype)
        self.dtype = dtype
        # The bound is on a norm weighted by the density, in which thinly peopled places count for less.
        spread = np.sqrt(system.density.min() / system.density.max())
        self.tolerance = max(TOLERANCE[dtype.name] * float(spread), float(np.finfo(dtype).eps))
        self.omega = _over_relaxation(system.mass / diagonal)
        self.scales = np.sqrt(self.omega / diagonal)
        owners = graph.owners()
        values = (system.coupling * self.scales[owners] * self.scales[graph.neighbours]).astype(dtype)

        def triangle(entries: np.ndarray, rows: np.ndarray) -> tuple:
            starts = np.concatenate([[0], np.cumsum(np.bincount(rows, minlength=graph.nodes))])
            return starts, graph.neighbours[entries], values[entries]

        below = np.flatnonzero((graph.neighbours < owners) & (values != 0))
        above = np.flatnonzero((graph.neighbours > owners) & (values != 0))[::-1]
        self.lower = triangle(below, owners[below])
        self.upper = triangle(above, graph.nodes - 1 - owners[above])
        self.largest = 1 / (2 - self.omega)  # a bound that holds for every positive definite matrix
        self.smallest, self.iterations = self._search(most)

    def _search(self, most: int) -> tuple[float, int]:
        """Run Lanczos for as many steps as its smallest eigenvalue says that a solve needs."""
        x = np.random.default_rng(0).random(len(self.scales)).astype(self.dtype)
        x /= _norm(x)
        before, zeros, v = np.zeros_like(x), np.zeros_like(x), np.zeros_like(x)
        diagonal: list[float] = []
        beside = [0.0]
        while True:
            product = x.copy()
            sweep_up(self.upper, x, v)
            sweep_down(self.lower, self.omega, 1.0, 0.0, zeros, x, v, product)
            product = x - product - beside[-1] * before
            diagonal.append(float(np.sum(product * x, dtype=np.float64)))
            product -= diagonal[-1] * x
            lowest = eigvalsh_tridiagonal(diagonal, beside[1:], select="i", select_range=(0, 0))[0]
            smallest = _MARGIN * float(lowest)
            if smallest <= self.largest / most**2:
                return smallest, most + 1
            rate = acosh((self.largest + smallest) / (self.largest - smallest))
            iterations = ceil(acosh(1 / self.tolerance) / rate)
            beside.append(_norm(product))
            if iterations > most or len(diagonal) >= max(iterations, 12) or beside[-1] == 0:
                return smallest, iterations
            before, x = x, product / beside[-1]

    def steps(self) -> list[tuple[float, float]]:
        """The gain and the momentum of each iteration."""
        centre, radius = (self.largest + self.smallest) / 2, (self.largest - self.smallest) / 2
        steps, ratio = [(1 / centre, 0.0)], radius / centre
        while len(steps) < self.iterations:
            last, ratio = ratio, 1 / (2 * centre / radius - ratio)
            steps.append((2 * ratio / radius, ratio * last))
        return steps


def _norm(x: np.ndarray) -> float:
    """The Euclidean norm, but not by BLAS, whose rounding depends on its number of threads."""
    return float(np.sqrt(np.sum(x * x, dtype=np.float64)))


def _over_relaxation(mass_shares: np.ndarray) -> float:
    """The factor of over-relaxation.

    The stiffer the system, the nearer to 2. Any value between 0 and 2 converges.
    """
    return float(np.clip(2 / (1 + 2 * np.sqrt(np.quantile(mass_shares, 0.1))), 1, 1.7))


class ChebyshevSolver:
    """A solver of an `ImplicitSystem` by a fixed number of iterations. It restores each piece's total."""

    bundles = True

    def __init__(self, relaxation: Relaxation, system: ImplicitSystem, pieces: Pieces) -> None:
        self._relaxation, self._steps, self._pieces = relaxation, relaxation.steps(), pieces
        dtype, nodes = relaxation.dtype, system.graph.nodes
        self._entering = (system.weights * relaxation.scales).astype(dtype)
        # Scaling by the iteration's own answer for u = density makes that a steady state to rounding.
        work = np.empty((4, nodes), dtype)
        take_lanes(system.density.astype(dtype), 0, self._entering, work[0])
        self._leaving = (system.density / self._iterate(*work)).astype(dtype)

    def _iterate(self, right: np.ndarray, x: np.ndarray, v: np.ndarray, previous: np.ndarray) -> np.ndarray:
        relaxation = self._relaxation
        for array in (x, v, previous):
            array.fill(0)
        for gain, momentum in self._steps:
            sweep_down(relaxation.lower, relaxation.omega, gain, momentum, right, x, v, previous)
            x, previous = previous, x
            sweep_up(relaxation.upper, x, v)
        return v

    def solve(self, u: np.ndarray, scratch: Scratch) -> None:
        pieces, state, width = self._pieces, kernel_view(u), vector_lanes(u)
        work = [kernel_view(array) for array in scratch.array("iteration", 4, len(u), width)]
        before = pieces.totals(u, scratch)
        for lane in range(0, u.shape[1], width):
            take_lanes(state, lane, self._entering, work[0])
            return_lanes(state, lane, self._leaving, self._iterate(*work), scratch.undershoots)
        # In proportion to the values: an even spread would seed an epidemic everywhere at once.
        with np.errstate(invalid="ignore"):
            missing = before - pieces.totals(u, scratch)
            present = pieces.totals(u, scratch, magnitudes=True)
            pieces.grow(u, np.divide(missing, present, out=np.zeros_like(missing), where=present > 0))
