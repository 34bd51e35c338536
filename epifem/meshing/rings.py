"""The boundary nodes of a mesh: an outline's vertices, respaced so that triangles on them are well shaped."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import shapely

from epifem.errors import EpifemError
from epifem.meshing.limits import MAX_OUTLINE_NODES
from epifem.meshing.polygons import parts
from epifem.meshing.sizes import Sizes

_SHORT = 0.6  # of the local size
_UNEVEN = 2.3  # the largest ratio of an edge to the room beside it


@dataclass(frozen=True, eq=False)
class Rings:
    """An outline as closed rings of vertices, with the inside on their left. Edge i starts at vertex i.

    `ring` numbers each vertex's ring, and `piece` each ring's polygon, whose shell comes before its holes.
    """

    xy: np.ndarray
    ring: np.ndarray
    piece: np.ndarray

    @classmethod
    def of(cls, shape: shapely.MultiPolygon) -> Rings:
        rings, piece = shapely.get_rings(parts(shapely.orient_polygons(shape))[0], return_index=True)
        xy, ring = shapely.get_coordinates(rings, return_index=True)
        kept = np.flatnonzero((np.diff(ring) == 0) & np.diff(xy, axis=0).any(axis=1))
        return cls(xy[kept], ring[kept], piece)

    @cached_property
    def after(self) -> np.ndarray:
        after = np.arange(1, len(self.xy) + 1)
        after[np.diff(self.ring, append=-1) != 0] = np.flatnonzero(np.diff(self.ring, prepend=-1))
        return after

    @cached_property
    def before(self) -> np.ndarray:
        return np.argsort(self.after)

    @cached_property
    def edges(self) -> np.ndarray:
        return self.xy[self.after] - self.xy

    @cached_property
    def lengths(self) -> np.ndarray:
        return np.hypot(*self.edges.T)

    @property
    def middles(self) -> np.ndarray:
        return self.xy + self.edges / 2

    @property
    def inward(self) -> np.ndarray:
        """Each edge's normal, as long as the edge."""
        return self.edges[:, ::-1] * [-1, 1]

    def shape(self) -> shapely.MultiPolygon:
        rings = shapely.linearrings(self.xy, indices=self.ring)
        return shapely.MultiPolygon(list(shapely.polygons(rings, indices=self.piece)))

    def divided(self, counts: np.ndarray) -> Rings:
        """These rings with each edge cut into `counts` equal parts."""
        if counts.sum() > MAX_OUTLINE_NODES:
            raise EpifemError(
                f"The outline alone would have {counts.sum():,.0f} nodes or more; the limit is "
                f"{MAX_OUTLINE_NODES:,}. It is very long or thin for this edge length: use a larger size or "
                "fewer nodes."
            )
        counts = np.maximum(counts, 1).astype(int)
        edge = np.repeat(np.arange(len(counts)), counts)
        along = (np.arange(len(edge)) - (np.cumsum(counts) - counts)[edge]) / counts[edge]
        return Rings(self.xy[edge] + along[:, None] * self.edges[edge], self.ring[edge], self.piece)


def respace(shape: shapely.MultiPolygon, sizes: Sizes) -> Rings:
    """The shape's rings with edges of about the local size, shorter only where the shape is narrow.

    Each ring keeps its area.
    """
    rings = _split_long(Rings.of(shape), sizes)
    merged = _merge_short(rings, sizes)
    # An edge that moves can pass right over an islet without coming near it.
    return _split_narrow(_split_long(merged if merged.shape().is_valid else rings, sizes), sizes)


def _split_long(rings: Rings, sizes: Sizes) -> Rings:
    while len(sizes.points) and (long := rings.lengths > 3 * sizes.at(rings.middles)).any():
        rings = rings.divided(1 + long)
    return rings.divided(np.floor(rings.lengths / sizes.at(rings.middles) + 0.65))


