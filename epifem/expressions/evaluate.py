"""Expressions evaluated with NumPy."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from epifem.errors import EpifemError
from epifem.expressions.tree import NONLOCAL, OPERATIONS, Expr


def evaluate(expr: Expr, values: Mapping[str, Any]) -> np.ndarray:
    """The value of `expr` in float64, broadcast over `values`. 0/0 is 0; other faults give NaN or inf."""
    with np.errstate(all="ignore"):
        return np.asarray(_visit(expr, values, {}))


# Not a closure: a recursive one is a reference cycle, which would keep every intermediate array alive.
def _visit(part: Expr, values: Mapping[str, Any], done: dict[Expr, Any]) -> Any:
    if part.op == "number":
        return np.float64(part.value)
    if part.op == "symbol":
        return np.asarray(values[part.value], np.float64)
    if part.op in NONLOCAL:
        raise EpifemError(f"{part.op}() works only in a flow's rate or a definition. Move it there.")
    if part not in done:
        operation = OPERATIONS[part.op] if part.lookup is None else part.lookup
        done[part] = operation(*(_visit(each, values, done) for each in part.args))
    return done[part]
