"""The step and the saving interval, where the user gives none."""

import math
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from epifem.engine.inputs import Coefficient
from epifem.engine.system import System
from epifem.engine.time_grid import make_time_grid
from epifem.errors import EpifemError
from epifem.expressions import evaluate
from epifem.simulation.pilot import Pilot, Record, spread_paths
from epifem.simulation.settings import Settings
from epifem.simulation.step_error import StepError, step_errors

PROMISE = 0.01  # of each total's peak
_AIM = PROMISE / 2  # the error is only an estimate
_FEWEST_STEPS = 200  # peaks and arrivals are timed to a step
_MOST_STEPS, _MOST_NOISY_STEPS, _MOST_NODE_STEPS = 1 << 18, 1 << 15, 3e8  # in one pilot run
PATHWISE_STEPS = 4096
_UNMEASURED_STEPS = 2000
_MOST_FAILURES = 8
_FINE_STEPS = 1 << 16


@dataclass(frozen=True)
class Choice:
    """A step, its estimated errors as shares of a peak (infinite if unknown), and the steps spent on it."""

    dt: float
    error: float  # of one path
    mean_error: float
    pilot_steps: int


def choose_save_every(t_end: float, dt: float | None) -> float:
    """A round interval that gives 30 to 75 frames, or the nearest whole number of given steps."""
    decade = 10.0 ** math.floor(math.log10(t_end / 30))
    round_interval = max(k * decade for k in (1, 2, 5) if k == 1 or k * decade <= t_end / 30)
    return round_interval if dt is None else dt * max(1, round(round_interval / dt))


def choose_step(
    system: System,
    settings: Settings,
    save_every: float,
    *,
    aim: float = _AIM,
    pathwise: int = PATHWISE_STEPS,
    infected: Collection[str] = (),
) -> Choice:
    """`save_every`, halved until pilot runs put every total within `aim` of its converged peak.

    Halved steps follow the same Brownian paths. Single noisy paths may part for good while their statistics
    are right, so beyond `pathwise` steps they may be ten times as far off as their mean. Under counting,
    the steps must also see the peak of the `infected`.
    """
    t_end = settings.t_end

    def within(error: StepError, dt: float) -> bool:
        steps = t_end / dt
        allowed = aim * (10 if steps >= pathwise else 1)
        return steps >= _FEWEST_STEPS - 1e-6 and error.mean <= aim and error.paths <= allowed

    dt = _resolving(system, t_end, save_every, _halved(min(save_every, t_end), 2 * t_end / _FEWEST_STEPS))
    unmeasured = _halved(dt, t_end / _UNMEASURED_STEPS)
    pilot = Pilot(system, settings, save_every, dt)
    most = min(_MOST_NOISY_STEPS if system.noise else _MOST_STEPS, max(4096, _MOST_NODE_STEPS / system.nodes))
    earlier, failures = None, 0
    while True:
        last = 4 * t_end / dt > most
        try:
            pair = pilot.pair(dt)
        except EpifemError:
            # Too long a step can overshoot into a bad rate. A fault of the model is the run's to report.
            failures += 1
            if last or failures == _MOST_FAILURES or pilot.steps > 4 * _UNMEASURED_STEPS * failures:
                return Choice(unmeasured, math.inf, math.inf, pilot.steps)
            dt, earlier = dt / 2, None
            continue
        errors = step_errors(pilot, pair, earlier)
        for halvings, error in enumerate(errors):
            if within(error, dt / 2**halvings) or (last and error is errors[-1]):
                step = dt / 2**halvings
                while (
                    t_end / step < min(most, _MOST_NOISY_STEPS) / 2
                    and system.demographic
                    and _unseen_peak(system, pair[1], infected, step) > aim
                ):
                    step /= 2
                return Choice(step, *error, pilot.steps)
        dt, earlier = dt / 2, pair


def _unseen_peak(system: System, record: Record, infected: Collection[str], dt: float) -> float:
    """The share by which a counted peak is too low when it is read at the ends of steps.

    A walk that takes n unit steps between looks rises unseen by 0.58 sqrt(n) (Siegmund's correction), and by
    less than n / 4 when n is small. `record` is of the equations, and gives the events near the peak.
    """
    totals, count = record.sums[..., -1].mean(axis=1), len(system.compartments)
    ill = totals[:, :count] @ np.isin(system.compartments, list(infected))
    crossing = [(flow.source in infected) != (flow.target in infected) for flow in system.flows]
    events = np.gradient(totals[:, count : count + len(crossing)] @ np.array(crossing, float), record.times)
    between = max(float(events[ill.argmax()]), 0.0) * dt
    return min(0.58 * math.sqrt(between), between / 4) / max(float(ill.max()), 1.0)


def _halved(dt: float, most: float) -> float:
    return dt / 2 ** max(0, math.ceil(math.log2(dt / most) - 1e-9))


def _resolving(system: System, t_end: float, save_every: float, dt: float) -> float:
    """`dt`, halved until the middles of the steps see what each coefficient does in time.

    Pilot runs that both step over a brief peak, or keep time with a fast swing, would agree.
    """
    inputs = system.inputs
    exprs = [flow.rate for flow in system.flows]
    exprs += [argument for coupling in system.couplings for argument in coupling.arguments]
    if system.diffusion:
        exprs += [entry for entries in system.diffusion.diffusivities.values() for entry in entries]
    clocks = {"t", *inputs.time_functions}
    timed = {part for expr in exprs for part in Coefficient(expr, inputs).numbers if part.names & clocks}
    if not timed:
        return dt

    def courses(step: float) -> tuple[np.ndarray, np.ndarray]:
        """The edges of the steps, and the coefficients at their middles as (steps, coefficients)."""
        grid = make_time_grid(t_end, step, save_every, system.breaks)
        values = inputs.at((grid.edges[:-1] + grid.lengths / 2)[:, None], spread_paths(system, 4))
        found = np.hstack([evaluate(part, values) for part in timed])
        return grid.edges, np.where(np.isfinite(found), found, 0)

    def integral(edges: np.ndarray, values: np.ndarray) -> np.ndarray:
        return np.cumsum(np.diff(edges)[:, None] * values, axis=0)

    finest = _halved(dt, t_end / _FINE_STEPS)
    fine_edges, fine = courses(finest)
    exact, size = integral(fine_edges, fine), np.diff(fine_edges) @ np.abs(fine)
    slack = np.ptp(fine, axis=0) / 4 + 1e-9 * np.abs(fine).max(axis=0)
    while dt > finest:
        edges, seen = courses(dt)
        bounds = np.searchsorted(fine_edges, edges - 1e-3 * finest)
        starts = np.minimum(bounds[:-1], len(fine) - 1)
        padded = np.pad(seen, ((1, 1), (0, 0)), "edge")
        around = np.stack([padded[:-2], seen, padded[2:]])
        above = np.maximum.reduceat(fine, starts) - around.max(axis=0)
        below = around.min(axis=0) - np.minimum.reduceat(fine, starts)
        drift = np.abs(integral(edges, seen) - exact[bounds[1:] - 1])
        if (np.maximum(above, below) <= slack).all() and (drift <= _AIM * size).all():
            break
        dt /= 2
    return dt
