"""A barrier to movement that is thinner than a cell, and so lies between the nodes.

A diffusivity that is a formula or a function of the coordinates is read along the edges too. It is a barrier
where it dips between two nodes that the mesh joins, and no short way leads round the dip.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from epifem.domain.domain import Domain
from epifem.domain.functions import evaluate_function
from epifem.domain.parts import Parts
from epifem.domain.places import describe_node
from epifem.domain.values import coordinate, coordinate_names
from epifem.errors import EpifemError
from epifem.expressions import Expr, evaluate, total
from epifem.simulation.binding.problem import Problem
from epifem.simulation.run import Run

_SAMPLES, _ALONG_AN_EDGE, _SUSPECTS = 200_000, 1000, 12
_DIP = 2.0  # an edge is barred if it resists this many times more than either end would have it
_DETOUR = 3  # the edges within this many of a barred one are searched for a way round it


def thin_barrier(run: Run) -> Iterator[str]:
    problem, seen = run.problem, set()
    for name, entries in problem.diffusivities.items():
        trace = total(entries[:: round(len(entries) ** 0.5) + 1])
        if trace in seen or not (along := _AlongEdges(problem, trace)).sources:
            continue
        seen.add(trace)
        times = [0.0, *run.system.breaks][: 6 if trace.names & problem.inputs.timed else 1]
        times = np.convolve([*times, run.settings.t_end], [0.5, 0.5], "valid").tolist()
        for leak in filter(None, (_leak(along, time) for time in times)):
            node, length, width, share = leak
            unit = " km" * problem.domain.geographic
            effect = f"{1 / share:.2g} times as many cross as should" if share else "it holds nobody back"
            yield (
                f"The diffusivity of {name!r} has a barrier about {width:.2g}{unit} wide that falls "
                f"between the nodes, which are {length:.2g}{unit} apart near "
                f"{describe_node(problem.domain, node)}. There {effect}. "
                "Make it wider than the cells, or refine the mesh in a band around it with "
                f"domain.refined(where) until the edges are under {width:.2g}{unit}."
            )
            return


class _AlongEdges:
    """An expression between the nodes. Data that is known only at the nodes is that of the nearer one."""

    def __init__(self, problem: Problem, expr: Expr) -> None:
        self.domain, self.inputs, self.expr = problem.domain, problem.inputs, expr
        known = {f"domain.{name}": name for name in coordinate_names(self.domain)}
        known = {key: name for key, name in known.items() if name not in self.domain.fields}
        self.sources: dict[str, Any] = {name: known[name] for name in expr.names & known.keys()}
        self.sources |= {name: each for name, each in self.inputs.functions.items() if self._follows(name)}

    def _follows(self, name: str) -> bool:
        """Whether a function in use depends on the place alone, and not on chance or on the list of nodes."""
        if name not in self.expr.names:
            return False
        found = _read(self.inputs.functions[name], self._probe(self.domain.points[1:50]))
        return np.allclose(found, self.inputs.nodal[name][1:50], rtol=1e-6, atol=0)

    def _probe(self, points: np.ndarray) -> Domain:
        return Domain._of(Parts(points, np.zeros((1, 1), int), self.domain._crs_wkt))

    def __call__(self, ends: np.ndarray, shares: np.ndarray, time: float) -> np.ndarray:
        """The values at `shares` (edges x samples) of the way from the first of `ends` to the second."""
        first, second = self.domain.points[ends][:, :, None]
        points = (first + shares[..., None] * (second - first)).reshape(-1, self.domain.dim)
        probe = self._probe(points)
        nearer = np.where(shares < 0.5, *ends[..., None]).ravel()
        values: dict[str, Any] = defaultdict(float, self.inputs.at(time))
        for name in self.expr.names & self.inputs.nodal.keys():
            source = self.sources.get(name)
            if source is None:
                values[name] = self.inputs.nodal[name][nearer]
            else:
                values[name] = _read(source, probe)
        return np.abs(np.broadcast_to(evaluate(self.expr, values), len(points))).reshape(shares.shape)

    def at_nodes(self, time: float) -> np.ndarray:
        values = evaluate(self.expr, defaultdict(float, self.inputs.at(time)))
        return np.broadcast_to(values, (len(self.domain.points), 1))[:, 0]


def _read(source: str | Callable, probe: Domain) -> np.ndarray:
    """A coordinate or a function at the probe's points. NaN where the function fails off the nodes."""
    try:
        return coordinate(probe, source) if isinstance(source, str) else evaluate_function(probe, source)
    except EpifemError:
        return np.full(len(probe.points), np.nan)


def _leak(along: _AlongEdges, time: float) -> tuple[int, float, float, float] | None:
    """A node beside a missed barrier, its edge's length, the barrier's width, and the share let through."""
    domain, nodal = along.domain, along.at_nodes(time)
    edges = domain._elements.edges
    level = nodal[edges].min(axis=0)
    # Each edge is read at other shares of its length, so a long barrier is met however thin it is.
    count = int(np.clip(_SAMPLES // len(level), 1, _ALONG_AN_EDGE))
    shares = (np.arange(count) + (0.5 + np.arange(len(level))[:, None] * (5**0.5 - 1) / 2) % 1) / count
    suspects = np.flatnonzero(along(edges, shares, time).min(axis=1) * _DIP < level)
    # An edge that only grazes a wide obstacle has a node inside it nearby. Those come last.
    near = domain.stiffness
    lowest = np.minimum.reduceat(nodal[near.indices], near.indptr[:-1])[edges[:, suspects]].min(axis=0)
    grazing = lowest * _DIP < level[suspects]
    for group in (suspects[~grazing], suspects[grazing]):
        for edge in group[:: len(group) // _SUSPECTS + 1]:
            if (found := _barred(along, edge, nodal, time)) is not None:
                return found
    return None


def _barred(
    along: _AlongEdges, edge: int, nodal: np.ndarray, time: float
) -> tuple[int, float, float, float] | None:
    domain, edges = along.domain, along.domain._elements.edges
    first, second = edges[:, edge]
    level, around = min(nodal[first], nodal[second]), np.zeros(len(nodal), bool)
    cells = domain.cells[(domain.cells == first).any(axis=1) & (domain.cells == second).any(axis=1)]
    if (nodal[cells].min(axis=1) * _DIP < level).all():  # the mesh has seen the barrier here
        return None
    around[edges[:, edge]] = True
    for _ in range(_DETOUR):
        around[edges[:, around[edges].any(axis=0)]] = True
    local = np.flatnonzero(around[edges].all(axis=0))
    shares = np.tile(np.linspace(0, 1, _ALONG_AN_EDGE if len(local) < 200 else 100), (len(local), 1))
    values = along(edges[:, local], shares, time)
    with np.errstate(divide="ignore"):
        passed = 1 / np.mean(level / values, axis=1)
    open_edges, reached = edges[:, local[~(passed * _DIP < 1)]], np.arange(len(nodal)) == first
    for _ in range(2 * _DETOUR):
        reached[open_edges[:, reached[open_edges].any(axis=0)]] = True
    if reached[second]:
        return None
    lengths = np.linalg.norm(np.subtract(*domain.points[edges[:, local]]), axis=1)
    # An oblique edge runs further through the barrier than it is wide.
    crossing = (passed * _DIP < 1) & (nodal[edges[:, local]].min(axis=0) * _DIP >= level)
    widths = (lengths * np.mean(values * _DIP < level, axis=1))[crossing]
    own = np.searchsorted(local, edge)
    return int(first), float(lengths[own]), float(np.quantile(widths, 0.25)), float(passed[own])
