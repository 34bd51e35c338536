"""The noise-free equations near a state without infection, with time held still or averaged out."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from epifem.analysis.reproduction.block_solver import BlockSolver, Couplings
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

    The slopes of a problem, each coefficient being its mean over `times`, weighted by `shares`.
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
        self.couplings = self.problem.couplings(np.arange(len(self.weights)), signed=True)
        self.symbols = [name for coupling in self.couplings for name in coupling.symbols]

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

    def felt(self, state: State) -> Callable[[State], dict[str, np.ndarray]]:
        """The linear map from a trace of the infected to the change of the nonlocal terms, near `state`."""
        names = [*self.rare.infected, *self.symbols]
        slopes = {
            expr: {
                name: self.mean(self.rare.slope(expr, name), state) for name in names if name in expr.names
            }
            for coupling in self.couplings
            for expr in coupling.arguments
        }

        def change(trace: State) -> dict[str, np.ndarray]:
            def argument(expr: Expr, known: State) -> np.ndarray | float:
                return sum(slope * {**trace, **known}[name] for name, slope in slopes[expr].items())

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
        return BlockSolver(names, local, self.stiffness, self.weights, self.residence, solid)

    def _diffusivity(self, entries: tuple[Expr, ...]) -> np.ndarray:
        values = np.stack([self.mean(entry, {}) for entry in entries], axis=-1)
        return values[:, 0] if len(entries) == 1 else values.reshape(-1, self.domain.dim, self.domain.dim)
