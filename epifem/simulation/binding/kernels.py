"""A model's contact and aggregation kernels, read into the engine's operators."""

from typing import Any

import numpy as np

from epifem.engine.system import Contact
from epifem.errors import EpifemError
from epifem.expressions import ZERO, Expr, number, substitute, symbol
from epifem.expressions.tree import parts, rewrite
from epifem.simulation.binding.binder import Binder

_OFFSETS = ("r", "dx", "dy", "dz")


def bind_kernel(binder: Binder, text: Any, what: str) -> Expr:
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


class Kernels:
    """Gathers the conv() terms of the rates, then builds the operators in the engine's node order."""

    def __init__(self, binder: Binder) -> None:
        self.binder = binder
        model = binder.model
        self.named = {name: bind_kernel(binder, name, f"the kernel {name!r}") for name in model.kernels}
        self.terms: dict[tuple[Expr, Expr], str] = {}
        index = model.compartments.index
        aggregation = {
            (index(moving), index(felt)): bind_kernel(binder, text, f"the aggregation kernel of {moving!r}")
            for moving, row in model.aggregation.items()
            for felt, text in row.items()
        }
        self.aggregation = {pair: kernel for pair, kernel in aggregation.items() if kernel != ZERO}

    def extract(self, rate: Expr) -> Expr:
        """`rate` with a symbol in place of each conv() term."""

        def rule(part: Expr) -> Expr | None:
            if part.op != "conv":
                return None
            require_no_convolution(part.args[1], "another conv()")
            term = (self.named[part.args[0].value], part.args[1])
            return symbol(self.terms.setdefault(term, f"conv.{len(self.terms)}"))

        return rewrite(rate, rule)

    def contact(self, order: np.ndarray, tolerance: float | None, **options: Any) -> Contact | None:
        if not self.terms:
            return None
        from epifem.simulation.binding.nonlocal_terms import contact_operator

        kernels, arguments = (list(dict.fromkeys(column)) for column in zip(*self.terms, strict=True))
        pairs = [(kernels.index(kernel), arguments.index(argument)) for kernel, argument in self.terms]
        operator = contact_operator(self.binder.domain, order, kernels, pairs, tolerance, **options)
        return Contact(tuple(self.terms.values()), tuple(arguments), tuple(k for _, k in pairs), operator)

    def transport(self, order: np.ndarray, tolerance: float | None) -> Any:
        if not self.aggregation or not self.binder.domain.dim:
            return None
        from epifem.simulation.binding.nonlocal_terms import aggregation_operator

        return aggregation_operator(self.binder.domain, order, self.aggregation, tolerance)
