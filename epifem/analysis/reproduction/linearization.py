"""The noise-free equations near a state without infection, with time held still or averaged out."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from epifem.analysis.reproduction.block_solver import BlockSolver, Couplings
from epifem.analysis.reproduction.disease_free_problem import DiseaseFreeProblem
from epifem.domain.operators import diffusion_matrix
from epifem.domain.places import describe_node
from epifem.engine.compiler.simd import aligned_zeros
from epifem.engine.system import Transition
from epifem.errors import EpifemError
from epifem.expressions import ZERO, Expr, evaluate

State = Mapping[str, np.ndarray]


class Linearization:
    """Every coefficient is its mean over `times`, weighted by `shares`. Arrays are in the domain's order."""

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
        self.residence = np.ones(len(self.weights)) if residence is None else residence
        self.stiffness = {
            name: diffusion_matrix(self.domain, self._diffusivity(entries), residence)
            for name, entries in self.problem.diffusivities.items()
        }
        nodes = np.arange(len(self.weights))
        self.contact = self.problem.kernels.contact(nodes, self.problem.settings.tolerance, signed=True)

    def mean(self, expr: Expr, state: State) -> np.ndarray:
        expr = self.rare.without(expr)
        shares = self.shares if expr.names & self.rare.inputs.timed else (1.0,)
        found: Any = sum(
            share * evaluate(expr, {**moment, **state})
            for share, moment in zip(shares, self.moments, strict=False)
        )
        return np.broadcast_to(found, self.weights.shape)

    def convolve(self, arguments: np.ndarray) -> np.ndarray:
        """From (arguments, nodes) to (conv terms, nodes)."""
        assert self.contact is not None
        given = aligned_zeros((*arguments.shape, 1), float)
        given[..., 0] = arguments
        out = aligned_zeros((len(self.contact.symbols), len(self.weights), 1), float)
        self.contact.operator(given, out)
        return out[..., 0]

    def with_convolutions(self, state: State) -> State:
        if self.contact is None:
            return state
        arguments = np.array([self.mean(argument, state) for argument in self.contact.arguments])
        return {**state, **dict(zip(self.contact.symbols, self.convolve(arguments), strict=True))}

    def slopes(
        self, flows: Iterable[Transition], rows: Sequence[str], columns: Sequence[str], state: State
    ) -> Couplings:
        """How the net inflow to each of `rows` changes with each of `columns`. Zeros are left out."""
        found: Couplings = {}
        for flow in flows:
            ends = [(end, sign) for end, sign in ((flow.source, -1), (flow.target, 1)) if end in rows]
            for column in columns if ends else ():
                slope = self.rare.slope(flow.rate, column)
                if slope == ZERO or not (values := self.mean(slope, state)).any():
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
