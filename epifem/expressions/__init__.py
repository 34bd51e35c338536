"""Formulas as text: a small, safe language with its own parser, NumPy evaluation and derivatives."""

from epifem.expressions.calculus import derivative
from epifem.expressions.evaluate import evaluate
from epifem.expressions.parse import parse, require_known
from epifem.expressions.tree import ONE, ZERO, Expr, call, number, substitute, symbol, total

__all__ = [
    "ONE",
    "ZERO",
    "Expr",
    "call",
    "derivative",
    "evaluate",
    "number",
    "parse",
    "require_known",
    "substitute",
    "symbol",
    "total",
]
