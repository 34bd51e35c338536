"""The state that a population settles into when nobody is infected."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.sparse.linalg import LinearOperator, gmres

from epifem.analysis.reproduction.block_solver import Singular, Solve
from epifem.analysis.reproduction.linearization import Linearization, State
from epifem.errors import EpifemError
from epifem.expressions import ZERO, Expr, call, substitute, symbol
from epifem.expressions.flows import Flow
from epifem.expressions.tree import COMPARISONS, parts, rewrite
from epifem.simulation.rehearsal import long_work_begins

_LONGEST_STEP = 1e9  # times the typical rate; beyond it, rounding would move the conserved totals
_NONLINEAR_ERROR = 0.01
_OVERSHOOT = 1e-5  # of a compartment: how far a step may carry it past a limit
_RAMP = 1e-4  # of what is compared
_FEWEST_STEPS, _MOST_STEPS = 16, 600


def disease_free_state(linear: Linearization) -> State:
    """The steady state that belongs to this start. Aggregation is left to the engine."""
    return state_after(linear, np.inf)


def state_after(linear: Linearization, time: float) -> State:
    """Linearly implicit steps from the start. With no end in time, they grow until they are Newton's.

    Unlike Newton's method alone they keep every conserved total.
    """
    long_work_begins()
    start = linear.rare.start()
    if not start:
        return start
    names = list(start)
    state = np.array(list(start.values()))
    change, turnover = _change(linear, linear.problem.flows, linear.with_couplings(start))
    if (np.abs(change) @ linear.weights <= 1e-13 * turnover).all() or _immaterial(linear, start):
        return start

    flows = [replace(f, rate=_with_ramps(linear.rare.without(f.rate), names)) for f in linear.problem.flows]
    kinks = [p for p in parts(*(f.rate for f in flows)) if p.op in ("min", "max") and p.names & start.keys()]
    given = {f"start.{name}": values for name, values in start.items()}

    def complete(state: np.ndarray) -> State:
        return {**given, **linear.with_couplings(dict(zip(names, state, strict=True)))}

    def sides(values: State) -> np.ndarray:
        return np.array([linear.mean(call("<", *kink.args), values) for kink in kinks], ndmin=2)

    values = complete(state)
    change = _change(linear, flows, values)[0]
    rates = [np.abs(each).max() for each in linear.slopes(flows, names, names, values).values()]
    rates += [
        np.median(each.diagonal() / (linear.weights * linear.residence)) for each in linear.stiffness.values()
    ]
    rate = max(rates, default=0.0) or np.abs(change).max() / (state.max() or np.inf) or 1.0
    step, largest, left = 1 / rate, state.max(axis=1), time
    for _ in range(_MOST_STEPS * (5 if kinks else 1)):
        step = min(step, time / _FEWEST_STEPS, left)
        local = {pair: -each for pair, each in linear.slopes(flows, names, names, values).items()}
        local |= {
            (name, name): local.get((name, name), np.zeros(state.shape[1])) + 1 / step for name in names
        }
        try:
            solve = _with_couplings(linear, flows, values, linear.block_solver(names, local).solve)
            move = solve(change)
            after = np.maximum(state + move, 0)
            reached = complete(after)
            later = _change(linear, flows, reached)[0]
            size = np.maximum(largest, after.max(axis=1))[:, None] + 1e-300
            errors = np.abs(solve(later - move / step) / size).max(axis=0)
        except Singular:
            step /= 4
            continue
        error = errors.max()
        if kinks:  # what passes a limit may never come back, so such a step must be far more exact
            crossed = (sides(values) != sides(reached)).any(axis=0)
            overshoot = np.average(errors * crossed, weights=linear.weights)
            error = max(error, overshoot * _NONLINEAR_ERROR / _OVERSHOOT)
        # A step longer than the e-folding time of a small, growing population turns it negative.
        negative = (state + move).min(axis=1) < -0.05 * after.max(axis=1) - 1e-12 * size[:, 0]
        if error > 2 * _NONLINEAR_ERROR or negative.any():
            step /= 4
            continue
        state, values, change, largest, left = after, reached, later, size[:, 0], left - step
        if left <= 0 or (step * rate >= _LONGEST_STEP and np.abs(move / size).max() < 1e-6):
            return dict(zip(names, state, strict=True))
        if state.max() > 1e20 * (max(each.max() for each in start.values()) or np.inf):
            break
        step = min(
            step * min(1000.0, (_NONLINEAR_ERROR / (error + 1e-30)) ** 0.5), _LONGEST_STEP / rate * 1.01
        )
    if np.isfinite(time):
        return dict(zip(names, state, strict=True))
    raise EpifemError(
        f"Without infection, {', '.join(names)} settle into no steady state, so there is none to linearise "
        "about. Balance the births with deaths, or leave both out."
    )


def _with_couplings(linear: Linearization, flows: Sequence[Flow], values: State, solve: Solve) -> Solve:
    """`solve`, with the slopes through the nonlocal terms too. Without them a step would not keep totals."""
    names = linear.rare.others
    remote = linear.slopes(
        flows, names, [name for name in linear.symbols if name not in linear.rare.absent], values
    )
    if not remote:
        return solve
    felt, shape = linear.felt(values, names), (len(names), len(linear.weights))

    def apply(flat: np.ndarray) -> np.ndarray:
        terms, gained = felt(dict(zip(names, flat.reshape(shape), strict=True))), np.zeros(shape)
        for (row, column), slope in remote.items():
            gained[names.index(row)] += slope * terms[column]
        return flat - solve(gained).ravel()

    def whole(right: np.ndarray) -> np.ndarray:
        operator = LinearOperator((right.size,) * 2, apply, dtype=float)
        return gmres(operator, solve(right).ravel(), rtol=1e-10, restart=60, maxiter=3)[0].reshape(shape)

    return whole


def _with_ramps(rate: Expr, names: Sequence[str]) -> Expr:
    """The rate with a steep ramp for each switch on the state, so that it can come to rest on a limit."""
    at_start = {name: symbol(f"start.{name}") for name in names}

    def ramp(low: Expr, high: Expr) -> Expr:
        size = call("abs", low) + call("abs", high)
        rise = (high - low) / (_RAMP * (size + substitute(size, at_start)))
        return call("min", call("max", rise, 0), 1)

    def truth(part: Expr) -> Expr | None:
        """A condition as a number from 0 to 1, or None if `part` is no condition."""
        if part.op in COMPARISONS and part.names.isdisjoint(names):
            return part
        if part.op in ("<", "<="):
            return ramp(*part.args) if part.op == "<" else 1 - ramp(*part.args[::-1])
        if part.op in ("!=", "==") and part.args[1] == ZERO and (inner := truth(part.args[0])):
            return inner if part.op == "!=" else 1 - inner
        if part.op in ("min", "max", "*") and all(inners := [truth(each) for each in part.args]):
            return call(part.op, *filter(None, inners))
        return None

    def rule(part: Expr) -> Expr | None:
        if part.op == "where" and part.args[0].names & at_start.keys() and (test := truth(part.args[0])):
            yes, no = (rewrite(each, rule) for each in part.args[1:])
            return call("where", test, test * yes, 0) + call("where", 1 - test, (1 - test) * no, 0)
        return truth(part)

    return rewrite(rate, rule)


def _change(linear: Linearization, flows: Sequence[Flow], values: State) -> tuple[np.ndarray, np.ndarray]:
    """The time derivative (compartments, nodes), and each compartment's gross traffic to judge it by."""
    names, weights = linear.rare.others, linear.weights
    change, turnover = np.zeros((len(names), len(weights))), np.zeros(len(names))
    for flow in flows:
        rate = np.where(linear.rare.inhabited, linear.mean(flow.rate, values), 0.0)
        for end, sign in ((flow.source, -1), (flow.target, 1)):
            if end in names:
                change[names.index(end)] += sign * rate
                turnover[names.index(end)] += np.abs(rate) @ weights
    for name in linear.stiffness.keys() & names:
        relative = values[name] / linear.residence
        change[names.index(name)] -= linear.stiffness[name] @ relative / weights
        if name in linear.arrivals:
            change[names.index(name)] += linear.arrivals[name](relative) / weights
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
