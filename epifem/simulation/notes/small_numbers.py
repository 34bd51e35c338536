"""Where whole individuals matter: too few of them to a node, or a wave that regrows from less than one."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from epifem.model.roles import roles
from epifem.simulation.notes.onset import Onset, State, sample, start_of
from epifem.simulation.run import Run

if TYPE_CHECKING:
    from epifem.results.result import Result

_LOST = 0.1  # of an infective's transmission; less near the threshold, where less decides the outcome
# A population below this, or whose density is nowhere above that, is taken to be in shares or without unit.
_FEWEST_PEOPLE, _LEAST_DENSITY = 200, 2


def few_to_a_node(run: Run) -> Iterator[str]:
    """Counted individuals meet only at their node, so an infective wastes contacts when few are there.

    With a Poisson number of others, n on average, the infective is itself the share (1 - exp(-n)) / n of
    the N that divides a rate. And a pair that infects at the rate b, and parts or recovers at the rate k,
    repeats the share b / (b + k) of its contacts.
    """
    system, domain, model = run.system, run.problem.domain, run.problem.model
    has_range = any("conv" in text for text in map(str, (*model.flows.values(), *model.definitions.values())))
    if not (system.demographic and domain.dim and run.infected.any()) or has_range:
        return
    start = start_of(run)
    densities = np.array(list(start.values()))
    people = densities[run.people].sum(axis=0) * domain.weights
    # Strata are copies of the mesh, and those who live at one place meet.
    place = np.unique(domain.points, axis=0, return_inverse=True)[1].ravel()
    crowd = np.bincount(place, people)[place]
    seeds = densities[run.infected].sum(axis=0) * domain.weights
    for whom, weights in (("people live", people), ("the infection starts", seeds)):
        if not weights @ (crowd > 0):
            continue
        nodes = sample(weights * (crowd > 0))
        lost, number = _losses(run, nodes, {name: each[nodes] for name, each in start.items()}, crowd[nodes])
        if number > 1 and lost > np.clip((1 - 1 / number) / 4, _LOST / 4, _LOST):
            yield (
                f"Where {whom}, the mesh has about {np.median(crowd[nodes]):.2g} individuals to a node. "
                f"Counted individuals meet only at their node, so an infective loses about {lost:.0%} of its "
                f"transmission (a reproduction number of {number:.3g} acts as {number * (1 - lost):.3g}), "
                "and the outcome depends on the mesh. Use a coarser mesh, with 50 or more to a node, or "
                "give contact a range of its own with conv()."
            )
            return


def _losses(run: Run, nodes: np.ndarray, state: State, crowd: np.ndarray) -> tuple[float, float]:
    """The mean share of transmission lost at `nodes`, and their mean local reproduction number."""
    system, domain, onset = run.system, run.problem.domain, Onset(run, nodes, 0.0)
    infections = [flow for flow in system.flows if flow.name in roles(run.problem.model).infections]
    new = onset.slopes(state, infections)
    leaving = new - onset.slopes(state)
    ends = np.abs(np.einsum("nii->ni", leaving)).min(axis=1) + 1 / run.settings.t_end
    lifetimes = np.linalg.pinv(leaving + 1e-3 / run.settings.t_end * np.eye(len(onset.infected)))
    number = np.abs(np.linalg.eigvals(new @ lifetimes)).max(axis=1)

    rate = new.sum(axis=(1, 2))
    doubled = onset.slopes({name: 2 * each for name, each in state.items()}, infections).sum(axis=(1, 2))
    divided = np.clip(2 - np.divide(doubled, rate, out=np.ones(len(rate)), where=rate > 0), 0, 1)
    alone = divided * -np.expm1(-crowd) / crowd

    moving = system.diffusion.diffusivities if system.diffusion else {}
    speeds = {name: onset.at(entries[:1], {})[0] for name, entries in moving.items()}
    fastest = [
        np.max(
            [0 * crowd, *(each for name, each in speeds.items() if (name in onset.infected) == sick)], axis=0
        )
        for sick in (True, False)
    ]
    parting = ends + sum(fastest) * domain.stiffness.diagonal()[nodes] / domain.weights[nodes]
    pair = number * ends / (crowd + divided)
    return float(np.mean(1 - (1 - alone) * parting / (parting + pair))), float(number.mean())


def regrowth(run: Run, result: Result) -> Iterator[str]:
    """Densities never reach zero, so an infection that whole individuals would have lost can come back."""
    system = run.system
    if system.demographic or not run.infected.any():
        return
    infected = [name for name, sick in zip(system.compartments, run.infected, strict=True) if sick]
    shape = run.settings.paths, len(run.times), -1
    totals = np.array([result.totals.variables[name].values.reshape(shape).sum(axis=2) for name in infected])
    if not ((totals < 1) & (_highest_later(totals) >= 1)).any():
        return
    start = start_of(run)
    people = np.array(list(start.values()))[run.people].sum(axis=0)
    if people @ run.problem.domain.weights < _FEWEST_PEOPLE or people.max() <= _LEAST_DENSITY:
        return
    for strain in _strains(run, start, people):
        course = totals[strain].sum(axis=0)
        wave = np.maximum(10, 0.01 * course.max(axis=1, keepdims=True))
        gone = (
            (np.maximum.accumulate(course, axis=1) > 0.999)
            & (course < 0.999)
            & (_highest_later(course) > wave)
        )
        if not (paths := np.flatnonzero(gone.any(axis=1))).size:
            continue
        troughs = np.where(gone, course, np.inf).argmin(axis=1)
        path = paths[np.argsort(course[paths, troughs[paths]])[len(paths) // 2]]
        trough = troughs[path]
        back = trough + int(np.argmax(course[path, trough:] >= 1))
        if not course[path, trough] or _imports(run, result, strain, trough, back) >= 1:
            continue
        names = " + ".join(np.array(infected)[strain])
        where = f"In {len(paths):,} of {len(course):,} paths, " if len(course) > 1 else ""
        yield (
            f"{where}{names} falls to {course[path, trough]:.2g} of an individual at "
            f"t = {run.problem.origin + run.times[trough]:g}, and then regrows to "
            f"{course[path, trough:].max():,.0f}. "
            "With whole individuals, the chance that any infection is left by then is at most about "
            f"{course[path, trough]:.2g}. Count them with "
            "noise=Demographic(), or add the imported cases that would restart it, as an Arrival or a flow."
        )


def _highest_later(courses: np.ndarray) -> np.ndarray:
    return np.maximum.accumulate(courses[..., ::-1], axis=-1)[..., ::-1]


def _strains(run: Run, start: State, people: np.ndarray) -> list[np.ndarray]:
    """The groups of infected compartments that feed one another, as masks."""
    nodes = sample(people * run.problem.domain.weights)
    onset = Onset(run, nodes, np.linspace(0.0, run.settings.t_end, len(nodes)))
    slopes = np.abs(onset.slopes({name: each[nodes] + people[nodes] for name, each in start.items()}))
    linked = (slopes > 1e-5 * slopes.max()).any(axis=0) | np.eye(len(onset.infected), dtype=bool)
    return list(np.unique(np.linalg.matrix_power(linked | linked.T, len(linked)), axis=0))


def _imports(run: Run, result: Result, strain: np.ndarray, trough: int, back: int) -> float:
    """How many cases came in from outside between two frames."""
    system, (first, last) = run.system, run.times[[trough, back]]
    names = np.array(system.compartments)[run.infected][strain].tolist()
    brought = {each.name for each in system.pulses if each.target in names and each.source not in names}
    found = sum(
        float(result.totals[name][:, trough + 1 : back + 1].sum()) / run.settings.paths for name in brought
    )
    state = {name: result.mean.variables[name][trough].values.ravel() for name in system.compartments}
    weights = run.problem.domain.weights
    for time in np.linspace(first, last, 16):
        onset = Onset(run, np.arange(system.nodes), time)
        found += onset.change(onset.healthy(state))[strain].sum(axis=0) @ weights * (last - first) / 16
    return found
