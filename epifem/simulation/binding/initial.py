"""The initial state, and what interventions add to it or move later."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from epifem.domain.places import describe_node
from epifem.engine.system import Pulse
from epifem.errors import EpifemError, suggest, warn
from epifem.expressions import ZERO, Expr, call, evaluate, substitute, symbol
from epifem.model.interventions import Arrival, Change, reported_name, times_of
from epifem.simulation.binding.binder import Binder
from epifem.simulation.binding.couplings import require_no_convolution


def bind_initial(binder: Binder, initial: Mapping[str, Any]) -> tuple[Expr, ...]:
    """One expression for each compartment. A value may use the others, as in "population - I"."""
    compartments = binder.model.compartments
    if not isinstance(initial, Mapping):
        raise EpifemError(
            f"The initial state must be a dict from compartments to values, not {initial!r:.80}."
        )
    for name in initial.keys() - compartments:
        raise EpifemError(f"Unknown compartment {name!r} in the initial state. {suggest(name, compartments)}")
    exprs = dict.fromkeys(compartments, ZERO)
    exprs |= {
        name: binder.value(value, f"the initial {name}", missing=0.0) for name, value in initial.items()
    }
    for _ in compartments:
        ready = {name: expr for name, expr in exprs.items() if expr.names.isdisjoint(compartments)}
        exprs = {name: substitute(expr, ready) for name, expr in exprs.items()}
    for name, expr in exprs.items():
        require_no_convolution(expr, "the initial state")
        if not expr.names.isdisjoint(compartments):
            raise EpifemError(
                f"The initial {name} depends on itself, perhaps through N. Give it a value of its own."
            )
        _require_density(binder, expr, f"The initial {name}")
    return tuple(exprs.values())


def _require_density(binder: Binder, expr: Expr, what: str) -> None:
    swept = [binder.inputs.swept[name] for name in expr.names & binder.inputs.swept.keys()]
    extremes = [0, *(find(values) for values in swept for find in (np.argmin, np.argmax))]
    values = np.broadcast_to(
        evaluate(expr, binder.inputs.at(0.0, extremes)), (len(binder.domain.weights), len(extremes))
    )
    for node, path in np.argwhere(~(np.isfinite(values) & (values >= 0)))[:1]:
        problem = "negative" if values[node, path] < 0 else "not finite"
        raise EpifemError(
            f"{what} is {problem} ({values[node, path]:.3g}) at {describe_node(binder.domain, node)}. "
            "Make it finite, and zero or more."
        )


def bind_pulses(binder: Binder) -> tuple[Pulse, ...]:
    pulses = []
    for each in binder.model.interventions:
        if isinstance(each, Change):
            continue
        name, count = reported_name(each), None
        what = f"the intervention {name!r}"
        ends: tuple[str | None, str | None]
        if isinstance(each, Arrival):
            ends, amount = (None, each.compartment), binder.coefficient(each.value, what, missing=0.0)
            _require_density(binder, amount, f"The amount of {what}")
        else:
            ends, amount = (each.source, each.target), symbol(each.source)
            if each.regions is not None:
                amount = call("where", binder.mask(each.regions), amount, ZERO)
            if each.count is None:
                amount *= binder.coefficient(each.fraction, what, missing=0.0)
            elif not binder.inputs.is_per_path(count := binder.coefficient(each.count, what)):
                raise EpifemError(
                    f"The count of {what} must be one number. Use regions to say where it applies."
                )
        source, target = ends
        for moment in times_of(each):
            if binder.time(moment) < 0:
                warn(f"The intervention {name!r} at {moment} comes before the run starts, and is left out.")
            else:
                pulses.append(Pulse(name, binder.time(moment), source, target, amount, count))
    return tuple(pulses)
