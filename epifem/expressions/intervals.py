"""Interval arithmetic: bounds on an expression, from bounds on its symbols."""

from collections.abc import Callable, Mapping
from functools import reduce

import numpy as np

from epifem.expressions.tree import OPERATIONS, Expr, parts

Bounds = tuple[np.ndarray, np.ndarray]


def bounds(expr: Expr, symbols: Mapping[str, Bounds]) -> Bounds:
    """Values that `expr` stays between, to rounding. They close in on it as those of `symbols` do."""
    found: dict[Expr, Bounds] = {}
    with np.errstate(all="ignore"):
        for part in parts(expr):
            if part.op == "symbol":
                found[part] = symbols[part.value]
            elif part.op == "number":
                found[part] = (np.asarray(part.value), np.asarray(part.value))
            else:
                found[part] = _apply(part.op, *(found[arg] for arg in part.args))
    return found[expr]


def _apply(op: str, *args: Bounds) -> Bounds:
    return _RULES[op](*args) if op in _RULES else _at_corners(op, *args)


def _at_corners(op: str, a: Bounds, b: Bounds | None = None) -> Bounds:
    """For an operation that is monotone in each argument."""
    operation = OPERATIONS[op]
    values = [operation(x) for x in a] if b is None else [operation(x, y) for x in a for y in b]
    return reduce(np.fmin, values), reduce(np.fmax, values)


def _either(test: np.ndarray, yes: tuple, no: Bounds) -> Bounds:
    return np.where(test, yes[0], no[0]), np.where(test, yes[1], no[1])


def _spans_zero(a: Bounds) -> np.ndarray:
    return (a[0] < 0) & (a[1] > 0)


def _reaches(a: Bounds, point: float, period: float) -> np.ndarray:
    return np.floor((a[1] - point) / period) >= np.ceil((a[0] - point) / period)


def _wave(op: str, crest: float) -> Callable[[Bounds], Bounds]:
    def rule(a: Bounds) -> Bounds:
        low, high = _at_corners(op, a)
        trough, top = (_reaches(a, point, 2 * np.pi) for point in (crest + np.pi, crest))
        return np.where(trough, -1.0, low), np.where(top, 1.0, high)

    return rule


def _absolute(a: Bounds) -> Bounds:
    low, high = _at_corners("abs", a)
    return np.where(_spans_zero(a), 0.0, low), high


def _power(a: Bounds, b: Bounds) -> Bounds:
    low, high = _at_corners("**", a, b)
    return _either(_spans_zero(a), _either(b[0] < 0, _ANYTHING, (np.fmin(low, 0), high)), (low, high))


def _modulo(a: Bounds, b: Bounds) -> Bounds:
    turns = _apply("floor", _apply("/", a, b))
    within = _apply("-", a, _apply("*", turns, b))
    return _either(turns[0] == turns[1], within, (np.minimum(b[0], 0), np.maximum(b[1], 0)))


def _equal(a: Bounds, b: Bounds) -> Bounds:
    return 1.0 * ((a[0] == b[1]) & (a[1] == b[0])), 1.0 * ((a[0] <= b[1]) & (b[0] <= a[1]))


def _unequal(a: Bounds, b: Bounds) -> Bounds:
    surely, possibly = _equal(a, b)
    return 1 - possibly, 1 - surely


def _where(test: Bounds, yes: Bounds, no: Bounds) -> Bounds:
    surely, possibly = _unequal(test, (np.zeros(()), np.zeros(())))
    both = np.fmin(yes[0], no[0]), np.fmax(yes[1], no[1])
    return _either(surely > 0, yes, _either(possibly > 0, both, no))


_ANYTHING = (-np.inf, np.inf)
_RULES: dict[str, Callable[..., Bounds]] = {
    "/": lambda a, b: _either(_spans_zero(b), _ANYTHING, _at_corners("/", a, b)),
    "**": _power,
    "%": _modulo,
    "==": _equal,
    "!=": _unequal,
    "where": _where,
    "abs": _absolute,
    "sqrt": lambda a: _at_corners("sqrt", (np.maximum(a[0], 0), a[1])),
    "log": lambda a: _at_corners("log", (np.maximum(a[0], 0), a[1])),
    "sin": _wave("sin", np.pi / 2),
    "cos": _wave("cos", 0.0),
    "tan": lambda a: _either(_reaches(a, np.pi / 2, np.pi), _ANYTHING, _at_corners("tan", a)),
}
