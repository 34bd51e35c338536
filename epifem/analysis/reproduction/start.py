"""Whether the steady state that an analysis is taken at speaks for the start that was given.

It does if the uninfected get there before an outbreak could take off, however far away they start.
"""

from collections.abc import Callable, Sequence

import numpy as np

from epifem.analysis.reproduction.disease_free_state import state_after
from epifem.analysis.reproduction.linearization import Linearization, State
from epifem.analysis.reproduction.next_generation import NextGeneration
from epifem.errors import EpifemError, warn

_FAR = 0.1
_E_FOLDINGS = 5  # of a rare infection, or stays in its longest stage if it grows more slowly than that


def r0_at_start(
    value: float, settled: NextGeneration, infections: Sequence[str], advance: Callable[[float], State]
) -> float:
    """The reproduction number at the start, with a warning if `value` is no guide to an outbreak from there.

    `advance` gives the uninfected after a time.
    """
    linear = settled.linear
    start = NextGeneration(linear, linear.rare.start(), infections)
    # Where infection reaches other places or strata, the spread of people matters beside the local R0.
    compared = [(start.local(), settled.local())]
    compared += [(start.people, settled.people)] if start.remote else []
    if all(np.allclose(*pair, rtol=1e-6, atol=0) for pair in compared):
        return value
    first, last = _radius(start), _radius(settled)
    if _far(first, last, 1.0):
        time = _take_off(start)
        if _far(_radius(NextGeneration(linear, advance(time), infections)), last, 1.0):
            warn(
                f"R0 is {value:.3g}, but the reproduction number at the start is {first:.3g}. R0 "
                + _explanation(linear, settled.state, time)
                + " For an outbreak from this start, read `at_start`."
            )
    return first


def check_growth_at_start(linear: Linearization, state: State) -> None:
    """Warn if a rare infection fares otherwise at the start than it will at the steady `state`."""
    rare = linear.rare
    gains = [
        flow.name
        for flow in linear.problem.flows
        if flow.source not in rare.infected or not flow.rate.names.isdisjoint(linear.symbols)
    ]

    def fastest(state: State) -> tuple[float, float]:
        return NextGeneration(linear, state, gains).fastest_growth()

    (first, _), (last, slowest) = fastest(linear.rare.start()), fastest(state)
    if _far(first, last, slowest):
        time = _E_FOLDINGS / (max(first, slowest) or abs(last))
        if _far(fastest(state_after(linear, time))[0], last, slowest):
            warn(
                f"Without noise or movement, a rare infection grows at up to {first:.3g} at the start, and "
                f"at up to {last:.3g} in the end. The growth rate " + _explanation(linear, state, time)
            )


def _radius(generation: NextGeneration) -> float:
    try:
        return generation.leading(generation.local())[0]
    except EpifemError:  # a start that has no such number is no reason to withhold R0
        return float(generation.local().max())


def _far(one: float, other: float, scale: float) -> bool:
    return bool(np.isinf(one) or abs(one - other) > _FAR * max(abs(one), abs(other), scale))


def _take_off(start: NextGeneration) -> float:
    return _E_FOLDINGS / (max(start.fastest_growth()) or 1.0)


def _explanation(linear: Linearization, state: State, time: float) -> str:
    start, weights = linear.rare.start(), linear.weights
    susceptible = [name for name in linear.rare.roles.susceptible if name in start] or list(start)
    name = max(susceptible, key=lambda name: np.abs(state[name] - start[name]) @ weights)
    before, after = start[name] @ weights, state[name] @ weights
    if np.abs(state[name] - start[name]) @ weights > 2 * abs(after - before):
        change = f"the densest {name} goes from {start[name].max():.3g} to {state[name].max():.3g}"
        remedy = 'keep people where they live with residence="population"'
    else:
        change = f"{name} goes from {before:.3g} to {after * (after > 1e-9 * before):.3g} in all"
        remedy = "leave out the slow flows, such as vaccination, waning or births"
    return (
        f"is that of the steady state which the uninfected reach in the end, and are still far from at "
        f"t = {time:.3g}: {change}. To make the two agree, start nearer to it or {remedy}."
    )
