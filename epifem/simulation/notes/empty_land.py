"""People who are meant to move, but start or arrive where the residence map is zero."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from epifem.simulation.run import Run

_NOTABLE = 0.25  # share; less is the rim of a spot that overlaps the edge of a town


def stranded(run: Run) -> Iterator[str]:
    problem = run.problem
    if problem.residence is None or problem.residence.all():
        return
    names, weights = problem.model.compartments, problem.domain.weights
    moving = {*problem.diffusivities, *(names[index] for index, _ in problem.aggregation)}
    given = {f"the initial {name}": (name, expr) for name, expr in zip(names, problem.initial, strict=True)}
    given |= {
        f"the arrival {p.name!r}": (p.target, p.amount) for p in problem.pulses if p.target and not p.source
    }
    for what, (name, expr) in given.items():
        if name in moving and problem.inputs.is_state_free(expr):
            people = problem.inputs.at_start(expr, len(weights)) * weights
            if (left := people[problem.residence == 0].sum()) > _NOTABLE * people.sum():
                yield (
                    f"{left / people.sum():.0%} of {what} is on empty land, where the residence map is zero, "
                    'and stays there. Put it where people live, or add a rural density: "population + 1".'
                )
