"""A shape without the detail that is too fine for its mesh, and with the same area."""

import numpy as np
import shapely

from epifem.errors import EpifemError
from epifem.meshing.polygons import holes, parts, samples, union, valid
from epifem.meshing.sizes import Sizes

_AREA_TOLERANCE = 0.004
# Mitred corners come back from a closing or an opening as they were, unless they are sharper than 39 degrees.
_MITRE = {"join_style": "mitre", "mitre_limit": 3.0}


def generalise(shape: shapely.MultiPolygon, sizes: Sizes, anchors: np.ndarray) -> shapely.MultiPolygon:
    """Fill the gaps and drop the spits and islets that are narrower than a quarter of an edge.

    Where that would change the area, as on an atoll, or cut an isthmus, finer detail is kept. Each of the
    polygons `anchors` stays within an edge of the result, as an islet of its own if need be.
    """
    radius = sizes.at(shapely.get_coordinates(shape)).min() / 8
    radius = min(radius, np.sqrt(shape.area) / 8)
    for attempt in range(24):
        result = _apart(_without_specks(_smooth(shape, radius), sizes), radius / 2)
        kept = abs(result.area - shape.area) <= _AREA_TOLERANCE * shape.area
        if kept and (attempt >= 6 or not severed(shape, result)):
            return _anchored(result, anchors, sizes, radius)
        radius /= 1.6
    raise EpifemError("The boundary is a sliver with next to no width. Check that it is the right polygon.")


def severed(whole: shapely.MultiPolygon, cut: shapely.MultiPolygon) -> int:
    """How many more pieces the land of `whole` is in as `cut`, counting those with 1% of the area or more."""
    pieces = parts(cut)[0]
    large = pieces[shapely.area(pieces) >= 0.01 * cut.area]
    if len(large) < 2:
        return 0
    points, areas, piece = samples(large)
    home, point = shapely.STRtree(shapely.points(points)).query(parts(whole)[0], "contains")
    links, link = np.unique(home * len(large) + piece[point], return_inverse=True)
    homes = links[np.bincount(link, areas[point]) >= 0.005 * cut.area] // len(large)
    return len(homes) - len(set(homes))


def _smooth(shape: shapely.MultiPolygon, radius: float) -> shapely.MultiPolygon:
    pieces = parts(valid(shapely.simplify(parts(shape)[0], radius / 8, preserve_topology=False)))[0]
    # Piece by piece is much faster than all at once.
    grown = union(valid(shapely.buffer(pieces, radius, **_MITRE)))
    cores = parts(valid(shapely.buffer(parts(grown)[0], -2 * radius, **_MITRE)))[0]
    return union(valid(shapely.simplify(shapely.buffer(cores, radius, **_MITRE), radius / 50)))


def _without_specks(shape: shapely.MultiPolygon, sizes: Sizes) -> shapely.MultiPolygon:
    def specks(polygons: np.ndarray) -> np.ndarray:
        areas = shapely.area(polygons)
        small = areas < (sizes.at(shapely.get_coordinates(shapely.centroid(polygons))) / 3) ** 2
        order = np.argsort(areas)
        small[order] &= np.cumsum((areas * small)[order]) < _AREA_TOLERANCE / 4 * shape.area
        return small

    if shape.is_empty:
        return shape
    if len(gaps := holes(shape)) and (small := specks(gaps)).any():
        shape = union([shape, *gaps[small]])
    pieces = parts(shape)[0]
    return shapely.MultiPolygon(list(pieces[~specks(pieces)]))


def _anchored(
    shape: shapely.MultiPolygon, anchors: np.ndarray, sizes: Sizes, radius: float
) -> shapely.MultiPolygon:
    if not len(anchors):
        return shape
    centres = shapely.point_on_surface(anchors)
    edges = sizes.at(shapely.get_coordinates(centres))
    shapely.prepare(shape)
    lost = ~shapely.dwithin(shape, centres, edges)
    if not lost.any():
        return shape
    # Squares of the same area, within what rounding and the distance to the coast allow.
    radii = np.clip(np.sqrt(shapely.area(anchors) / 2), edges / 1000, edges / 2)
    islets = shapely.buffer(centres[lost], radii[lost], quad_segs=1)
    return _apart(union([shape, *islets]), min(radius, radii[lost].min() / 4))


def _apart(shape: shapely.MultiPolygon, radius: float) -> shapely.MultiPolygon:
    """The shape, parted where land meets at a point.

    A shared node would let people through a gate of no width.
    """
    for _ in range(4):
        if not len(gates := _gates(shape, radius / 20)):
            break
        shape = union(shape.difference(union(shapely.buffer(gates, radius, quad_segs=1))))
    return shape


def _gates(shape: shapely.MultiPolygon, width: float) -> np.ndarray:
    """The vertices that touch another stretch of the outline, or are within `width` of one over land."""
    xy, ring = shapely.get_coordinates(shapely.get_rings(parts(shape)[0]), return_index=True)
    starts = np.flatnonzero(np.diff(ring) == 0)
    points, lines = (
        shapely.points(xy[starts]),
        shapely.linestrings(np.stack([xy[starts], xy[starts + 1]], axis=1)),
    )
    ring, lengths = ring[starts], shapely.length(lines)
    vertex, edge = shapely.STRtree(lines).query(points, "dwithin", width)
    # How far the edge is from the vertex along their ring, the shorter way round.
    along, around = np.cumsum(lengths) - lengths, np.bincount(ring, lengths)[ring[edge]]
    ahead = (along[edge] - along[vertex]) % around
    far = (ring[vertex] != ring[edge]) | (np.minimum(ahead, around - ahead - lengths[edge]) > 10 * width)
    bridges = shapely.shortest_line(points[vertex[far]], lines[edge[far]])
    shapely.prepare(shape)
    gate = (shapely.length(bridges) < width / 100) | shapely.intersects(shape, shapely.centroid(bridges))
    return points[np.unique(vertex[far][gate])]
