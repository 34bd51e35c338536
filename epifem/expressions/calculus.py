"""Symbolic derivatives."""

from collections.abc import Callable

from epifem.expressions.depth import DIFFERENTIATING
from epifem.expressions.tree import COMPARISONS, NONLOCAL, ONE, ZERO, Expr, call

# The derivative of f(a), from a and f(a).
_SLOPES: dict[str, Callable[[Expr, Expr], Expr]] = {
    "neg": lambda a, f: -ONE,
    "abs": lambda a, f: call("where", call("<", a, 0), -1, 1),
    "floor": lambda a, f: ZERO,
    "sqrt": lambda a, f: 0.5 / f,
    "exp": lambda a, f: f,
    "log": lambda a, f: 1 / a,
    "sin": lambda a, f: call("cos", a),
    "cos": lambda a, f: -call("sin", a),
    "tan": lambda a, f: 1 + f * f,
    "tanh": lambda a, f: 1 - f * f,
    "arctan": lambda a, f: 1 / (1 + a * a),
}


def derivative(expr: Expr, name: str) -> Expr:
    """The partial derivative with respect to `name`. Nonlocal terms are held fixed."""
    done: dict[Expr, Expr] = {}

    def d(part: Expr) -> Expr:
        if name not in part.names or part.op in COMPARISONS or part.op in NONLOCAL:
            return ZERO
        if part not in done:
            done[part] = rule(part)
        return done[part]

    def rule(f: Expr) -> Expr:
        if f.op == "symbol":
            return ONE
        a, b = f.args[0], f.args[-1]
        match f.op:
            case "+" | "-":
                return call(f.op, d(a), d(b))
            case "*":
                return d(a) * b + a * d(b)
            case "/":
                return (d(a) - f * d(b)) / b
            case "**":
                return b * a ** (b - 1) * d(a) + f * call("log", a) * d(b)
            case "%":
                return d(a) - call("floor", a / b) * d(b)
            case "where":
                return call("where", a, d(f.args[1]), d(b))
            case "min":
                return call("where", call("<=", a, b), d(a), d(b))
            case "max":
                return call("where", call("<=", b, a), d(a), d(b))
        return _SLOPES[f.op](a, f) * d(a)

    token = DIFFERENTIATING.set(True)
    try:
        return d(expr)
    finally:
        DIFFERENTIATING.reset(token)
