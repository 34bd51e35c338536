"""Noise over one step, in forms that keep the state positive and the mean right."""

from epifem.engine.compiler.program import Program
from epifem.engine.inputs import SPAN
from epifem.engine.noise.source import Gaussian, Impulse
from epifem.engine.schemes.common import State
from epifem.engine.schemes.ito import along, directions, strengths
from epifem.engine.system import System
from epifem.expressions import ZERO, Expr, call, substitute
from epifem.expressions.flows import Flow

Amounts = dict[str, Expr]


def log_factors(system: System) -> State:
    """The logarithm of each compartment's exact factor: the proportional noise that ignores the state."""
    logs = dict.fromkeys(system.compartments, ZERO)
    for term in (term for source in system.noise for term in source.terms):
        if isinstance(term, Impulse):
            if term.target in logs:
                logs[term.target] += term.log_factor - term.compensator
        elif _is_exact(system, term):
            for target, sigma in term.sigmas.items():
                logs[target] += sigma * term.increment - 0.5 * sigma * sigma * term.variance * SPAN
    return logs


def remaining_noise(
    program: Program, system: System, state: State, amounts: Amounts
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

    for term in (term for source in system.noise for term in source.terms):
        if isinstance(term, Impulse):
            if flow := flows.get(term.target):
                amount = substitute(flow.rate * (term.summed - term.compensator), state)
                amount = call("min", amount, state[flow.source]) if flow.source else amount
                move(flow, call("max", amount, -state[flow.target]) if flow.target else amount)
        elif not _is_exact(system, term):
            factors, moves = _milstein(program, system, term, dict(state))
            state |= {name: program.let(name, state[name] * factor) for name, factor in factors.items()}
            for name, amount in moves.items():
                # The same bound both ways, so that keeping both ends positive does not shift the mean.
                for end in filter(None, (flows[name].source, flows[name].target)):
                    amount = call("max", call("min", amount, state[end]), -state[end])
                move(flows[name], amount)
    return state, amounts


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
