"""Formulas as a list of operations on rows of memory, which one compiled loop carries out.

Each operation works on a whole row of lanes, so the loop costs little, and no model compiles anything.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from epifem.engine.compiler.lanes import item, put
from epifem.engine.compiler.simd_math import (
    absolute,
    arctan,
    cos,
    exp,
    floor,
    log,
    maximum,
    minimum,
    modulo,
    power,
    ratio,
    sin,
    sqrt,
    tan,
    tanh,
)
from epifem.engine.compiler.simd_random import indicator, inner, reader, where
from epifem.expressions import Expr
from epifem.expressions.tree import parts

LANES = 32  # in a row
row = reader(LANES)

FASTER = (
    "faster"  # an operation of the tape's own: the larger of two values, where one that is not finite is 0
)
_CODES = (
    *("+", "-", "*", "/", "min", "max", FASTER, "where", "<", "<=", "==", "!=", "**", "%"),
    *("copy", "neg", "abs", "sqrt", "floor", "exp", "log", "sin", "cos", "tan", "tanh", "arctan"),
)


class Memory:
    """Hands out rows, as offsets into one flat array."""

    def __init__(self) -> None:
        self.size = 0
        self.numbers: dict[float, int] = {}

    def take(self, rows: int = 1) -> int:
        self.size += rows * LANES
        return self.size - rows * LANES

    def number(self, value: float) -> int:
        if value not in self.numbers:
            self.numbers[value] = self.take()
        return self.numbers[value]


def record(memory: Memory, inputs: Mapping[Expr, int], outputs: list[tuple[int, Expr]]) -> np.ndarray:
    """The tape that writes `outputs`: rows of an operation, its target and three arguments."""
    steps = parts(*(expr for _, expr in outputs))
    last_use = {arg: k for k, part in enumerate(steps) for arg in part.args}
    targets = {expr: offset for offset, expr in outputs}
    places, free, tape = dict(inputs), list[int](), []
    for k, part in enumerate(steps):
        if part.op == "number":
            places[part] = memory.number(part.value)
        elif part.args:
            args = [places[arg] for arg in part.args]
            done = (arg for arg in dict.fromkeys(part.args) if arg.args and last_use[arg] == k)
            free += [places[arg] for arg in done if arg not in targets]
            places[part] = targets[part] if part in targets else free.pop() if free else memory.take()
            code = _CODES.index(part.op)
            if part.op == "**" and part.args[1].value == 2:
                code, args = _CODES.index("*"), args[:1]
            tape.append([code, places[part], *(args * 3)[:3]])
    tape += [[_CODES.index("copy"), to, *[places[expr]] * 3] for to, expr in outputs if places[expr] != to]
    return np.array(tape, np.int32).reshape(-1, 5)


@inner
def play(tape: np.ndarray, memory: np.ndarray) -> None:
    for at in range(0, tape.size, 5):
        code, a, b = item(tape, at), row(memory, item(tape, at + 2)), row(memory, item(tape, at + 3))
        if code == 2:
            value = a * b
        elif code == 0:
            value = a + b
        elif code == 3:
            value = ratio(a, b)
        elif code == 1:
            value = a - b
        else:
            value = _rarer(code, a, b, row(memory, item(tape, at + 4)))
        put(memory, item(tape, at + 1), value)


@inner
def _rarer(code: int, a: Any, b: Any, c: Any) -> Any:
    if code < 14:
        if code < 6:
            return minimum(a, b) if code == 4 else maximum(a, b)
        if code == 6:
            return maximum(where(a < np.inf, a, 0.0), where(b < np.inf, b, 0.0))
        if code == 7:
            return where(a != 0.0, b, c)
        if code < 12:
            holds = (a < b if code == 8 else a <= b) if code < 10 else (a == b if code == 10 else a != b)
            return indicator(holds)
        return power(a, b) if code == 12 else modulo(a, b)
    if code < 17:
        return a if code == 14 else -a if code == 15 else absolute(a)
    if code < 21:
        return (sqrt(a) if code == 17 else floor(a)) if code < 19 else (exp(a) if code == 19 else log(a))
    if code < 23:
        return sin(a) if code == 21 else cos(a)
    return tan(a) if code == 23 else tanh(a) if code == 24 else arctan(a)
