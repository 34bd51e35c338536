"""The times at which a formula jumps, however it is written."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from epifem.engine.inputs import TIME, Inputs
from epifem.expressions import Expr, call, evaluate, symbol
from epifem.expressions.intervals import bounds
from epifem.expressions.tree import COMPARISONS, parts, rewrite
from epifem.simulation.binding.schedule import Schedule

# Each time is one more step, and with movement one more operator to build.
MOST_TIMES, MOST_TIMES_BY_NODE = 200_000, 2_000
_MOST_INTERVALS = 1_000_000
_PIECES = 8
_FOR_EVER = 1e9
_RECURRING = ("%", "floor", "sin", "cos", "tan")
_CLOSE = 1e-13  # of the run: times this near are one


class Switches(NamedTuple):
    """`times` in rising order, and whether any were left out for being too many."""

    times: np.ndarray
    too_many: bool


def switching_parts(exprs: Iterable[Expr], inputs: Inputs) -> list[Expr]:
    """The parts that are constant but for jumps at times known beforehand."""
    clocks = {TIME.value, *inputs.time_functions}
    known = clocks.union(inputs.constants, inputs.nodal, inputs.swept)
    timed = [part for part in parts(*exprs) if part.names <= known and part.names & clocks]
    turns = [call("floor", part.args[0] / part.args[1]) for part in timed if part.op == "%"]
    return list(dict.fromkeys([part for part in timed if part.op in (*COMPARISONS, "floor")] + turns))


def only_fixed_times(exprs: Iterable[Expr], inputs: Inputs) -> bool:
    """Whether every switch compares the time itself with a constant."""
    return all(
        TIME in part.args and any(map(inputs.is_constant, part.args))
        for part in switching_parts(exprs, inputs)
        if part.op not in ("==", "!=") or not inputs.is_constant(part.args[1]) or TIME in part.args
    )


def find_switches(exprs: Iterable[Expr], inputs: Inputs, t_end: float) -> Switches:
    """When any of the `switching_parts` jumps between 0 and `t_end`, at any node or on any path."""
    found, too_many = [np.empty(0)], False
    for part in switching_parts(exprs, inputs):
        times = _jumps(part, inputs, t_end)
        if times is not None:
            times = np.unique(times[(times > 0) & (times < t_end)])
        most = MOST_TIMES if part.names.isdisjoint(inputs.nodal) else MOST_TIMES_BY_NODE
        if times is None or len(times) > most:
            too_many = True
        else:
            found.append(times)
    return Switches(np.unique(np.concatenate(found)), too_many)


def last_switch(exprs: Iterable[Expr], inputs: Inputs) -> float:
    """The time of the last jump, among those that do not recur for ever."""
    repeating = {name for name, clock in inputs.time_functions.items() if getattr(clock, "period", None)}
    once = [
        part
        for part in switching_parts(exprs, inputs)
        if not part.names & repeating
        and not any(each.op in _RECURRING and "t" in each.names for each in parts(part))
    ]
    found = (_jumps(part, inputs, _FOR_EVER) for part in once)
    return max(
        (float(times[times < _FOR_EVER].max(initial=0)) for times in found if times is not None), default=0.0
    )


def _jumps(part: Expr, inputs: Inputs, t_end: float) -> np.ndarray | None:
    expr, cases = _by_case(part, inputs)
    if expr.op in COMPARISONS and set(expr.args) == {TIME, symbol("piece.0")}:
        return cases["piece.0"]
    return _search(expr, cases, {k: f for k, f in inputs.time_functions.items() if k in expr.names}, t_end)


def _by_case(part: Expr, inputs: Inputs) -> tuple[Expr, dict[str, np.ndarray]]:
    """`part` with a symbol for each piece that is fixed in time, and their values in each distinct case."""
    fixed = {name: value for name, value in inputs.at(0.0, slice(None)).items() if name not in inputs.timed}
    pieces: dict[str, np.ndarray] = {}

    def name_piece(piece: Expr) -> Expr | None:
        if not piece.names <= fixed.keys():
            return None
        pieces[name := f"piece.{len(pieces)}"] = np.atleast_2d(evaluate(piece, fixed))
        return symbol(name)

    expr = rewrite(part, name_piece)
    if not pieces:
        return expr, {}
    nodes, paths = np.broadcast_shapes(*(values.shape for values in pieces.values()))
    table = list(pieces.values())
    for axis, size in enumerate((nodes, paths)):  # each axis first, or the table could be very large
        if size > 1:
            varying = [np.moveaxis(values, axis, 0) for values in table if values.shape[axis] > 1]
            kept = np.unique(np.hstack(varying), axis=0, return_index=True)[1]
            table = [values.take(kept, axis) if values.shape[axis] > 1 else values for values in table]
    return expr, dict(zip(pieces, (values.ravel() for values in np.broadcast_arrays(*table)), strict=True))


def _search(expr: Expr, cases: dict[str, np.ndarray], clocks: dict, t_end: float) -> np.ndarray | None:
    """Cut time into ever shorter intervals, and drop those on which `expr` is proved to be constant.

    No window is then too short to be found. Between its knots, a Series is monotone.
    """

    def at(time: np.ndarray, case: np.ndarray) -> dict[str, np.ndarray]:
        values = {name: each[case] for name, each in cases.items()}
        return values | {name: clock(time) for name, clock in clocks.items()} | {TIME.value: time}

    close = _CLOSE * t_end
    knots = [clock.knots(t_end) for clock in clocks.values() if isinstance(clock, Schedule)]
    beside = (np.concatenate([np.empty(0), *knots])[:, None] + [-close / 2, close / 2]).ravel()
    edges = np.unique(np.clip(np.append(beside, [0, t_end]), 0, t_end))
    count = len(next(iter(cases.values()), [0]))
    if count * len(edges) > _MOST_INTERVALS:
        return None
    start, end, case = (
        np.tile(edges[:-1], count),
        np.tile(edges[1:], count),
        np.arange(count).repeat(len(edges) - 1),
    )
    found = [np.empty(0)]
    while len(start):
        first, last = at(start, case), at(end, case)
        ranges = {
            name: (np.minimum(first[name], last[name]), np.maximum(first[name], last[name])) for name in first
        }
        low, high = bounds(expr, ranges)
        change = np.nan_to_num(np.abs(evaluate(expr, last) - evaluate(expr, first)))
        jumps = change > 0
        short = end - start <= 2 * close
        found.append(_roundest(start[jumps & short], end[jumps & short]))
        doubtful = (jumps | (low < high)) & ~short
        if doubtful.sum() * _PIECES > _MOST_INTERVALS:  # as where two sides touch, or are the same
            doubtful &= jumps
        if doubtful.sum() > MOST_TIMES or change.max() > MOST_TIMES:
            return None
        cuts = np.linspace(start[doubtful], end[doubtful], _PIECES + 1, axis=1)
        start, end, case = cuts[:, :-1].ravel(), cuts[:, 1:].ravel(), case[doubtful].repeat(_PIECES)
    return np.concatenate(found)


def _roundest(start: np.ndarray, end: np.ndarray) -> np.ndarray:
    """The time with the fewest decimals in or beside each interval, so that day 30 is exactly 30."""
    best = middle = (start + end) / 2
    for decimals in range(12, -1, -1):
        rounded = np.round(middle, decimals)
        best = np.where(np.abs(rounded - middle) <= end - start, rounded, best)
    return best
