"""The integral over the domain of a function concentrated around a node.

In polar coordinates it is the integral over all space less, for every ray, the stretches that lie
outside the domain. Those begin and end where the ray crosses a boundary facet. The radial integrals
are tabulated in log r, so the function may be singular, or narrower than the cells by any factor.
"""

from collections.abc import Callable

import numpy as np
from scipy.spatial import cKDTree

from epifem.engine.compiler.jit import jit
from epifem.engine.nonlocal_terms.geometry import Geometry, directions, within

_SPHERE = {1: 2.0, 2: 2 * np.pi, 3: 4 * np.pi}
_RAYS = 512
_DEPTH = 21.0  # the table starts at radius * exp(-depth)


def integrate_around(
    geometry: Geometry,
    nodes: np.ndarray,
    function: Callable[[np.ndarray, np.ndarray], np.ndarray],
    radius: float,
    radial: bool,
) -> np.ndarray:
    """For each node, the integral of `function(rays, radii)`, centred on it and zero beyond `radius`."""
    rays = directions(geometry.dim, _RAYS)
    # One direction can afford a table fine enough to place a jump; over many, the errors average out.
    logs, step = np.linspace(-_DEPTH, 0, 60_000 if radial else 1000, retstep=True)
    radii = radius * np.exp(logs)
    values = function(rays[:1] if radial else rays, radii) * radii**geometry.dim
    tails = _tails(values * _SPHERE[geometry.dim] / len(rays), float(step))
    integrals = np.full(len(nodes), tails[:, 0].mean() * len(rays))

    points, (facets, opposite) = geometry.points, geometry.boundary
    centres = points[facets].mean(axis=1)
    margin = np.linalg.norm(points[facets] - centres[:, None], axis=2).max()
    # Rays start just inside a cell, so that those of a boundary node cross the facets that meet there.
    home = np.empty(geometry.count, np.int64)
    home[geometry.cells] = np.arange(len(geometry.cells))[:, None]
    for chunk, rows, near in within(points[nodes], cKDTree(centres), radius + margin):
        node = nodes[chunk][rows]
        inward = 1e-8 * (points[geometry.cells[home[node]]].mean(axis=1) - points[node])
        corners = (points[facets[near]] - points[node, None] - inward[:, None]) / radius
        volume = np.linalg.det(corners)
        leaving = np.sign(volume * np.linalg.det(points[facets[near]] - points[opposite[near], None]))
        touches = (facets[near] == node[:, None]).any(axis=1)
        seen = np.abs(volume) > 1e-13 * np.linalg.norm(corners, axis=2).prod(axis=1)  # not edge on
        hidden = _behind_facets(np.linalg.inv(corners[seen]), touches[seen], rays.T.copy(), tails)
        integrals[chunk] -= np.bincount(rows[seen], leaving[seen] * hidden, len(chunk))
    return integrals


def _tails(values: np.ndarray, step: float) -> np.ndarray:
    """The integral from each radius outward. The first includes the power law that continues to zero."""
    tails = np.zeros_like(values)
    tails[:, :-1] = np.cumsum((values[:, :0:-1] + values[:, -2::-1]) * step / 2, axis=1)[:, ::-1]
    inner, outer = np.abs(values[:, :2]).sum(axis=0)
    if outer > inner > 0:
        tails[:, 0] += values[:, 0] * step / np.log(outer / inner)
    return tails


@jit
def _behind_facets(
    inverses: np.ndarray, touches: np.ndarray, rays: np.ndarray, tails: np.ndarray
) -> np.ndarray:
    """For each facet, the integral over what it hides. `inverses` express a ray in the facet's corners."""
    dim, count = rays.shape
    last = tails.shape[1] - 1
    hidden = np.zeros(len(inverses))
    share, least, nearness = np.empty(count), np.empty(count), np.empty(count)
    for facet in range(len(inverses)):
        least[:] = np.inf
        nearness[:] = 0.0
        for corner in range(dim):
            share[:] = 0.0
            for axis in range(dim):
                entry = inverses[facet, axis, corner]
                for ray in range(count):
                    share[ray] += entry * rays[axis, ray]
            for ray in range(count):
                least[ray] = min(least[ray], share[ray])
                nearness[ray] += share[ray]
        for ray in range(count):
            if least[ray] >= 0 and nearness[ray] > 1:  # it hits, at 1 / nearness of the radius
                place = 0.0 if touches[facet] else max(0.0, last * (1 - np.log(nearness[ray]) / _DEPTH))
                below = min(int(place), last - 1)
                tail = tails[ray % len(tails)]
                hidden[facet] += tail[below] + (place - below) * (tail[below + 1] - tail[below])
    return hidden
