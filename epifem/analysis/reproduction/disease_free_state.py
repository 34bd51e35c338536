"""The state that a population settles into when nobody is infected."""

import numpy as np

from epifem.analysis.reproduction.block_solver import Singular
from epifem.analysis.reproduction.linearization import Linearization, State
from epifem.errors import EpifemError

_LONGEST_STEP = 1e9  # times the typical rate; beyond it, rounding would move the conserved totals
_NONLINEAR_ERROR = 0.01
_MOST_STEPS = 600


def disease_free_state(linear: Linearization) -> State:
    """Linearly implicit steps from the start, which grow until they are Newton's.

    Unlike Newton's method alone they keep every conserved total, and so find the steady state that belongs
    to this start. Aggregation is left to the engine.
    """
    start = linear.rare.start()
    if not start:
        return start
    names = list(start)
    state = np.array(list(start.values()))
    change, turnover = _change(linear, start)
    if (np.abs(change) @ linear.weights <= 1e-13 * turnover).all() or _immaterial(linear, start):
        return start

    flows = linear.problem.flows
    rates = [
        np.abs(each).max() for each in linear.slopes(flows, names, names, _complete(linear, state)).values()
    ]
    rates += [
        np.median(each.diagonal() / (linear.weights * linear.residence)) for each in linear.stiffness.values()
    ]
    rate = max(rates, default=0.0) or 1.0
    step, largest = 1 / rate, state.max(axis=1)
    for _ in range(_MOST_STEPS):
        local = {
            pair: -each for pair, each in linear.slopes(flows, names, names, _complete(linear, state)).items()
        }
        local |= {
            (name, name): local.get((name, name), np.zeros(state.shape[1])) + 1 / step for name in names
        }
        try:
            system = linear.block_solver(names, local)
            move = system.solve(change)
            after = np.maximum(state + move, 0)
            later = _change(linear, dict(zip(names, after, strict=True)))[0]
            size = np.maximum(largest, after.max(axis=1))[:, None] + 1e-300
            error = np.abs(system.solve(later - move / step) / size).max()
        except Singular:
            step /= 4
            continue
        # A step longer than the e-folding time of a small, growing population turns it negative.
        negative = (state + move).min(axis=1) < -0.05 * after.max(axis=1) - 1e-12 * size[:, 0]
        if error > 2 * _NONLINEAR_ERROR or negative.any():
            step /= 4
            continue
        state, change, largest = after, later, size[:, 0]
        if state.max() > 1e20 * (max(each.max() for each in start.values()) or np.inf):
            break
        if step * rate >= _LONGEST_STEP and np.abs(move / size).max() < 1e-6:
            return dict(zip(names, state, strict=True))
        step = min(
            step * min(1000.0, (_NONLINEAR_ERROR / (error + 1e-30)) ** 0.5), _LONGEST_STEP / rate * 1.01
        )
    raise EpifemError(
        f"Without infection, {', '.join(names)} settle into no steady state, so there is none to linearise "
        "about. Balance the births with deaths, or leave both out."
    )


def _complete(linear: Linearization, state: np.ndarray) -> State:
    return linear.with_couplings(dict(zip(linear.rare.others, state, strict=True)))


def _change(linear: Linearization, state: State) -> tuple[np.ndarray, np.ndarray]:
    """The time derivative (compartments, nodes), and each compartment's gross traffic to judge it by."""
    names, weights, values = list(state), linear.weights, linear.with_couplings(state)
    change, turnover = np.zeros((len(names), len(weights))), np.zeros(len(names))
    for flow in linear.problem.flows:
        rate = np.where(linear.rare.inhabited, linear.mean(flow.rate, values), 0.0)
        for end, sign in ((flow.source, -1), (flow.target, 1)):
            if end in names:
                change[names.index(end)] += sign * rate
                turnover[names.index(end)] += np.abs(rate) @ weights
    for name in linear.stiffness.keys() & state.keys():
        relative = state[name] / linear.residence
        change[names.index(name)] -= linear.stiffness[name] @ relative / weights
        turnover[names.index(name)] += linear.stiffness[name].diagonal() @ relative
    return change, turnover


def _immaterial(linear: Linearization, start: State) -> bool:
    """Whether a rare infection fares the same wherever the rest may go, as under beta S I / N with S alone.

    That spares the search, and serves populations that grow or dwindle for ever.
    """
    if any(term.argument.names & start.keys() for term in linear.problem.terms.values()):
        return False
    rare, random = linear.rare, np.random.default_rng(0)
    scale = max(values.max() for values in start.values()) or 1.0
    other = {name: values * random.uniform(0.5, 2, len(values)) for name, values in start.items()}
    for _ in start:
        values = linear.with_couplings(other)
        filling = {f.target for f in linear.problem.flows if linear.mean(f.rate, values).any()}
        filling |= {name for name in start if name in linear.stiffness and other[name].any()}
        for name in (name for name in start if name in filling):
            other[name] = other[name] + scale * random.uniform(0.5, 2, len(other[name]))
    columns = [*rare.infected, *linear.symbols]
    one, two = (
        [linear.slopes([flow], rare.infected, columns, values) for flow in linear.problem.flows]
        for values in map(linear.with_couplings, (start, other))
    )
    return all(
        a.keys() == b.keys() and all(np.allclose(a[pair], b[pair], rtol=1e-12, atol=0) for pair in a)
        for a, b in zip(one, two, strict=True)
    )