def _lines(starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
    return shapely.linestrings(np.stack([starts, ends], axis=1))


def _cross(u: np.ndarray, v: np.ndarray) -> np.ndarray:
    return u[:, 0] * v[:, 1] - u[:, 1] * v[:, 0]


def _sharpest(*path: np.ndarray) -> np.ndarray:
    """The cosine of the smallest angle inside the shape along each path."""
    steps = np.diff(path, axis=0)
    steps /= np.linalg.norm(steps, axis=2, keepdims=True) + 1e-300
    u, v = steps[:-1], steps[1:]
    convex = u[..., 0] * v[..., 1] >= u[..., 1] * v[..., 0]
    return np.where(convex, -(u * v).sum(axis=2), -1).max(axis=0)


def _merge_short(rings: Rings, sizes: Sizes) -> Rings:
    """Replace the short edge BC of each path ABCD by one vertex E, such that AED encloses the same area."""
    random = np.random.default_rng(0)  # breaks ties, so that many edges can go in one pass
    stuck = np.zeros(len(rings.xy), bool)
    retries = 2
    for _ in range(300):
        xy, after, before = rings.xy, rings.after, rings.before
        size = sizes.at(rings.middles)
        ratio, count = rings.lengths / size, np.bincount(rings.ring)[rings.ring]
        lopsided = rings.lengths < np.maximum(rings.lengths[after], rings.lengths[before]) / 3
        short = (ratio < _SHORT) & ((count > 4) | ((count == 4) & lopsided)) & ~stuck
        rank = np.where(short, ratio * random.uniform(1, 1.5, len(xy)), np.inf)
        rivals = np.min([rank[after], rank[before], rank[after[after]], rank[before[before]]], axis=0)
        b = np.flatnonzero(rank < rivals)
        if not len(b):
            if not retries or not stuck.any():
                break
            stuck[:], retries = False, retries - 1  # what was in the way may have gone
            continue
        a, c, d = before[b], after[b], after[after[b]]
        chord, middle = xy[d] - xy[a], (xy[b] + xy[c]) / 2
        area = _cross(xy[b] - xy[a], xy[c] - xy[a]) + _cross(xy[c] - xy[a], chord)
        shift = (area - _cross(middle - xy[a], chord)) / (chord**2).sum(axis=1)
        e = middle + shift[:, None] * chord[:, ::-1] * [1, -1]
        first, last = xy[before[a]], xy[after[d]]
        # A very short edge costs more than a pointed corner does.
        limit = np.cos(np.radians(np.interp(ratio[b], [0.05, 0.3], [22, 40])))
        sharpest = np.maximum(_sharpest(first, xy[a], xy[b], xy[c], xy[d], last), limit)
        good = (np.hypot(*(e - middle).T) < 0.4 * size[b]) & (
            _sharpest(first, xy[a], e, xy[d], last) <= sharpest
        )
        good &= ~_crowded(rings, b, e, size[b])
        stuck[b[~good]] = True
        stuck[a[good]] = stuck[d[good]] = False
        xy, kept = xy.copy(), np.ones(len(xy), bool)
        xy[b[good]], kept[c[good]] = e[good], False
        rings, stuck = Rings(xy[kept], rings.ring[kept], rings.piece), stuck[kept]
    return rings


def _crowded(rings: Rings, b: np.ndarray, e: np.ndarray, size: np.ndarray) -> np.ndarray:
    """Which of the paths AED come too near an edge that stays, or another such path."""
    count, c = len(rings.xy), rings.after[b]
    xy, new = np.vstack([rings.xy, e]), count + np.arange(len(b))
    starts = np.concatenate([np.arange(count), rings.before[b], new])
    ends = np.concatenate([rings.after, new, rings.after[c]])
    lines, lengths = _lines(xy[starts], xy[ends]), np.hypot(*(xy[ends] - xy[starts]).T)
    room = 0.2 * np.minimum(lengths[count:], np.tile(size, 2) / 2)
    mine, other = shapely.STRtree(lines).query(lines[count:], "dwithin", room)
    move, mine = mine % len(b), mine + count
    own = np.column_stack([starts[mine], ends[mine], b[move], c[move]])
    apart = ((own != starts[other, None]) & (own != ends[other, None])).all(axis=1)
    move, mine, other = move[apart], mine[apart], other[apart]
    # What was near already, across a creek or beyond a short edge, may stay about as near.
    path = np.column_stack([rings.before[b], b, c, rings.after[c]])
    former = shapely.linestrings(xy[np.vstack([path[:, :3], path[:, 1:]])])[mine - count]
    close = shapely.distance(lines[mine], lines[other]) <= 0.7 * shapely.distance(former, lines[other])
    close |= shapely.intersects(lines[mine], lines[other])
    return np.bincount(move[close], minlength=len(b)) > 0


def _split_narrow(rings: Rings, sizes: Sizes) -> Rings:
    """Halve the edges that are much longer than a neighbour, or than the shape is wide."""
    shape = rings.shape()
    shapely.prepare(shape)
    for _ in range(10):
        lengths, after, before = rings.lengths, rings.after, rings.before
        lines, points = _lines(rings.xy, rings.xy[after]), shapely.points(rings.xy)
        reach = np.maximum(lengths, lengths[before]) / _UNEVEN
        tree = shapely.STRtree(lines)
        pairs = (
            tree.query(points, "dwithin", reach),
            shapely.STRtree(points).query(lines, "dwithin", lengths / _UNEVEN)[::-1],
        )
        vertex, edge = np.hstack(pairs)
        # The two sides of a pointed corner stay as near each other however often they are split.
        far = (np.stack([before[edge], edge, after[edge], after[after[edge]]]) != vertex).all(axis=0)
        vertex, edge = vertex[far], edge[far]
        bridges = shapely.shortest_line(points[vertex], lines[edge])
        inland = shapely.contains(shape, shapely.centroid(bridges))
        vertex, edge, widths = vertex[inland], edge[inland], shapely.length(bridges[inland])
        room = np.minimum(lengths[after], lengths[before])
        for each in (edge, vertex, before[vertex]):
            np.minimum.at(room, each, widths)
        split = (lengths > _UNEVEN * room) & (lengths > sizes.at(rings.middles) / 32)
        if not split.any():
            break
        rings = rings.divided(1 + split)
    return rings
