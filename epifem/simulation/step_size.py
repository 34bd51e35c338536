"""The step and the saving interval, where the user gives none."""

import math
import warnings
from typing import Any

import numpy as np

from epifem.engine.coupling import coupled_values
from epifem.engine.inputs import Coefficient
from epifem.engine.noise.source import Gaussian
from epifem.engine.noise.switching import Chain
from epifem.engine.schemes.ito import directions
from epifem.engine.system import System
from epifem.errors import warn
from epifem.expressions import Expr, derivative, evaluate, substitute, symbol

_RATE_TIMES_STEP = 0.05  # the local step's error in a growth rate is then about 0.1%
_FEWEST_STEPS, _MOST_STEPS = 200, 500_000
_PILOT_STEPS = 200


def choose_save_every(t_end: float, dt: float | None) -> float:
    """A round interval that gives 30 to 75 frames, or the nearest whole number of given steps."""
    decade = 10.0 ** math.floor(math.log10(t_end / 30))
    round_interval = max(k * decade for k in (1, 2, 5) if k == 1 or k * decade <= t_end / 30)
    return round_interval if dt is None else dt * max(1, round(round_interval / dt))


def choose_dt(system: System, t_end: float, save_every: float) -> float:
    """The step of a run that gives none.

    `save_every` halved until the fastest rate is resolved. Halved steps follow the same Brownian paths.
    """
    fastest = max(_Pilot(system).fastest_rate(t_end), _pace_of_coefficients(system, t_end))
    fastest = max(fastest, _pace_of_aggregation(system))
    wanted = min(t_end / _FEWEST_STEPS, _RATE_TIMES_STEP / fastest if fastest else math.inf)
    if wanted < t_end / _MOST_STEPS:
        warn(
            f"The fastest rate, {fastest:.3g} per unit of time, calls for a step of {wanted:.3g}; "
            f"about {t_end / _MOST_STEPS:.3g} is used. Give dt yourself, and check the result by halving it."
        )
        wanted = t_end / _MOST_STEPS
    interval = min(save_every, t_end)
    return interval / 2 ** max(0, math.ceil(math.log2(interval / wanted) - 1e-9))


def note_long_step(system: System, t_end: float, dt: float) -> None:
    """Warn of a given step that is stable but inaccurate. Counting processes take their own substeps."""
    fastest = 0.0 if system.demographic else _Pilot(system).fastest_rate(t_end)
    if fastest * dt > 1:
        warn(
            f"dt = {dt:g} is longer than the model's fastest time scale, {1 / fastest:.3g}, so results may "
            "be far off. Lower dt or leave it out, and check a result by halving it."
        )


def _pace_of_aggregation(system: System) -> float:
    """The rate that aggregation adds to those which set the step.

    Aggregation takes its own substeps, so the step need only resolve its interplay with other terms.
    """
    if not system.aggregation or not (system.diffusion or system.flows):
        return 0.0
    start = [system.inputs.at_start(expr, system.nodes)[:, None] for expr in system.initial]
    return system.aggregation.compression_rate(np.array(start)) / 4


def _pace_of_coefficients(system: System, t_end: float) -> float:
    """A rate that stands for how quickly the coefficients swing: about twenty steps to a period, and
    four to a brief peak or dip."""
    exprs = [flow.rate for flow in system.flows]
    if system.diffusion:
        exprs += [entry for entries in system.diffusion.diffusivities.values() for entry in entries]
    times = np.linspace(0, t_end, 10_007)
    values = system.inputs.at(times)
    # Steps land on the breaks, so a change there needs no short step.
    before, upto = (np.searchsorted(system.breaks, times, side) for side in ("left", "right"))
    unbroken = upto[1:] == before[:-1]
    swings = [0.0]
    for part in {part for expr in exprs for part in Coefficient(expr, system.inputs).numbers}:
        course = np.ravel(evaluate(part, values))
        if np.isfinite(course).all() and np.ptp(course):
            changes = np.abs(np.diff(course)) / np.ptp(course)
            height = (course.mean() - course.min()) / np.ptp(course)
            swings += [changes.sum(), 0.2 * changes[unbroken].sum() / max(min(height, 1 - height), 1e-4)]
    switching = [source.events_per_time / 4 for source in system.noise if isinstance(source, Chain)]
    return max([0.5 * max(swings) / t_end, *switching])


