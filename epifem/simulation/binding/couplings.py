"""The terms of a model that reach beyond one node, and the engine's couplings for them."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import cast

import numpy as np

from epifem.domain.domain import Domain
from epifem.domain.stratified import count_strata, unstratified
from epifem.engine.coupling import Coupling
from epifem.engine.structure.groups import region_groups, stratum_groups
from epifem.engine.structure.operators import InEachStratum, RowCoupling, integrals, mixing, stratum_positions
from epifem.errors import EpifemError
from epifem.expressions import ZERO, Expr, number, substitute, symbol
from epifem.expressions.tree import NONLOCAL, parts, rewrite
from epifem.simulation.binding.binder import Binder
from epifem.simulation.binding.structure import Structure

_OFFSETS = ("r", "dx", "dy", "dz")


def bind_kernel(binder: Binder, text: str, what: str) -> Expr:
    """A kernel as an expression in r, dx, dy and dz alone."""
    # Stand-ins keep the distance r apart from a parameter of that name.
    offsets = {name: symbol(f"offset.{name}") for name in _OFFSETS}
    expr = binder.formula(binder.model.kernels.get(text, text), what, offsets)
    values = {each.value: symbol(name) for name, each in offsets.items()}
    values |= {name: number(float(binder.fixed(symbol(name), what))) for name in expr.names - values.keys()}
    return substitute(expr, values)


def require_no_convolution(expr: Expr, what: str) -> None:
    if any(part.op == "conv" for part in parts(expr)):
        raise EpifemError(f"conv() cannot stand in {what}. Use it in the rate of a flow.")


def bind_aggregation(binder: Binder) -> dict[tuple[int, int], Expr]:
    """The kernels that move anybody, by the indices of the moving and the felt compartment."""
    index = binder.model.compartments.index
    kernels = {
        (index(moving), index(felt)): bind_kernel(binder, text, f"the aggregation kernel of {moving!r}")
        for moving, row in binder.model.aggregation.items()
        for felt, text in row.items()
    }
    return {pair: kernel for pair, kernel in kernels.items() if kernel != ZERO and binder.domain.dim}


@dataclass(frozen=True)
class Term:
    """A linear operator over the nodes, applied to `argument`, which may hold the symbols of earlier terms.

    `kind` is a function's name, or "daytime" or "visited", of which met() is made. `detail` is a kernel's
    formula or a setting's name.
    """

    kind: str
    detail: Expr | str | None
    argument: Expr


class TermReader:
    """A reader that takes the nonlocal terms out of expressions. `terms` holds them by their symbols."""

    def __init__(self, binder: Binder, prefix: str = "") -> None:
        model, self._prefix = binder.model, prefix
        self._kernels = {name: bind_kernel(binder, name, f"the kernel {name!r}") for name in model.kernels}
        self._symbols: dict[Term, str] = {}
        self.meeting: set[str] | None = None  # the names in met(), once there is one
        self._away = (
            ZERO if model.commuting is None else binder.coefficient(model.commuting.time_away, "time_away")
        )
        away = binder.inputs.at_start(self._away, len(binder.domain.weights))
        if not 0 <= away.min() <= away.max() <= 1:
            raise EpifemError(
                "time_away is a share of the time, but it is not between 0 and 1 everywhere. Make it so."
            )

    @property
    def terms(self) -> dict[str, Term]:
        return {name: term for term, name in self._symbols.items()}

    def extract(self, rate: Expr) -> Expr:
        """`rate` with a symbol in place of each term."""

        def rule(part: Expr) -> Expr | None:
            if part.op not in NONLOCAL:
                return None
            argument = self.extract(part.args[-1])
            if part.op == "met":
                infected, self.meeting = self.extract(part.args[0]), {*(self.meeting or ()), *part.names}
                by_day = self._symbol("daytime", None, infected) / self._symbol("daytime", None, argument)
                return (1 - self._away) * infected / argument + self._away * self._symbol(
                    "visited", None, by_day
                )
            if part.op == "conv":
                require_no_convolution(part.args[1], "another conv()")
                return self._symbol("conv", self._kernels[part.args[0].value], argument)
            return self._symbol(part.op, part.args[0].value if len(part.args) > 1 else None, argument)

        return rewrite(rate, rule)

    def _symbol(self, kind: str, detail: Expr | str | None, argument: Expr) -> Expr:
        name = f"{self._prefix}{kind}.{len(self._symbols)}"
        return symbol(self._symbols.setdefault(Term(kind, detail, argument), name))


def build_couplings(
    terms: Mapping[str, Term],
    domain: Domain,
    structure: Structure,
    order: np.ndarray,
    tolerance: float | None,
    signed: bool,
) -> tuple[Coupling, ...]:
    """The couplings for nodes in `order`. With `signed` they are exactly linear: no rounding is cleaned."""
    depths: dict[str, int] = {}
    alike: dict[tuple[int, str, object], dict[str, Term]] = {}
    for name, term in terms.items():
        depths[name] = 1 + max((depths.get(each, 0) for each in term.argument.names), default=0)
        alike.setdefault((depths[name], term.kind, term.kind == "conv" or term.detail), {})[name] = term
    strata, weights = count_strata(domain), domain.weights[order]

    def build(kind: str, members: dict[str, Term]) -> Coupling:
        arguments = {name: term.argument for name, term in members.items()}
        if kind == "total":
            return RowCoupling(integrals(stratum_groups(strata, order), weights), arguments)
        if kind == "region_total":
            groups = region_groups(domain.node_regions[order], len(domain.regions), strata, order)
            return RowCoupling(integrals(groups, weights), arguments)
        if kind in ("daytime", "visited"):
            assert structure.commuting is not None
            network = structure.commuting.renumbered(order)
            return RowCoupling(getattr(network, kind), arguments, network.coefficients)
        positions, setting = stratum_positions(order, strata), next(iter(members.values())).detail
        if kind != "conv":
            matrix = (
                np.ones((strata, strata))
                if kind == "pooled"
                else structure.contacts[cast("str | None", setting)]
            )
            return RowCoupling(mixing(matrix, positions), arguments)
        from epifem.simulation.binding.nonlocal_terms import contact_operator

        named = {name: (cast(Expr, term.detail), term.argument) for name, term in members.items()}
        coupling = contact_operator(unstratified(domain), order[positions[0]], named, tolerance, signed)
        return coupling if strata == 1 else InEachStratum(coupling, positions)

    return tuple(build(key[1], alike[key]) for key in sorted(alike, key=lambda key: key[0]))
