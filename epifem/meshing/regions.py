"""Regions: the features that share a name, and the nodes that belong to each."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import shapely
from scipy.spatial import KDTree

from epifem.errors import EpifemError, plural
from epifem.meshing.limits import check_regions
from epifem.meshing.polygons import parts
from epifem.meshing.territory import Territory
from epifem.meshing.triangulate import node_areas
from epifem.readers.features import Features


@dataclass(frozen=True, eq=False)
class Regions:
    """A boundary's polygons and the region of each. Those without a name have the region `len(names)`."""

    names: list[str]
    codes: dict[str, list[str]]
    polygons: np.ndarray
    regions: np.ndarray

    @property
    def areas(self) -> np.ndarray:
        return np.bincount(self.regions, shapely.area(self.polygons), len(self.names) + 1)

    @property
    def mainlands(self) -> np.ndarray:
        """The largest polygon of each named region."""
        order = np.argsort(-shapely.area(self.polygons), kind="stable")
        first = np.unique(self.regions[order], return_index=True)[1]
        return self.polygons[order[first[: len(self.names)]]]


def districts(
    features: Features, land: Territory, attribute: str | Sequence[str] | None, notes: list[str]
) -> Regions:
    polygons, origins = parts(land.polygons)
    if attribute is None:
        return Regions([], {}, polygons, np.zeros(len(polygons), int))
    several = attribute if isinstance(attribute, tuple) else (attribute,)
    texts = [", ".join(filter(None, each)) for each in zip(*map(features.texts, several), strict=True)]
    owners = land.owners[origins]
    named = [row for row in np.unique(owners) if texts[row]]
    index = {name: position for position, name in enumerate(dict.fromkeys(texts[row] for row in named))}
    if not index:
        raise EpifemError(f"The attribute {attribute!r} is empty throughout. Name another as `regions`.")
    check_regions(len(index))
    regions = np.array([index.get(text, len(index)) for text in texts])

    codes, distinct = {}, []
    own = [features.column(several[0])] if len(several) == 1 else []
    for column in features.table.columns.drop_duplicates(keep=False).drop(own):
        values = features.texts(column)
        pairs = sorted({(regions[row], values[row]) for row in named})
        labels = [label for _, label in pairs]
        # Fractions are measurements, and long texts are descriptions.
        measured = features.table[column].dtype.kind == "f" and not all(map(str.isdecimal, labels))
        if measured or not all(0 < len(label) <= 80 for label in labels):
            continue
        # One that regions share, such as their province, may be part of a table's key.
        if len(labels) == len(index):
            codes[str(column)] = labels
        elif len(set(labels)) == len(labels) == len(named):
            distinct.append(column)

    result = Regions(list(index), codes, polygons, regions[owners])
    if len(named) > len(index):
        hint = (
            f" To keep them apart, take regions from an attribute such as {distinct[0]!r}."
            if distinct
            else ""
        )
        notes.append(
            f"Features with the same {attribute!r} were joined: {len(named):,} make "
            f"{plural(len(index), 'region')}.{hint}"
        )
    if nameless := len(set(owners)) - len(named):
        notes.append(
            f"No region holds the {plural(nameless, 'feature')} without a {attribute!r} "
            f"({land.area_text(result.areas[-1])})."
        )
    if empty := sorted(set(filter(None, texts)) - set(index)):
        notes.append(f"Left out regions that have no area: {', '.join(map(repr, empty[:10]))}.")
    return result


