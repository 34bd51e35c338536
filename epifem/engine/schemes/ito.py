"""The symbolic pieces of an Ito-Taylor expansion."""

from epifem.engine.noise.source import Gaussian
from epifem.engine.schemes.common import State
from epifem.engine.system import System
from epifem.expressions import ZERO, Expr, derivative, symbol, total


def scale_of(system: System, target: str) -> Expr:
    """What noise on `target` is proportional to: the compartment, or the flow's rate."""
    return next((flow.rate for flow in system.flows if flow.name == target), symbol(target))


def strengths(system: System, term: Gaussian) -> dict[str, Expr]:
    """The coefficient of dW on each of a source's targets."""
    return {target: sigma * scale_of(system, target) for target, sigma in term.sigmas.items()}


def directions(system: System, changes: dict[str, Expr]) -> State:
    """What changes to compartments and to flows' amounts add up to, in each compartment."""
    net = {name: changes.get(name, ZERO) for name in system.compartments}
    for flow in system.flows:
        if flow.source is not None:
            net[flow.source] -= changes.get(flow.name, ZERO)
        if flow.target is not None:
            net[flow.target] += changes.get(flow.name, ZERO)
    return net


def along(expr: Expr, direction: State) -> Expr:
    """The derivative of `expr` along a direction in the space of states."""
    return total(derivative(expr, name) * change for name, change in direction.items())
