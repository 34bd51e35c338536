"""Aggregation: du_c/dt = div(u_c grad V_c), where V_c is the sum over d of W_cd * u_d."""

from collections.abc import Mapping

import numpy as np
from scipy import sparse

from epifem.engine.nonlocal_terms import fluxes
from epifem.engine.nonlocal_terms.convolution import Convolution
from epifem.engine.nonlocal_terms.geometry import Geometry
from epifem.errors import EpifemError
from epifem.expressions import Expr

_TICKS = 4096  # the shortest substep is this fraction of a step, which bounds the work
_MOST_FORCED = 256  # substeps of that length that may fail their test, as during a collapse
_ACCURACY = 0.01  # of the peak: how far a substep's corrector may differ from its predictor


class Aggregation:
    """Transport under `kernels`, keyed by (moving, felt) compartment. It is immutable and shared by threads.

    A substep is Heun's method in the potential: move under the present potential, then move again
    from the start under the mean of that and the potential just reached. The two results measure
    accuracy and stability, and each path shortens or lengthens its own substeps accordingly.

    moving: the compartments that move. edges: (2, directed edges), the nodes left and entered.
    """

    def __init__(
        self,
        geometry: Geometry,
        stiffness: sparse.sparray,
        kernels: Mapping[tuple[int, int], Expr],
        tolerance: float | None,
    ) -> None:
        self.moving = sorted({moving for moving, _ in kernels})
        self._involved = sorted({each for pair in kernels for each in pair})
        # Compartments felt through one kernel are added before it is applied; equal potentials are shared.
        sums: dict[tuple[int, ...], int] = {}
        groups: dict[tuple[tuple[Expr, int], ...], list[int]] = {}
        for moving in self.moving:
            felt: dict[Expr, list[int]] = {}
            for place, other in enumerate(self._involved):
                if (moving, other) in kernels:
                    felt.setdefault(kernels[moving, other], []).append(place)
            terms = tuple((expr, sums.setdefault(tuple(each), len(sums))) for expr, each in felt.items())
            groups.setdefault(terms, []).append(self._involved.index(moving))
        self._sums, self._groups = [list(each) for each in sums], list(groups.values())
        self.convolution = Convolution(geometry, list(groups), tolerance)
        self._edges = fluxes.edges_of(geometry, stiffness)
        ends = self._edges.ends.T.astype(np.int64)
        self.edges = np.concatenate([ends, ends[::-1]], axis=1)
        self.bytes = self.convolution.bytes + self.edges.nbytes + sum(each.nbytes for each in self._edges)

    def __call__(self, u: np.ndarray, dt: float) -> None:
        """Advance `u` (compartments, nodes, lanes) by `dt`, in place."""
        start = self._by_path(u)
        state = start.copy()
        # A path that has overflowed is left as it is, for the engine to report.
        left = np.where(np.isfinite(state).all(axis=(1, 2)), _TICKS, 0)
        active = np.flatnonzero(left)
        potentials = np.zeros((len(state), len(self._groups), state.shape[2]))
        potentials[active] = self._potentials(state[active])
        ticks = np.array([self._first_ticks(*path, dt) for path in zip(state, potentials, strict=True)])
        forced = np.zeros(len(state), int)
        while len(active):
            taken = np.minimum(ticks[active], left[active])
            before = state[active]
            predicted = self._moved(before, potentials[active], taken, dt)
            corrected = self._moved(before, (potentials[active] + self._potentials(predicted)) / 2, taken, dt)
            strain = self._strain(before, predicted, corrected)
            accepted = (strain <= 1) | (taken == 1)
            forced[active] += accepted & (strain > 1)
            if forced.max() > _MOST_FORCED:
                raise EpifemError(
                    f"Aggregation is too fast for this mesh: {_TICKS} substeps cannot follow it for a time "
                    f"of {dt:g}. Check the kernels' strength (it multiplies a density, so it must be small "
                    "where people are many), or use a smaller dt or a coarser mesh."
                )
            state[active[accepted]] = corrected[accepted]
            left[active] -= taken * accepted
            ticks[active] = np.where(strain > 1, np.maximum(taken // 2, 1), taken * (1 + (strain < 0.3)))
            renewed = active[accepted & (left[active] > 0)]
            potentials[renewed] = self._potentials(state[renewed])
            active = np.flatnonzero(left)
        for c in self.moving:  # a negative value, which only the classical schemes make, stays where it is
            u[c] = state[:, self._involved.index(c)].T + np.minimum(u[c], 0)

    def compression_rate(self, u: np.ndarray) -> float:
        """The rate |div grad V| at which the density around a typical individual changes; it guides dt."""
        state, edges, fastest = self._by_path(u[..., :1]), self._edges, 0.0
        for members, potential in zip(self._groups, self._potentials(state)[0], strict=True):
            masses = state[0, members].sum(axis=0) * edges.weights
            if masses.any():
                drive = edges.conductance * (potential[edges.ends[:, 0]] - potential[edges.ends[:, 1]])
                net = np.bincount(self.edges[0], np.concatenate([drive, -drive]), len(masses))
                rate = np.quantile(np.abs(net) / edges.weights, 0.5, weights=masses, method="inverted_cdf")
                fastest = max(fastest, float(rate))
        return fastest

    def _by_path(self, u: np.ndarray) -> np.ndarray:
        """The compartments involved, as (paths, compartments, nodes)."""
        state = np.empty((u[0].shape[1], len(self._involved), u[0].shape[0]))
        for place, c in enumerate(self._involved):
            state[:, place] = np.maximum(u[c], 0).T
        return state

    def _potentials(self, state: np.ndarray) -> np.ndarray:
        sums = np.stack([np.transpose(sum(state[:, place] for place in each)) for each in self._sums])
        return np.ascontiguousarray(self.convolution(sums).transpose(2, 0, 1))

    def _first_ticks(self, path: np.ndarray, potentials: np.ndarray, dt: float) -> int:
        """A first substep in which nobody crosses more than a few cells."""
        rate = max(
            fluxes.leaving_rate(self._edges, potential, path[members].sum(axis=0))
            for members, potential in zip(self._groups, potentials, strict=True)
        )
        ticks = _TICKS
        while ticks > 1 and rate * dt * ticks / _TICKS > 16:
            ticks //= 2
        return ticks

    def _moved(self, state: np.ndarray, potentials: np.ndarray, ticks: np.ndarray, dt: float) -> np.ndarray:
        moved = state.copy()
        for path, own, count in zip(moved, potentials, ticks, strict=True):
            for members, potential in zip(self._groups, own, strict=True):
                group = path[members]
                fluxes.transport(self._edges, potential, group, dt * count / _TICKS, dt / _TICKS)
                path[members] = group
        return moved

    def _strain(self, before: np.ndarray, predicted: np.ndarray, corrected: np.ndarray) -> np.ndarray:
        """Each path's strain: a number that exceeds 1 if the substep was inaccurate or near instability."""
        strain = np.zeros(len(before))
        for members in self._groups:
            old, guess, new = (sum(each[:, c] for c in members) for each in (before, predicted, corrected))
            error, change, peak = (np.abs(each).max(axis=1) for each in (new - guess, guess - old, old))
            # For a mode that decays at the rate k, error / change is k * substep / 2, and 1 is unstable.
            allowed = np.minimum(0.6 * change + 1e-12 * peak, _ACCURACY * peak)
            strain = np.maximum(strain, error / np.maximum(allowed, 1e-300))
        return strain
