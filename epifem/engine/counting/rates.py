"""The flows' rates, and how fast they change, as tapes for the counting kernel."""

import itertools
from functools import reduce

import numpy as np

from epifem.engine.compiler.simd import aligned_zeros
from epifem.engine.counting.tape import FASTER, LANES, Memory, record
from epifem.engine.schemes.ito import directions
from epifem.engine.schemes.thresholds import find_thresholds
from epifem.engine.system import System
from epifem.expressions import ZERO, Expr, call, derivative, symbol, total
from epifem.expressions.tree import rewrite

LEAP = 0.1  # the most that a leap's length times the pace may be
# A flow's own rows, from its first: its events per unit of time, whether it is so near a threshold that it
# must not leap, its events so far, its rate at another state, and whether it leaps.
RATE, BARRED, FIRED, OTHER, LEAPING = range(0, 5 * LANES, LANES)
_WEIGHT = symbol("node.weight")


class Rates:
    """The tapes of `events.Nodes`, and the layout of its memory.

    From `values` on the tapes read the weight, then `nodal`, `per_path`, `rows` and `timed`, in this order.
    """

    def __init__(self, system: System) -> None:
        self.system, inputs = system, system.inputs
        fixed = inputs.constants.keys()
        kinds = {
            "nodal": {*fixed, *inputs.nodal},
            "per_path": {*fixed, *inputs.swept, *inputs.random},
            "timed": {*fixed, *inputs.timed.difference(inputs.random)},
        }
        found: dict[str, dict[Expr, Expr]] = {kind: {} for kind in ("nodal", "per_path", "rows", "timed")}

        def hoist(part: Expr) -> Expr | None:
            if part.op == "number" or (part.op == "symbol" and part.value in system.compartments):
                return part
            kind = next((kind for kind, names in kinds.items() if part.names <= names), None)
            if part.op == "layer":
                kind = "nodal"  # and read again when the layer changes, which is between steps
            if kind is None and part.args:
                return None
            kind = "per_path" if part.names <= fixed else kind or "rows"
            return found[kind].setdefault(part, symbol(f"{kind}.{len(found[kind])}"))

        rates = [rewrite(flow.rate, hoist) for flow in system.flows]
        self.nodal, self.per_path, self.rows, self.timed = (list(each) for each in found.values())
        hoisted = (name for each in found.values() for name in each.values())
        self._memory = memory = Memory()
        counts = {symbol(name): memory.take() for name in system.compartments}
        self.outside, self.values = memory.take(), memory.size
        reads = counts | {name: memory.take() for name in (_WEIGHT, *hoisted)}
        ends = {None: self.outside} | {name.value: offset for name, offset in counts.items()}
        self.flows = np.array(
            [[ends[f.source], ends[f.target], memory.take(5)] for f in system.flows], np.int32
        )
        self.pace, self.spare, self.fault = memory.take(), memory.take(len(counts) + 1), memory.take()

        done: dict[Expr, Expr] = {name: Expr("/", (name, _WEIGHT)) for name in counts}

        def of_counts(expr: Expr) -> Expr:
            """With each density as a count over the weight, and nothing rearranged."""
            if expr not in done:
                done[expr] = Expr(expr.op, tuple(map(of_counts, expr.args))) if expr.args else expr
            return done[expr]

        approaches, barred = self._near_thresholds(rates)
        own = self.flows[:, 2].tolist()
        events = [(own[k] + RATE, Expr("*", (of_counts(rate), _WEIGHT))) for k, rate in enumerate(rates)]
        pace = (self.pace, of_counts(_fastest(self._paces(rates) + approaches)))
        flags = [(own[k] + BARRED, of_counts(flag)) for k, flag in barred.items()]
        self.tapes = record(memory, reads, events), record(memory, reads, [*events, pace, *flags])

    def memory(self) -> np.ndarray:
        memory = aligned_zeros((self._memory.size,), np.float64)
        for value, offset in (*self._memory.numbers.items(), (np.inf, self.outside)):
            memory[offset : offset + LANES] = value
        return memory

    def _paces(self, rates: list[Expr]) -> list[Expr]:
        """How fast the rates respond: to each compartment they change, and round each pair of them."""
        flows, names = self.system.flows, self.system.compartments
        paces = []
        for name in names:
            own = [
                rate for flow, rate in zip(flows, rates, strict=True) if name in (flow.source, flow.target)
            ]
            paces.append(total(call("abs", derivative(rate, name)) for rate in own))
            leaving = total(rate for flow, rate in zip(flows, rates, strict=True) if flow.source == name)
            paces.append(leaving / symbol(name))
        changes = directions(self.system, {flow.name: rate for flow, rate in zip(flows, rates, strict=True)})
        loops = [
            call("abs", derivative(changes[a], b) * derivative(changes[b], a))
            for a, b in itertools.combinations(names, 2)
            if b in changes[a].names and a in changes[b].names
        ]
        return [*paces, call("sqrt", _fastest(loops))]

    def _near_thresholds(self, rates: list[Expr]) -> tuple[list[Expr], dict[int, Expr]]:
        """The paces that keep leaps from passing a threshold on the state, and which flows must not leap.

        A leap covers a fifth of the way to a threshold, or a thousandth of its level. Where that is only a
        few events, the flows that lead to it fire one by one, and the others leap as before.
        """
        numbers = {flow.name: k for k, flow in enumerate(self.system.flows)}
        thresholds = {each.test: each for rate in rates for each in find_thresholds(self.system, rate)}
        paces, barred = [], dict[int, Expr]()
        for each in thresholds.values():
            slopes = {numbers[name]: call("abs", slope) for name, slope in each.slopes.items()}
            steepest = reduce(lambda a, b: call("max", a, b), slopes.values())
            level = call("min", *(call("abs", side) for side in each.test.args))
            allowed = call("max", 0.2 * call("abs", each.room), 1e-3 * level)
            near = call("<", allowed * _WEIGHT, 8 * steepest)
            speed = total(slope * rates[k] for k, slope in slopes.items())
            paces.append(call("where", near, ZERO, LEAP * speed / allowed))
            for k, slope in slopes.items():
                barred[k] = barred.get(k, ZERO) + near * call("<", 0.01 * steepest, slope)
        return paces, barred


def _fastest(paces: list[Expr]) -> Expr:
    """The largest. A slope that is not finite, as that of sqrt(I) at 0, says nothing about the step."""
    paces = [each for each in dict.fromkeys(paces) if each != ZERO]
    if len(paces) <= 2:
        return Expr(FASTER, (paces[0], paces[-1])) if paces else ZERO
    return Expr(FASTER, (_fastest(paces[: len(paces) // 2]), _fastest(paces[len(paces) // 2 :])))
