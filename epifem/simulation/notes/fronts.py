"""A front that is steeper than the mesh can hold, and so runs too fast.

A front's leading edge falls as exp(-k x), and its speed is the least of s(J + k^2 D) / k, where J is the
Jacobian of the infected and s the leading eigenvalue. A mesh puts its own value in place of k^2, which is
larger. Both speeds are worked out at a sample of the nodes that the infection reached.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from epifem.model.roles import roles
from epifem.simulation.notes.onset import Onset, sample
from epifem.simulation.run import Run

if TYPE_CHECKING:
    from epifem.domain.domain import Domain
    from epifem.results.result import Result

_TOO_FAST, _GOOD = 0.1, 0.02
# Where infection arrived this many times faster than a front could, something else brought it.
_OUTRUN = 2.5


def unresolved_front(run: Run, result: Result) -> Iterator[str]:
    system, domain = run.system, run.problem.domain
    if system.diffusion is None or not run.infected.any():
        return
    arrival = np.resize(_arrivals(run, result), system.nodes)
    if not (arrival > 0).any():
        return
    nodes = sample(domain.weights * (arrival > 0))
    onset = Onset(run, nodes, arrival[nodes])
    before = np.searchsorted(run.times, arrival[nodes]) - 1
    slopes = onset.slopes({name: _gather(result, name, before, nodes) for name in system.compartments})
    diffusivities = np.transpose([_diffusivity(onset, name) for name in onset.infected])
    growth = _leading(slopes)
    if not (moving := (growth > 0) & diffusivities.any(axis=1)).any():
        return
    speed = _Speed(slopes[moving], diffusivities[moving], domain.cells.shape[1] - 1)
    edge, slowness = np.transpose([_surroundings(domain, node, arrival) for node in nodes[moving]])
    true, meshed = speed(0 * edge), speed(edge)
    front = slowness * meshed > 1 / _OUTRUN
    if system.demographic:  # whole individuals hold a front back, and may undo the mesh's effect
        front &= slowness * true < 1
    if front.sum() < len(nodes) / 4:
        return

    def excess(halvings: int) -> float:
        return float(np.mean(speed(edge / 2**halvings)[front] / true[front])) - 1

    if excess(0) > _TOO_FAST:
        needed = next((halvings for halvings in range(1, 30) if excess(halvings) < _GOOD), 30)
        unit, typical = " km" * domain.geographic, np.mean(edge[front])
        yield (
            f"The mesh is too coarse for the epidemic's front, which runs about {excess(0):.0%} too fast: "
            f"infection falls by a factor of e within {np.median(speed.width[front]):.2g}{unit}, and the "
            f"edges are {typical:.2g}{unit} long. Edges of {typical / 2**needed:.2g}{unit} would bring that "
            f"under {_GOOD:.0%}: each domain.refined() halves them. "
            "verify measures the error of each result."
        )


class _Speed:
    """The front's speed at each node of the sample, as a function of the edge length there."""

    def __init__(self, slopes: np.ndarray, diffusivities: np.ndarray, rank: int) -> None:
        self.squares = np.outer(_leading(slopes) / diffusivities.max(axis=1), np.logspace(-2, 2.5, 64))
        spreading = self.squares[..., None, None] * (diffusivities[:, None] * np.eye(len(slopes[0])))[:, None]
        self.growth = _leading(slopes[:, None] + spreading)
        best = np.argmin(self.growth / np.sqrt(self.squares), axis=1)
        self.width = self.squares[np.arange(len(best)), best] ** -0.5
        # Edges of length h in all directions turn k^2 into 2 rank (mean of exp(k h cos angle) - 1) / h^2.
        self.steps = steps = np.geomspace(1e-2, 60, 400)
        mean = (np.cosh(steps), np.i0(steps), np.sinh(steps) / steps)[rank - 1]
        self.meshed = 2 * rank * (mean - 1)

    def __call__(self, edge: np.ndarray) -> np.ndarray:
        scaled = np.maximum(self.squares * edge[:, None] ** 2, self.meshed[0])
        shrink = np.exp(np.interp(np.log(scaled), np.log(self.meshed), np.log(self.steps))) / np.sqrt(scaled)
        return np.min(self.growth / (shrink * np.sqrt(self.squares)), axis=1)


def _leading(matrices: np.ndarray) -> np.ndarray:
    return matrices[..., 0, 0] if matrices.shape[-1] == 1 else np.linalg.eigvals(matrices).real.max(axis=-1)


def _diffusivity(onset: Onset, name: str) -> np.ndarray:
    """A compartment's; of a tensor, that in the slowest direction, in which a front is steepest."""
    assert onset.system.diffusion is not None
    if name not in onset.system.diffusion.diffusivities:
        return np.zeros(onset.count)
    entries = onset.at(onset.system.diffusion.diffusivities[name], {})
    dim = round(len(entries) ** 0.5)
    values = np.linalg.eigvalsh(entries.T.reshape(-1, dim, dim))
    return np.where(values > 1e-9 * values[:, -1:], values, values[:, -1:]).min(axis=1)


def _surroundings(domain: Domain, node: int, arrival: np.ndarray) -> tuple[float, float]:
    """The length of a node's edges as diffusion feels them, and the time per length that infection took."""
    row = slice(*domain.stiffness.indptr[node : node + 2])
    others, conductances = domain.stiffness.indices[row], -domain.stiffness.data[row]
    others, conductances = others[conductances > 0], conductances[conductances > 0]
    lengths = np.linalg.norm(domain.points[others] - domain.points[node], axis=1)
    slowness = np.fmax.reduce((arrival[node] - arrival[others]) / lengths, initial=0)
    return float(np.sqrt(conductances @ lengths**4 / (conductances @ lengths**2))), float(slowness)


def _gather(result: Result, name: str, frames: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """A compartment's mean at each node in that node's frame. Frames on disk are read one by one."""
    found = np.empty(len(nodes))
    for frame in np.unique(frames):
        found[frames == frame] = result.mean.variables[name][frame].values.ravel()[nodes[frames == frame]]
    return found


def _arrivals(run: Run, result: Result) -> np.ndarray:
    """When the infection reached each node, or NaN.

    A mild epidemic stays under the maps' threshold. It arrives with a tenth of its usual attack rate.
    """
    weights, arrival = result.domain.weights, result.maps["arrival_time"].values - run.problem.origin
    attack = np.nan_to_num(result.maps["attack_rate"].values)
    if (attack * weights) @ np.isfinite(arrival) >= attack @ weights / 2:
        return arrival
    share = 0.1 * np.median(attack[sample(attack * weights)]) / np.where(attack > 0, attack, np.nan)
    flows = [result.incidence.variables[name] for name in roles(run.problem.model).infections]

    def infections(frame: int) -> np.ndarray:
        return np.sum([flow[frame].values.reshape(-1, len(weights)).sum(axis=0) for flow in flows], axis=0)

    frames = range(1, len(run.times))
    lacking, arrival = share * sum(map(infections, frames)), np.full(len(weights), np.nan)
    for frame in frames:
        new = infections(frame)
        now = (lacking > 0) & (lacking <= new)
        arrival[now] = np.interp(lacking[now] / new[now], [0, 1], run.times[frame - 1 : frame + 1])
        lacking -= new
    return arrival
