"""A given step that is longer than the model's fastest time scale."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from epifem.engine.coupling import coupled_values
from epifem.engine.noise.source import Gaussian
from epifem.engine.noise.switching import Chain
from epifem.engine.schemes.ito import directions
from epifem.engine.system import System
from epifem.errors import EpifemError
from epifem.expressions import Expr, derivative, evaluate, substitute, symbol
from epifem.simulation.pilot import Pilot
from epifem.simulation.step_error import difference
from epifem.simulation.step_size import PROMISE

if TYPE_CHECKING:
    from epifem.simulation.run import Run

_MOST_STEPS = 200


def long_step(run: Run) -> Iterator[str]:
    """Such a step is stable, and pilot runs show whether it is accurate. Counting takes its own substeps."""
    system, settings, dt = run.system, run.settings, run.grid.dt
    if run.choice is not None or system.demographic:
        return
    fastest = _RoughRun(system).fastest_rate(settings.t_end)
    if fastest * dt > 1:
        pilot = Pilot(system, settings, settings.save_interval or settings.t_end, dt)
        try:
            change = difference(pilot, pilot.pair(dt))
        except EpifemError:
            return  # the run itself says what is wrong
        if change > PROMISE / 2:
            yield (
                f"dt = {dt:g} is longer than the model's fastest time scale, {1 / fastest:.3g}, and "
                f"halving it changes a total by {change:.1%} of its peak. Lower dt, or leave it out."
            )


class _RoughRun:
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
        self.values |= inputs.random | inputs.switched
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
        """The times (visits, 1) and states (compartments, visits, places) that the rough run meets."""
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
            while solver.status == "running" and len(visits) < _MOST_STEPS and solver.step() is None:
                visits.append((solver.t, np.maximum(solver.y.reshape(-1, count).T, 0)))
        times = np.concatenate([np.linspace(0, t_end, 37), self.system.breaks[:200]])
        visits += [(time, each) for time in times for each in (state, visits[-1][1])]
        return np.array([[time] for time, _ in visits]), np.stack([state for _, state in visits], axis=1)

    def fastest_rate(self, t_end: float) -> float:
        """The largest eigenvalue of the flows' Jacobian, or rate per head, along the rough run."""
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
