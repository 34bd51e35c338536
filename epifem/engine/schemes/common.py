"""Pieces that every scheme uses."""

import numpy as np

from epifem.engine.compiler.program import Program
from epifem.engine.coupling import argument_rows
from epifem.engine.stages import Couple, Local, Stage
from epifem.engine.system import System, amount_row
from epifem.expressions import Expr, call, substitute, symbol, total

State = dict[str, Expr]


def current_state(system: System) -> State:
    return {name: symbol(name) for name in system.compartments}


def rates_at(program: Program, system: System, state: State, *, check_sign: Expr | None) -> dict[str, Expr]:
    """Each flow's rate, checked to be finite and, where `check_sign` holds, not negative."""
    rates = {}
    for flow in system.flows:
        rate = rates[flow.name] = program.let(flow.name, substitute(flow.rate, state))
        floor = None
        if check_sign is not None:
            # A rate such as r S (1 - S / K) may be negative by rounding alone.
            people = total(state[name] for name in (flow.source, flow.target) if name is not None)
            floor = call("where", check_sign, -16 * float(np.finfo(program.dtype).eps) * people, -np.inf)
        program.require(
            rate,
            floor,
            f"The rate of the flow {flow.name!r}",
            "A rate must be finite, and zero or more: check its formula and parameters, and write a "
            "flow that can reverse as two flows.",
        )
    return rates


def finish(program: Program, state: State, amounts: dict[str, Expr]) -> Local:
    """Store the new state, and add to the amounts."""
    state = {name: program.let(f"{name}_new", value) for name, value in state.items()}
    program.require(
        total(state.values()),
        None,
        "The state",
        "The model grows without bound, or its noise is not finite there: check both, or lower dt.",
    )
    program.stores |= state
    program.stores |= {amount_row(name): symbol(amount_row(name)) + value for name, value in amounts.items()}
    return Local(program)


def coupling_stages(program: Program, system: System, state: State) -> list[Stage]:
    """The stages that set the couplings' symbols to their values at `state`, which `program` works out."""
    stages: list[Stage] = []
    for coupling in system.couplings:
        for row, argument in zip(argument_rows(coupling), coupling.arguments, strict=True):
            value = program.stores[row] = program.let("argument", substitute(argument, state))
            program.require(value, None, "What conv() is applied to", "Check its formula.")
        stages += [Local(program), Couple(coupling)]
    return stages
