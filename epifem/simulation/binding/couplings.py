"""The terms of a model that reach beyond one node, and the engine's couplings for them."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from epifem.domain.domain import Domain
from epifem.engine.coupling import Coupling
from epifem.errors import EpifemError
from epifem.expressions import ZERO, Expr, number, substitute, symbol
from epifem.expressions.tree import parts, rewrite
from epifem.simulation.binding.binder import Binder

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
    """A linear operator over the nodes, applied to `argument`: the convolution with the kernel `operator`."""

    operator: Expr
    argument: Expr


class TermReader:
    """A reader that takes the nonlocal terms out of expressions. `terms` holds them by their symbols."""

    def __init__(self, binder: Binder) -> None:
        self._kernels = {
            name: bind_kernel(binder, name, f"the kernel {name!r}") for name in binder.model.kernels
        }
        self._symbols: dict[Term, str] = {}

    @property
    def terms(self) -> dict[str, Term]:
        return {name: term for term, name in self._symbols.items()}

    def extract(self, rate: Expr) -> Expr:
        """`rate` with a symbol in place of each term."""

        def rule(part: Expr) -> Expr | None:
            if part.op != "conv":
                return None
            require_no_convolution(part.args[1], "another conv()")
            term = Term(self._kernels[part.args[0].value], part.args[1])
            return symbol(self._symbols.setdefault(term, f"conv.{len(self._symbols)}"))

        return rewrite(rate, rule)


def build_couplings(
    terms: Mapping[str, Term], domain: Domain, order: np.ndarray, tolerance: float | None, signed: bool
) -> tuple[Coupling, ...]:
    """The couplings for nodes in `order`. With `signed` they are exactly linear: no rounding is cleaned."""
    if not terms:
        return ()
    from epifem.simulation.binding.nonlocal_terms import contact_operator

    named = {name: (term.operator, term.argument) for name, term in terms.items()}
    return (contact_operator(domain, order, named, tolerance, signed),)
