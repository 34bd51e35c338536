"""Putting counts at places onto the nodes, with the total kept."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from scipy.spatial import KDTree

from epifem.domain.places import distance_outside, interpolation, to_plane
from epifem.errors import EpifemError

if TYPE_CHECKING:
    from epifem.domain.domain import Domain


def reach(domain: Domain) -> float:
    """How far off the outline a place still belongs to the domain, in mesh units.

    An outline is only good to about an edge length, and however fine the mesh, the map that it came
    from was drawn at some fraction of the domain's size.
    """
    edge = np.quantile(domain.weights, 0.9) ** (1 / (domain.cells.shape[1] - 1))
    extent = np.linalg.norm(np.ptp(domain.points, axis=0))
    return float(np.clip(edge, 0.0025 * extent, 0.05 * extent))


def inside(domain: Domain, places: np.ndarray) -> np.ndarray:
    """Which places, given as the user gives them, are in the domain or within reach of it."""
    found = np.abs(places[:, 1]) <= 90 if domain.geographic else np.ones(len(places), bool)
    if found.any():
        points, margin = to_plane(domain, places[found]), reach(domain)
        low, high = domain.points.min(axis=0) - margin, domain.points.max(axis=0) + margin
        near = np.all((points >= low) & (points <= high), axis=1)
        if near.any():
            near[near] = distance_outside(domain, points[near]) <= margin
        found[found] = near
    return found


def place_spot(domain: Domain, at: np.ndarray, count: float, radius: float) -> np.ndarray:
    if domain.dim == 0 and len(domain.points) > 1:
        raise EpifemError(
            f"Well-mixed regions have no places for a Spot. Give a dict, as in "
            f"{{{domain.regions[0]!r}: {count:g}}}."
        )
    if domain.dim == 0:
        return count / domain.weights
    wording = f"({', '.join(f'{each:g}' for each in at)})"
    if len(at) != domain.dim:
        raise EpifemError(f"The Spot at {wording} needs {domain.dim} coordinate(s) on this domain.")
    if not inside(domain, at[None])[0]:
        raise EpifemError(f"The Spot at {wording} is outside the domain. {where_to_look(domain, at[None])}")
    distances = np.linalg.norm(domain.points - to_plane(domain, at[None]), axis=1)
    shares = _bump(distances, radius) * domain.weights
    if np.count_nonzero(shares) <= domain.cells.shape[1]:
        # The hat functions keep the centre of a spot that the nodes do not resolve.
        if distance_outside(domain, to_plane(domain, at[None]))[0] > 0:
            shares = (distances == distances.min()).astype(float)
        else:
            shares = interpolation(domain, at[None]).toarray()[0]
            shares[shares < 1e-9] = 0
    return count * shares / shares.sum() / domain.weights


def place_counts(domain: Domain, points: np.ndarray, counts: np.ndarray, radius: float) -> np.ndarray:
    """The count at each node when those at `points` go to the nearest one, or to all within `radius`."""
    tree = KDTree(domain.points)
    distances, nearest = tree.query(points)
    wide = distances < radius
    totals = np.bincount(nearest[~wide], counts[~wide], len(domain.points)).astype(float)
    for point, count in zip(points[wide], counts[wide], strict=True):
        nodes = tree.query_ball_point(point, radius)
        shares = _bump(np.linalg.norm(domain.points[nodes] - point, axis=1), radius) * domain.weights[nodes]
        totals[nodes] += count * shares / shares.sum()
    return totals


def where_to_look(domain: Domain, places: np.ndarray) -> str:
    """Advice for places that missed the domain."""
    from epifem.domain.places import to_places

    if domain.geographic and inside(domain, places[:, ::-1]).mean() > 0.5:
        return "Longitude and latitude seem to be swapped: the order is (lon, lat)."
    corners = to_places(domain, domain.points)
    axes = ("lon", "lat", "z") if domain.geographic else "xyz"
    spans = zip(axes, corners.min(axis=0), corners.max(axis=0), strict=False)
    return (
        f"The domain lies within {', '.join(f'{axis} {low:.4g} to {high:.4g}' for axis, low, high in spans)}."
    )


def _bump(distances: np.ndarray, radius: float) -> np.ndarray:
    """The biweight kernel: smooth, and zero beyond the radius, where Gaussian tails would seed fronts."""
    return np.clip(1 - (distances / radius) ** 2, 0, None) ** 2 if radius > 0 else np.zeros_like(distances)
