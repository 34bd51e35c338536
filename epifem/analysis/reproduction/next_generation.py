"""The next-generation operator F V^-1 and its leading eigenpair.

F holds the new infections that the infected cause, and V their progress, recovery, death and movement
(Diekmann, Heesterbeek and Metz 1990).
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy.sparse.linalg import ArpackNoConvergence, LinearOperator, eigs

from epifem.analysis.reproduction.block_solver import Couplings, Singular
from epifem.analysis.reproduction.linearization import Linearization, State
from epifem.domain.stratified import count_strata
from epifem.errors import EpifemError
from epifem.simulation.estimate import require_memory

_TOLERANCE = 1e-6
_MOST_DENSE = 60


class NextGeneration:
    """The next-generation operator, from new infections F and transitions V at a disease-free state."""

    def __init__(self, linear: Linearization, state: State, infections: Sequence[str]) -> None:
        self.linear, self.names = linear, linear.rare.infected
        self.state, self.people = state, linear.rare.people(state)
        state, names = linear.with_couplings(state), self.names
        new = [flow for flow in linear.problem.flows if flow.name in infections]
        rest = [flow for flow in linear.problem.flows if flow.name not in infections]
        self.births = linear.slopes(new, names, names, state)
        self.losses = {pair: -values for pair, values in linear.slopes(rest, names, names, state).items()}
        self.remote: Couplings = {}
        if linear.couplings:
            for flow in (flow for flow in rest if linear.slopes([flow], names, linear.symbols, state)):
                raise EpifemError(
                    f"The flow {flow.name!r} acts at a distance but is no new infection, which r0 does not "
                    "cover. List it in `infections`, or use growth_rate."
                )
            self.remote = linear.slopes(new, names, linear.symbols, state)
            self.felt = linear.felt(state, names)

    def infect(self, infected: np.ndarray) -> np.ndarray:
        """Apply F: from the infected to the new infections per unit of time, both (compartments, nodes)."""
        sources = dict(zip(self.names, infected, strict=True))
        if self.remote:
            sources |= self.felt(sources)
        new = np.zeros_like(infected)
        for (row, column), values in (self.births | self.remote).items():
            new[self.names.index(row)] += values * sources[column]
        return new

    @cached_property
    def _matrices(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """F and V if nobody moved or aged, and a place's surroundings were as infected as it is.

        They run over compartments and strata, for each kind of place. Then comes each node's kind.
        """
        count, strata = len(self.names), count_strata(self.linear.domain)
        places, size = len(self.people) // strata, count * strata
        require_memory({"the local R0: use fewer strata or a coarser mesh": 40 * places * size**2})
        # A kernel feels the density of the infected, and contacts and commuting their share.
        by_share = any(term.kind != "conv" for term in self.linear.problem.terms.values())
        trace = (self.people + 1e-12 * self.people.max() if by_share else np.ones(len(self.people))).reshape(
            strata, -1
        )
        births, losses, within = (
            np.empty((places, size, size)),
            np.zeros((places, size, size)),
            np.arange(strata),
        )
        for column, unit in enumerate(np.eye(size).reshape(size, count, strata, 1)):
            new = self.infect((unit * trace).reshape(count, -1)).reshape(size, places)
            births[:, :, column] = (new / trace[column % strata]).T
        for pair, values in self.losses.items():
            rows, columns = (strata * self.names.index(name) + within for name in pair)
            losses[:, rows, columns] = values.reshape(strata, -1).T
        if strata == 1:
            return births, losses, np.arange(places)
        first: dict[bytes, int] = {}
        rounded = (np.stack(pair).astype(np.float32).tobytes() for pair in zip(births, losses, strict=True))
        chosen, kinds = np.unique(
            [first.setdefault(key, k) for k, key in enumerate(rounded)], return_inverse=True
        )
        return births[chosen], losses[chosen], np.tile(kinds, strata)

    def fastest_growth(self) -> tuple[float, float]:
        """The greatest local growth rate, and the rate at which the longest stage ends at that place."""
        inhabited = np.unique(self._matrices[2][self.linear.rare.inhabited])
        births, losses = (each[inhabited] for each in self._matrices[:2])
        rates = np.linalg.eigvals(births - losses).real.max(axis=1)
        ends = np.diagonal(losses[rates.argmax()])
        return float(rates.max()), float(min(ends[ends > 0], default=0.0))

    def local(self) -> np.ndarray:
        """R0 at each node if nobody moved."""
        births, losses, kinds = self._matrices
        leave = np.linalg.eigvals(losses).real.min(axis=1) > 1e-12 * np.abs(losses).max(axis=(1, 2))
        local = np.where(births.any(axis=(1, 2)), np.inf, 0.0)
        local[leave] = np.abs(np.linalg.eigvals(np.linalg.solve(losses[leave], births[leave]))).max(axis=1)
        return local[kinds]

    def leading(self, local: np.ndarray) -> tuple[float, np.ndarray]:
        """The spectral radius, and the density of new infections that it multiplies."""
        linear = self.linear
        if not local.any():
            return 0.0, self.people
        if not self.remote and linear.stiffness.keys().isdisjoint(self.names):
            if np.isinf(local.max()):
                raise self._endless()
            return float(local.max()), (self.people + 1e-300) * (local >= local.max() * (1 - 1e-9))
        inhabited = linear.rare.inhabited
        start = np.tile(self.people + 1e-9 * self.people.max() * inhabited, (len(self.names), 1))
        # Nothing reaches empty land. A loss there keeps the system regular.
        sinks = {(name, name): self.losses.get((name, name), 0.0) + 1.0 * ~inhabited for name in self.names}
        # With this scale the operator of a one-compartment model is close to symmetric.
        scale = np.sqrt(linear.weights / linear.residence)
        try:
            losses = linear.block_solver(self.names, self.losses | sinks)
            stay = losses.solve(start) @ linear.weights / (start @ linear.weights)
            fastest = max((np.abs(each).max() for each in self.losses.values()), default=0.0)
            if not (fastest and (stay > 0).all() and (stay * fastest < 1e10).all()):
                raise Singular

            def apply(vector: np.ndarray) -> np.ndarray:
                return (self.infect(losses.solve(vector.reshape(start.shape) / scale)) * scale).ravel()

            value, vector = _rightmost(LinearOperator((start.size,) * 2, apply, dtype=float), start * scale)
        except Singular:
            raise self._endless() from None
        density = (vector.reshape(start.shape) / scale).sum(axis=0)
        return value, np.maximum(density * np.sign(density @ linear.weights), 0)

    def _endless(self) -> EpifemError:
        return EpifemError(
            f"R0 is infinite: somewhere, {', '.join(self.names)} never die away even without new infections. "
            "Add recovery or death, check `infected` and `infections`, or use growth_rate."
        )


def _rightmost(operator: LinearOperator, start: np.ndarray) -> tuple[float, np.ndarray]:
    """An operator's rightmost eigenvalue, and its eigenvector.

    Rightmost, not largest: with hosts and vectors, minus R0 is an eigenvalue too.
    """
    if start.size <= _MOST_DENSE:
        values, vectors = np.linalg.eig(operator @ np.eye(start.size))
    else:
        try:
            values, vectors = eigs(
                operator, 1, which="LR", v0=start.ravel(), ncv=24, tol=_TOLERANCE, maxiter=500
            )
        except ArpackNoConvergence:
            raise EpifemError(
                "The leading eigenvalue did not converge, since movement hardly couples the places. "
                "Leave the diffusion out: R0 is then the largest local value."
            ) from None
    best = np.argmax(values.real)
    vector = vectors[:, best]
    return float(values[best].real), (vector / vector[np.argmax(np.abs(vector))]).real
