"""Rates that switch when the state passes a threshold, as admissions do under `H < 500`.

Such a rate is a blend of its two sides, by the share of the step that the state spends on each. Where both
sides drive the state back to the threshold, the share is the one that ends the step on it (Filippov's sliding
motion), so a limit holds at any step.
"""

from dataclasses import dataclass
from itertools import product

import numpy as np

from epifem.engine.compiler.program import Program
from epifem.engine.schemes.common import State
from epifem.engine.system import System
from epifem.expressions import ONE, ZERO, Expr, call, derivative, number, substitute, total
from epifem.expressions.tree import rewrite

_MOST_IN_A_RATE = 4  # each doubles the sides to work out; further ones switch between steps

Sides = dict[tuple[bool, ...], Expr]  # a value for each way in which a flow's tests can turn out


@dataclass(frozen=True)
class Threshold:
    """A comparison that the flows can turn. It holds while `room` is positive."""

    test: Expr
    room: Expr
    slopes: dict[str, Expr]  # of the room, by the amount of each flow that changes it


def find_thresholds(system: System, rate: Expr) -> list[Threshold]:
    """The outermost thresholds in a rate."""
    found: list[Threshold] = []

    def look(part: Expr) -> Expr | None:
        if part.op not in ("<", "<="):
            return None
        room = part.args[1] - part.args[0]
        by = {None: ZERO} | {name: derivative(room, name) for name in system.compartments}
        slopes = {f.name: by[f.target] - by[f.source] for f in system.flows if by[f.target] != by[f.source]}
        if not slopes:
            return None
        found.append(Threshold(part, room, slopes))
        return part

    rewrite(rate, look)
    return found


class Switched:
    """The flows whose rates hold thresholds, over one step from `state`."""

    def __init__(self, program: Program, system: System, state: State) -> None:
        self.program, self.state = program, state
        found = {flow: find_thresholds(system, flow.rate)[:_MOST_IN_A_RATE] for flow in system.flows}
        self.rates = {flow.name: flow.rate for flow, own in found.items() if own}
        self.tests = {flow.name: [each.test for each in own] for flow, own in found.items() if own}
        self.thresholds = {each.test: each for own in found.values() for each in own}

    def sides(self, states: list[State], length: Expr) -> dict[str, Sides]:
        """The amounts on every side: `length` times the mean of the rates at `states`."""

        def amount(name: str, outcome: tuple[bool, ...]) -> Expr:
            fixed = dict(zip(self.tests[name], map(number, outcome), strict=True))
            rates = (substitute(rewrite(self.rates[name], fixed.get), state) for state in states)
            mean = total(_meaningful(self.program.let(f"{name}_side", rate)) for rate in rates) / len(states)
            return self.program.let(f"{name}_side", length * mean)

        return {
            name: {outcome: amount(name, outcome) for outcome in product((True, False), repeat=len(tests))}
            for name, tests in self.tests.items()
        }

    def amounts(self, wanted: dict[str, Expr], states: list[State], length: Expr) -> dict[str, Expr]:
        """`wanted`, with the switched flows blended. Several thresholds are settled in turn, twice over."""
        sides, let = self.sides(states, length), self.program.let
        now = {test: let("holds", substitute(test, self.state)) for test in self.thresholds}
        shares = dict(now)
        for test, threshold in [*self.thresholds.items()] * min(2, len(self.thresholds)):
            holds = now[test]
            sign = 2 * holds - 1
            distance = let("distance", sign * substitute(threshold.room, self.state))
            slopes = {name: substitute(slope, self.state) for name, slope in threshold.slopes.items()}
            gains = []  # of distance, on the present side and on the other
            for share in (holds, 1 - holds):
                moved = wanted | self._blended(sides, shares | {test: share})
                gains.append(let("gain", sign * total(slope * moved[name] for name, slope in slopes.items())))
            back = call("max", gains[1], 0)
            stays = call(
                "where", call("<", distance + gains[0], 0), (distance + back) / (back - gains[0]), ONE
            )
            stays = let("stays", call("where", call("<=", 0, stays), stays, ONE))  # a slope may be infinite
            shares[test] = let("share", call("where", holds, stays, 1 - stays))
        return wanted | {name: let(name, each) for name, each in self._blended(sides, shares).items()}

    def _blended(self, sides: dict[str, Sides], shares: dict[Expr, Expr]) -> dict[str, Expr]:
        def weighted(name: str, outcome: tuple[bool, ...]) -> Expr:
            amount = sides[name][outcome]
            for test, holds in zip(self.tests[name], outcome, strict=True):
                amount *= shares[test] if holds else 1 - shares[test]
            return amount

        return {name: total(weighted(name, outcome) for outcome in own) for name, own in sides.items()}


def _meaningful(rate: Expr) -> Expr:
    """Zero in place of a negative or undefined rate, as a formula may give on the side that it is not for."""
    return call("where", call("<", 0, rate), call("where", call("<", rate, np.inf), rate, ZERO), ZERO)
