"""What the steps in time could not do."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING

from epifem.expressions import ZERO, derivative
from epifem.expressions.tree import COMPARISONS, parts
from epifem.simulation.binding.switches import MOST_TIMES, MOST_TIMES_BY_NODE, switching_parts
from epifem.simulation.step_size import PROMISE

if TYPE_CHECKING:
    from epifem.results.result import Result
    from epifem.simulation.run import Run


def missed_switches(run: Run) -> Iterator[str]:
    problem = run.problem
    if problem.switches.too_many and run.choice is None:
        yield (
            f"A formula switches at more times than steps can land on ({MOST_TIMES:,}, or "
            f"{MOST_TIMES_BY_NODE:,} if they differ by place), so each switch may be off by "
            f"{run.grid.dt / 2:g}. Leave out dt to have the error measured, or round the times with floor()."
        )
    tests = (part for part in switching_parts(problem.expressions(), problem.inputs) if part.op == "==")
    if any(derivative(test.args[0] - test.args[1], "t") != ZERO for test in tests):
        yield (
            "A formula tests the time with ==, which holds for an instant only and so moves nobody. Give it "
            "a length, as in t % 30 < 1 or floor(t) == 100, or use a Transfer."
        )


def limit_on_a_total(run: Run) -> Iterator[str]:
    """A comparison of a nonlocal term is judged once a step, which only pilot runs measure."""
    for flow in run.problem.flows if run.choice is None else ():
        if any(part.op in COMPARISONS and part.names & run.problem.terms.keys() for part in parts(flow.rate)):
            yield (
                f"The flow {flow.name!r} switches on a nonlocal term, which is judged once a step, so it "
                f"can pass that limit by what it moves in dt = {run.grid.dt:g}. Leave out dt, or let the "
                f"rate fall gradually, as in clip((500 - total(H)) / 5, 0, 1)."
            )


def unsettled_step(run: Run, result: Result | None = None) -> Iterator[str]:
    choice = run.choice
    if choice is None or (choice.mean_error <= PROMISE and choice.error <= 10 * PROMISE):
        return
    if math.isinf(choice.error):
        yield (
            f"The error of the step could not be measured, as the pilot runs failed; dt = {choice.dt:g} is "
            "used. Check the result by halving it."
        )
    else:
        yield (
            f"At dt = {choice.dt:g}, the shortest step tried, a total is still off by about "
            f"{choice.error:.1%} of its peak. The model may be chaotic, or have very fast rates. Shorten "
            "t_end, or give a smaller dt and check the result by halving it."
        )
