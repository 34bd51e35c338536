"""Noise over one step, in forms that keep the state positive and the mean right."""

import math
from collections.abc import Sequence
from dataclasses import replace

from epifem.engine.compiler.program import Program
from epifem.engine.inputs import SPAN
from epifem.engine.noise.source import Gaussian, Impulse
from epifem.engine.schemes.common import State
from epifem.engine.schemes.ito import along, directions, strengths
from epifem.engine.system import System
from epifem.engine.workspace import TALLY
from epifem.expressions import ONE, ZERO, Expr, call, substitute, symbol
from epifem.expressions.flows import Flow

Amounts = dict[str, Expr]
Terms = Sequence[Gaussian | Impulse]


def clipped_row(flow: str) -> str:
    """The row that adds up what a flow's compensated jumps moved, less what they were asked to."""
    return f"{TALLY}clipped.{flow}"


def terms_of(system: System) -> Terms:
    return [term for source in system.noise for term in source.terms]


def around_flows(system: System) -> tuple[Terms, Terms]:
    """The terms to apply before a whole step of the flows, and after it.

    Jumps on a flow go to the nearer end of their step, or on average they would all be half a step late.
    Compensated ones have no mean effect, and stay together with their compensator.
    """
    before: list[Gaussian | Impulse] = []
    after: list[Gaussian | Impulse] = []
    for term in terms_of(system):
        if isinstance(term, Impulse) and term.target not in system.compartments and term.compensator == ZERO:
            summed, squares = term.early
            before.append(replace(term, summed=summed, squares=squares))
            term = replace(term, summed=term.summed - summed, squares=term.squares - squares)
        after.append(term)
    return before, after


def log_factors(system: System, terms: Terms) -> State:
    """The logarithm of each compartment's exact factor: the proportional noise that ignores the state."""
    logs = dict.fromkeys(system.compartments, ZERO)
    for term in terms:
        if isinstance(term, Impulse):
            if term.target in logs:
                logs[term.target] += term.log_factor - term.compensator
        elif _is_exact(system, term):
            for target, sigma in term.sigmas.items():
                logs[target] += sigma * term.increment - 0.5 * sigma * sigma * term.variance * SPAN
    return logs


def remaining_noise(
    program: Program, system: System, state: State, amounts: Amounts, terms: Terms
) -> tuple[State, Amounts]:
    """Noise on flows and noise whose strength depends on the state, one source after another.

    Taking them in turn supplies Milstein's cross terms wherever the sources commute.
    """
    state, amounts = dict(state), dict(amounts)
    flows = {flow.name: flow for flow in system.flows}

    def move(flow: Flow, amount: Expr) -> None:
        amount = program.let(f"{flow.name}_noise", amount)
        amounts[flow.name] = amounts.get(flow.name, ZERO) + amount
        for name, change in ((flow.source, -amount), (flow.target, amount)):
            if name is not None:
                state[name] = program.let(name, state[name] + change)

    for term in terms:
        if isinstance(term, Impulse):
            if flow := flows.get(term.target):
                move(flow, _jumps_on_flow(program, system, term, flow, state))
        elif not _is_exact(system, term):
            factors, moves = _milstein(program, system, term, dict(state))
            state |= {name: program.let(name, state[name] * factor) for name, factor in factors.items()}
            for name, amount in moves.items():
                # The same bound both ways, so that keeping both ends positive does not shift the mean.
                for end in filter(None, (flows[name].source, flows[name].target)):
                    amount = call("max", call("min", amount, state[end]), -state[end])
                move(flows[name], amount)
    return state, amounts


def _jumps_on_flow(program: Program, system: System, term: Impulse, flow: Flow, state: State) -> Expr:
    """The amount that a step's jumps move, as far as the flow's ends hold it."""
    size = term.summed - term.compensator
    if term.compensator == ZERO or system.demographic:
        # Of two jumps in one step, the second finds the rate that the first left.
        slope = along(flow.rate, directions(system, {flow.name: ONE}))
        size += (
            0.5
            * call("where", call("<", call("abs", slope), math.inf), slope, ZERO)
            * (size * size - term.squares)
        )
    amount = asked = program.let(f"{flow.name}_asked", substitute(flow.rate * size, state))
    amount = call("min", amount, state[flow.source]) if flow.source else amount
    amount = call("max", amount, -state[flow.target]) if flow.target else amount
    if term.compensator != ZERO:
        row = clipped_row(flow.name)
        program.stores[row] = program.stores.get(row, symbol(row)) + (amount - asked)
    return amount


def _is_exact(system: System, term: Gaussian) -> bool:
    return all(
        target in system.compartments and system.inputs.is_state_free(sigma)
        for target, sigma in term.sigmas.items()
    )


def _milstein(program: Program, system: System, term: Gaussian, state: State) -> tuple[State, Amounts]:
    """Milstein's step for one source: as a factor of mean 1 on compartments, and as an amount on flows."""
    strength = strengths(system, term)
    direction = directions(system, strength)
    by_flows = directions(system, {name: g for name, g in strength.items() if name not in state})
    variance, increment = term.variance * SPAN, term.increment
    factors, moves = {}, {}
    for name, sigma in term.sigmas.items():
        if name not in state:
            slope = substitute(along(strength[name], direction), state)
            moves[name] = substitute(strength[name], state) * increment + 0.5 * slope * (
                increment**2 - variance
            )
            continue
        slope = substitute(along(sigma, direction), state)
        sigma = program.let("sigma", substitute(sigma, state))
        slope += sigma * substitute(by_flows[name], state) / state[name]
        # For z standard normal, E exp(a z + c z^2 / 2) = exp(a^2 / (2 (1 - c))) / sqrt(1 - c) while c < 1.
        c = program.let("curvature", call("max", call("min", slope * variance, 0.25), -0.25))
        exponent = sigma * increment + 0.5 * c * increment**2 / variance - 0.5 * sigma**2 * variance / (1 - c)
        factors[name] = call("exp", exponent) * call("sqrt", 1 - c)
    return factors, moves
