"""Telling a coast from a land border.

People who seem to live just off a coast are ours, since no map draws it exactly. Those just across a border
are not. What tells them apart is whether the population goes on further out.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from scipy.spatial import KDTree

from epifem.data.placing import inside, reach
from epifem.domain.places import distance_outside, to_plane

if TYPE_CHECKING:
    from epifem.domain.domain import Domain

_NEIGHBOURS = 32


def belonging(domain: Domain, places: np.ndarray, peopled: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Which places belong to the domain, and which of those are off its mesh."""
    kept, margin = inside(domain, places), reach(domain)
    points = to_plane(domain, places)
    off = np.zeros(len(places), bool)
    off[kept] = distance_outside(domain, points[kept]) > 1e-9 * margin
    beyond = off.copy()
    if domain._outline is not None:
        import shapely

        shapely.prepare(domain._outline)
        beyond = ~shapely.intersects_xy(domain._outline, *points[:, :2].T)
        near = np.flatnonzero(beyond & kept)
        # A place on the outline is a hair's breadth to either side of it once both are projected.
        beyond[near] = ~shapely.dwithin(domain._outline, shapely.points(points[near, :2]), 1e-4 * margin)
        abroad = beyond & ~kept
    else:
        abroad = ~kept
    peopled = peopled & (np.abs(points) < 1e100).all(axis=1)
    doubtful = np.flatnonzero(beyond & kept)
    kept[doubtful] = ~goes_on(points[doubtful], points[abroad & peopled], points[peopled], 3 * margin, domain)
    return kept, off & kept


def goes_on(
    doubtful: np.ndarray, abroad: np.ndarray, everyone: np.ndarray, radius: float, domain: Domain
) -> np.ndarray:
    """For each point just outside, whether those `abroad`, further out, are its neighbours.

    They are if one is within `radius`. Where settlement is sparse, they are also if the nearest three have
    it among the points of `everyone` that are nearest to themselves.
    """
    if not len(doubtful) or not len(abroad):
        return np.zeros(len(doubtful), bool)
    distance, nearest = KDTree(abroad).query(doubtful, 3)
    found = distance[:, 0] <= radius
    sparse = ~found & (distance[:, 2] < np.linalg.norm(np.ptp(domain.points, axis=0)) / 2)
    if sparse.any():
        neighbourhood = KDTree(everyone).query(abroad[nearest[sparse]], [_NEIGHBOURS])[0][..., 0]
        found[sparse] = (distance[sparse] <= neighbourhood).all(axis=1)
    return found