def assign(found: Regions, points: np.ndarray, triangles: np.ndarray) -> np.ndarray:
    """Each node's region, or -1. Every region has a node, and as nearly as may be its true area."""
    count = len(found.names)
    if count == 0:
        return np.full(len(points), -1)
    if count > len(points):
        raise EpifemError(f"The mesh has {len(points):,} nodes for {count:,} regions. Ask for a finer one.")
    weights, nodes = node_areas(points, triangles), shapely.points(points)
    # Largest first, so that an enclave that is drawn on top of its neighbour keeps its nodes.
    polygon, node = shapely.STRtree(nodes).query(found.polygons, "intersects")
    owner = np.full(len(points), -1)
    order = np.argsort(-shapely.area(found.polygons)[polygon], kind="stable")
    owner[node[order]] = found.regions[polygon[order]]

    # Distances to whole polygons are slow, so measure them to points along the borders.
    spacing = np.sqrt(np.quantile(weights, 0.1)) / 4
    borders, source = shapely.get_coordinates(shapely.segmentize(found.polygons, spacing), return_index=True)
    outside = np.flatnonzero(owner < 0)
    owner[outside] = found.regions[source[KDTree(borders).query(points[outside])[1]]]

    _give_each_a_node(found, points, owner)
    if np.isclose(found.areas.sum(), weights.sum(), rtol=0.02):  # overlapping regions have no true areas
        _balance(found, nodes, triangles, weights, owner)
    return np.where(owner == count, -1, owner)


def area_note(found: Regions, owner: np.ndarray, weights: np.ndarray) -> list[str]:
    """A note if some regions' nodes stand for a very different area from the true one."""
    ratios = np.bincount(owner + 1, weights, len(found.names) + 1)[1:] / found.areas[:-1]
    errors = np.abs(np.log(ratios))
    if not (wrong := int(np.sum(errors > np.log(1.5)))):
        return []
    worst = errors.argmax()
    return [
        f"The mesh has the area of {plural(wrong, 'small or overlapped region')} only roughly: that of "
        f"{found.names[worst]!r} is {ratios[worst]:.3g} times the true one. Counts there are exact, but "
        "densities are not."
    ]


def _give_each_a_node(found: Regions, points: np.ndarray, owner: np.ndarray) -> None:
    held = np.bincount(owner, minlength=len(found.names) + 1)
    held[-1] = len(points) + 1
    centres = shapely.get_coordinates(shapely.point_on_surface(found.mainlands))
    for region in np.flatnonzero(held == 0):
        spare = np.flatnonzero(held[owner] > 1)
        node = spare[np.linalg.norm(points[spare] - centres[region], axis=1).argmin()]
        held[owner[node]] -= 1
        owner[node], held[region] = region, 1


def _balance(
    found: Regions, nodes: np.ndarray, triangles: np.ndarray, weights: np.ndarray, owner: np.ndarray
) -> None:
    """Hand nodes that straddle a border to the side that is short of area, the nearest first."""
    ends = np.vstack([triangles[:, [i, j]] for i in range(3) for j in range(3) if i != j])
    border = np.unique(ends[owner[ends[:, 0]] != owner[ends[:, 1]], 0])
    reach = 0.5 * np.sqrt(weights[border])
    if not len(border):
        return
    polygons = shapely.simplify(found.polygons, np.median(reach) / 20)
    polygon, near = shapely.STRtree(nodes[border]).query(polygons, "dwithin", reach.max())
    distance = shapely.distance(polygons[polygon], nodes[border[near]]) / reach[near]
    order = np.argsort(distance, kind="stable")[: np.count_nonzero(distance < 1)]
    offers = list(zip(border[near[order]].tolist(), found.regions[polygon[order]].tolist(), strict=True))

    areas = found.areas
    excess = (np.bincount(owner, weights, len(areas)) - areas * weights.sum() / areas.sum()).tolist()
    held = np.bincount(owner, minlength=len(areas)).tolist()
    # The sum of excess^2 / area falls with each move, so that small regions come first.
    cost, weight, region = (
        (1 / np.maximum(areas, 1e-12 * areas.sum())).tolist(),
        weights.tolist(),
        owner.tolist(),
    )
    for _ in range(10):
        moved = False
        for node, taker in offers:
            giver, w = region[node], weight[node]
            gain = cost[giver] * (2 * excess[giver] - w) - cost[taker] * (2 * excess[taker] + w)
            if giver != taker and held[giver] > 1 and gain > 0:
                excess[giver], excess[taker] = excess[giver] - w, excess[taker] + w
                held[giver], held[taker] = held[giver] - 1, held[taker] + 1
                region[node], moved = taker, True
        if not moved:
            break
    owner[:] = region
