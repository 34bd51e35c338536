"""Places as users give them, (lon, lat) on a geographic domain, and where they fall on the mesh."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from epifem.errors import EpifemError

if TYPE_CHECKING:
    from epifem.domain.domain import Domain


def _axes(domain: Domain) -> tuple[str, ...]:
    return (("lon", "lat", "z") if domain.geographic else ("x", "y", "z"))[: domain.dim]


def _rows(domain: Domain, places: ArrayLike) -> np.ndarray:
    """One place or several, as a new array of places x dim."""
    form = f"({', '.join(_axes(domain))})"
    try:
        rows = np.array(places, np.float64)
    except (TypeError, ValueError):
        raise EpifemError(f"Cannot read {places!r:.80} as places. Give each as numbers {form}.") from None
    if domain.dim == 0:
        return np.empty((len(rows) if rows.ndim == 2 else 1, 0))
    if rows.ndim < 2 and (domain.dim == 1 or rows.size in (0, domain.dim)):
        rows = rows.reshape(-1, domain.dim)
    if rows.ndim != 2 or rows.shape[1] != domain.dim:
        raise EpifemError(
            f"A place on this domain is {form}; got shape {rows.shape}. Give one row per place."
        )
    return rows


def _text(domain: Domain, place: np.ndarray) -> str:
    values = [f"{value:.2f}" if domain.geographic else f"{value:.8g}" for value in place.round(12) + 0.0]
    return ", ".join(f"{axis} {value}" for axis, value in zip(_axes(domain), values, strict=True))


def to_plane(domain: Domain, places: ArrayLike) -> np.ndarray:
    """Mesh coordinates (places x dim). A place that the projection cannot hold is not finite."""
    rows = _rows(domain, places)
    if domain._crs_wkt is not None and len(rows):
        from epifem.readers.projection import project

        rows[:, :2] = project(domain._crs_wkt, rows[:, :2])
    return rows


def to_places(domain: Domain, points: ArrayLike) -> np.ndarray:
    """The places (points x dim) at these mesh coordinates."""
    rows = _rows(domain, points)
    if domain._crs_wkt is not None and len(rows):
        from epifem.readers.projection import unproject

        rows[:, :2] = unproject(domain._crs_wkt, rows[:, :2])
    return rows


def distance_outside(domain: Domain, points: ArrayLike) -> np.ndarray:
    """How far each point, in mesh coordinates, is from the domain: 0 inside, infinite if it is not finite."""
    rows = _rows(domain, points)
    if domain.dim == 0:
        return np.zeros(len(rows))
    finite = (np.abs(rows) < 1e100).all(axis=1)
    distance = np.full(len(rows), np.inf)
    distance[finite] = domain._elements.locator.locate(rows[finite]).distance
    return distance


def snap_distance(domain: Domain) -> float:
    """How far off the outline a place may be: one edge length, and at most a twentieth of the domain."""
    if domain.dim == 0:
        return np.inf
    return min(
        domain._elements.locator.typical_edge, float(np.linalg.norm(np.ptp(domain.points, axis=0))) / 20
    )


def interpolation(domain: Domain, places: ArrayLike) -> sparse.csr_matrix:
    """The matrix (places x nodes) that samples a nodal array. Places just off the outline snap to it."""
    places = _rows(domain, places)
    if domain.dim == 0:
        return sparse.csr_matrix(np.ones((len(places), 1)))
    points = to_plane(domain, places)
    for bad in places[~(np.abs(points) < 1e100).all(axis=1)]:
        raise _outside(domain, bad, np.inf)
    nodes, shares, distance = domain._elements.locator.locate(points)
    if distance.any():
        for far in np.flatnonzero(distance > snap_distance(domain)):
            raise _outside(domain, places[far], distance[far])
    rows = np.repeat(np.arange(len(points)), nodes.shape[1])
    matrix = sparse.csr_matrix(
        (shares.ravel(), (rows, nodes.ravel())), shape=(len(points), len(domain.points))
    )
    matrix.eliminate_zeros()
    return matrix


def _outside(domain: Domain, place: np.ndarray, distance: float) -> EpifemError:
    corners = to_places(domain, domain.points)
    extent = ", ".join(
        f"{axis} {values.min():.6g} to {values.max():.6g}"
        for axis, values in zip(_axes(domain), corners.T, strict=True)
    )
    gap = f"{distance:.4g}{' km' if domain.geographic else ''} " if np.isfinite(distance) else ""
    remedy = f"Give a place inside it, as ({', '.join(_axes(domain))})."
    if (
        domain.geographic
        and distance_outside(domain, to_plane(domain, [place[1], place[0], *place[2:]]))[0] == 0
    ):
        remedy = "Longitude and latitude seem to be swapped: give (lon, lat)."
    return EpifemError(
        f"The place {_text(domain, place)} is {gap}outside the domain, which spans {extent}. {remedy}"
    )


def describe_node(domain: Domain, node: int) -> str:
    """Where a node is, for a message: "lon -4.02, lat 5.35 in Lagunes"."""
    if domain.dim == 0:
        return (
            f"the region {domain.regions[domain.node_regions[node]]}"
            if domain.regions
            else "the well-mixed node"
        )
    region = domain.node_regions[node]
    inside = f" in {domain.regions[region]}" if region >= 0 else ""
    return _text(domain, to_places(domain, domain.points[node])[0]) + inside