class _Pilot:
    """The flows alone, solved roughly at the most extreme places, to see the states a run will meet."""

    def __init__(self, system: System) -> None:
        self.system, inputs = system, system.inputs
        self.rates = [flow.rate for flow in system.flows]
        nodal = dict(inputs.nodal)
        nodal |= self.make_couplings_local()
        start = [inputs.at_start(expr, system.nodes) for expr in system.initial]
        paths = _extremes([*inputs.swept.values()])
        chains = [source for source in system.noise if isinstance(source, Chain)]
        regimes = range(max([1, *(len(chain.cumulative) for chain in chains)]))
        node, path, regime = map(np.ravel, np.meshgrid(_extremes([*start, *nodal.values()]), paths, regimes))
        self.values = {name: values[node] for name, values in nodal.items()} | inputs.constants
        self.values |= {name: values[path] for name, values in inputs.swept.items()}
        self.values |= {chain.symbol: regime % len(chain.cumulative) for chain in chains}
        self.start = np.array([values[node] for values in start])
        self.changes = directions(
            system, {f.name: rate for f, rate in zip(system.flows, self.rates, strict=True)}
        )

    def make_couplings_local(self) -> dict[str, np.ndarray]:
        """Put its value for an argument of 1, times the argument, in place of each coupling."""
        for coupling in reversed(self.system.couplings):
            pairs = zip(coupling.symbols, coupling.argument_of, strict=True)
            local = {name: symbol(name) * coupling.arguments[k] for name, k in pairs}
            self.rates = [substitute(rate, local) for rate in self.rates]
        return coupled_values(self.system.couplings, self.system.nodes, lambda argument, known: 1.0)

    def at(self, exprs: list[Expr], time: Any, state: np.ndarray) -> np.ndarray:
        values = self.values | {
            name: clock(np.asarray(time)) for name, clock in self.system.inputs.time_functions.items()
        }
        values |= {"t": time, **dict(zip(self.system.compartments, state, strict=True))}
        found = np.array([np.broadcast_to(evaluate(expr, values), state.shape[1:]) for expr in exprs])
        return np.where(np.isfinite(found), found, 0)  # the run itself reports what is wrong with a rate

    def visit(self, t_end: float) -> tuple[np.ndarray, np.ndarray]:
        """The times (visits, 1) and states (compartments, visits, places) that the pilot run meets."""
        from scipy.integrate import LSODA

        count, changes = len(self.start), list(self.changes.values())
        # Infection will reach every place, so every compartment gets a trace.
        state = self.start + 1e-6 * self.start.sum(axis=0)

        def slope(time: float, flat: np.ndarray) -> np.ndarray:
            return self.at(changes, time, np.maximum(flat.reshape(-1, count).T, 0)).T.ravel()

        accuracy = np.repeat(1e-8 * state.sum(axis=0) + 1e-8 * (not state.any()) + 1e-100, count)
        solver = LSODA(
            slope, 0, state.T.ravel(), t_end, rtol=1e-2, atol=accuracy, lband=count - 1, uband=count - 1
        )
        visits = [(0.0, state)]
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            while solver.status == "running" and len(visits) < _PILOT_STEPS and solver.step() is None:
                visits.append((solver.t, np.maximum(solver.y.reshape(-1, count).T, 0)))
        times = np.concatenate([np.linspace(0, t_end, 37), self.system.breaks[:200]])
        visits += [(time, each) for time in times for each in (state, visits[-1][1])]
        return np.array([[time] for time, _ in visits]), np.stack([state for _, state in visits], axis=1)

    def fastest_rate(self, t_end: float) -> float:
        """The largest eigenvalue of the flows' Jacobian, or rate per head, along the pilot run."""
        system, names = self.system, self.system.compartments
        if not system.flows:
            return 0.0
        times, states = self.visit(t_end)
        slopes = [derivative(change, name) for change in self.changes.values() for name in names]
        jacobians = np.moveaxis(self.at(slopes, times, states), 0, -1).reshape(-1, len(names), len(names))
        ends = zip(system.flows, self.rates, strict=True)
        per_head = [derivative(rate, end) for flow, rate in ends for end in (flow.source, flow.target) if end]
        # Proportional noise is exact, but large increments within a step blur its order with the flows.
        terms = [term for source in system.noise for term in source.terms if isinstance(term, Gaussian)]
        per_head += [
            sigma * sigma * term.variance / 8
            for term in terms
            for target, sigma in term.sigmas.items()
            if target in names and system.inputs.is_state_free(sigma)
        ]
        return float(
            max(np.abs(np.linalg.eigvals(jacobians)).max(), np.abs(self.at(per_head, times, states)).max())
        )


def _extremes(arrays: list[np.ndarray]) -> np.ndarray:
    """The positions at which the first few arrays are least and greatest."""
    return np.unique([0, *(find(values) for values in arrays[:24] for find in (np.argmin, np.argmax))])
