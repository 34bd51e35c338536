"""Rings in degrees that jump across longitude 180, made continuous.

Polygons that are cut at 180 need nothing: the projection puts their halves side by side.
"""

import numpy as np
import shapely


def unwrap(polygon: shapely.Polygon) -> shapely.Polygon:
    """The same polygon, or one whose longitudes run on past 180 where its edges took the short way round."""
    west, _, east, _ = polygon.bounds
    if east - west <= 180:
        return polygon
    rings = [shapely.get_coordinates(ring) for ring in shapely.get_rings(polygon)]
    turns = [_turns(ring) for ring in rings]
    if not any(each.any() for each in turns):
        return polygon
    shell, *holes = (shapely.Polygon(_continuous(*each)) for each in zip(rings, turns, strict=True))
    if not holes:
        return shell
    # A hole was unwrapped from its own first vertex, so it may be a turn away from its shell.
    copies = [shapely.transform(holes, lambda xy, by=by: xy + np.array([by, 0])) for by in (-360, 0, 360)]
    valid = shapely.make_valid([shell, *np.concatenate(copies)], method="structure", keep_collapsed=False)
    return valid[0].difference(shapely.union_all(valid[1:]))


def _turns(ring: np.ndarray) -> np.ndarray:
    """For each edge, the whole turns to add to make it the short way round."""
    east, north = np.diff(ring, axis=0).T
    turns = np.where(np.abs(east) > 180, -np.round(east / 360), 0)
    # Down one side of the map, across it and up the other: that edge is meant as it is drawn.
    upright = np.abs(east) < 1e-6
    across = (np.abs(east) > 360 - 1e-6) & np.roll(upright, 1) & np.roll(upright, -1)
    turns[across & (np.roll(north, 1) * np.roll(north, -1) < 0)] = 0
    return turns


def _continuous(ring: np.ndarray, turns: np.ndarray) -> np.ndarray:
    ring = ring.copy()
    ring[1:, 0] += 360 * np.cumsum(turns)
    if turns.sum() == 0:
        return ring
    # The ring goes round the Earth, so it encloses the nearer pole.
    pole = np.copysign(90, ring[:, 1].mean())
    return np.vstack([ring, [ring[-1, 0], pole], [ring[0, 0], pole]])
