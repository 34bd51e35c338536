"""The noise-free equations near a state without infection, with time held still or averaged out."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from epifem.analysis.reproduction.block_solver import Arrivals, BlockSolver, Couplings
from epifem.analysis.reproduction.disease_free_problem import DiseaseFreeProblem
from epifem.domain.operators import diffusion_matrix
from epifem.domain.places import describe_node
from epifem.engine.coupling import coupled_values
from epifem.errors import EpifemError
from epifem.expressions import ZERO, Expr, evaluate
from epifem.expressions.flows import Flow
from epifem.simulation.binding.movement import as_divisor

State = Mapping[str, np.ndarray]


class Linearization:
    """A model's equations, linearised where nobody is infected.

    Each coefficient is its mean over `times`, weighted by `shares`. `stiffness` holds all that takes a
    compartment from node to node, apart from the `arrivals` of travel.
    """

    def __init__(
        self, rare: DiseaseFreeProblem, times: Sequence[float], shares: Sequence[float] = (1.0,)
    ) -> None:
        self.shares = shares
        self.rare, self.problem, self.domain = rare, rare.problem, rare.problem.domain
        self.weights = self.domain.weights
        self.moments = [
            {name: np.ravel(value) for name, value in rare.inputs.at(time).items()} for time in times
        ]
        residence = self.problem.residence
        self.residence = np.ones(len(self.weights)) if residence is None else as_divisor(residence)
        self.stiffness = {
            name: diffusion_matrix(self.domain, self._diffusivity(entries), residence)
            for name, entries in self.problem.diffusivities.items()
        }
        self.arrivals: dict[str, Arrivals] = {}
        self._add_migration()
        self.couplings = self.problem.couplings(np.arange(len(self.weights)), signed=True)
        self.symbols = [name for coupling in self.couplings for name in coupling.symbols]

    def _add_migration(self) -> None:
        structure, nodes = self.problem.structure, np.arange(len(self.weights))
        masses = self.weights * self.residence

        def add(name: str, rates: sparse.spmatrix) -> None:
            self.stiffness[name] = sparse.csr_matrix(
                self.stiffness.get(name, 0) + rates @ sparse.diags(masses)
            )

        if (ageing := structure.ageing) is not None:
            between = np.diag(np.append(ageing, 0)) - np.diag(ageing, -1)
            for name in self.problem.model.compartments:
                add(name, sparse.kron(between, sparse.identity(len(nodes) // len(between))))
        for name, network in structure.travel.items():
            trips, of = (
                network.matrix([self.mean(each, {}) for each in network.coefficients]),
                network.groups.of,
            )
            add(name, sparse.diags(np.ravel(trips.sum(axis=1))[of]))
            shape = (len(nodes), network.groups.count)
            spread, gather = (
                sparse.csr_matrix((each, (nodes, of)), shape)
                for each in (self.weights * network.shape, masses)
            )
            self.arrivals[name] = Arrivals(spread, trips.T.tocsr(), gather.T.tocsr())

    def mean(self, expr: Expr, state: State) -> np.ndarray:
        expr = self.rare.without(expr)
        shares = self.shares if expr.names & self.rare.inputs.timed else (1.0,)
        found: Any = sum(
            share * evaluate(expr, {**moment, **state})
            for share, moment in zip(shares, self.moments, strict=False)
        )
        return np.broadcast_to(found, self.weights.shape)

    def with_couplings(self, state: State) -> State:
        """`state`, and the nonlocal terms there."""

        def argument(expr: Expr, known: State) -> np.ndarray:
            return self.mean(expr, {**state, **known})

        return {**state, **coupled_values(self.couplings, len(self.weights), argument)}

    def felt(self, state: State, changing: Sequence[str]) -> Callable[[State], dict[str, np.ndarray]]:
        """The linear map from a change of some compartments to that of the nonlocal terms, near `state`."""
        names = [*changing, *self.symbols]
        slopes, held = {}, {}
        for coupling in self.couplings:
            for k, expr in enumerate(coupling.arguments):
                if k in coupling.argument_of:
                    slopes[expr] = {
                        n: self.mean(self.rare.slope(expr, n), state) for n in names if n in expr.names
                    }
                else:
                    held[expr] = self.mean(expr, state)

        def change(trace: State) -> dict[str, np.ndarray]:
            def argument(expr: Expr, known: State) -> np.ndarray | float:
                if expr in held:
                    return held[expr]
                # Where nobody lives, a share such as I / N has no finite slope, and nobody to infect.
                terms = (
                    np.where(np.isfinite(slope), slope, 0) * {**trace, **known}[n]
                    for n, slope in slopes[expr].items()
                )
                return sum(terms)

            return coupled_values(self.couplings, len(self.weights), argument)

        return change

    def slopes(
        self, flows: Iterable[Flow], rows: Sequence[str], columns: Sequence[str], state: State
    ) -> Couplings:
        """How the net inflow to `rows` changes with `columns`, on inhabited land. Zeros are left out."""
        found: Couplings = {}
        for flow in flows:
            ends = [(end, sign) for end, sign in ((flow.source, -1), (flow.target, 1)) if end in rows]
            for column in columns if ends else ():
                slope = self.rare.slope(flow.rate, column)
                if slope == ZERO:
                    continue
                values = np.where(self.rare.inhabited, self.mean(slope, state), 0.0)
                if not values.any():
                    continue
                for node in np.flatnonzero(~np.isfinite(values))[:1]:
                    raise EpifemError(
                        f"Without infection, the flow {flow.name!r} has no finite slope at "
                        f"{describe_node(self.domain, node)}. Check its formula and the initial state there."
                    )
                for end, sign in ends:
                    found[str(end), column] = found.get((str(end), column), 0.0) + sign * values
        return found

    def block_solver(self, names: Sequence[str], local: Couplings) -> BlockSolver:
        solid = self.domain.cells.shape[1] == 4
        return BlockSolver(names, local, self.stiffness, self.weights, self.residence, solid, self.arrivals)

    def _diffusivity(self, entries: tuple[Expr, ...]) -> np.ndarray:
        values = np.stack([self.mean(entry, {}) for entry in entries], axis=-1)
        return values[:, 0] if len(entries) == 1 else values.reshape(-1, self.domain.dim, self.domain.dim)
