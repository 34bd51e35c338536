"""From a boundary as a user has it to a mesh with regions."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import shapely

from epifem.checks import name_tuple
from epifem.errors import EpifemError, plural, warn
from epifem.meshing.limits import DEFAULT_NODES, check_nodes, require_resolution
from epifem.meshing.mesher import Mesh, Mesher
from epifem.meshing.nesting import nesting_note
from epifem.meshing.outline import severed
from epifem.meshing.polygons import holes, parts
from epifem.meshing.regions import area_note, assign, districts
from epifem.meshing.territory import Territory, territory
from epifem.meshing.triangulate import node_areas
from epifem.readers.accounts import account
from epifem.readers.features import read_features
from epifem.readers.projection import distortion_note, project


@dataclass(frozen=True, eq=False)
class BoundaryMesh:
    """The triangles that fill a boundary, with their regions.

    Points are in km on the projection `crs_wkt`, or in the source's own units if that is None.
    """

    points: np.ndarray
    triangles: np.ndarray
    crs_wkt: str | None
    region_names: list[str]
    node_regions: np.ndarray
    region_codes: dict[str, list[str]]
    notes: list[str]
    outline: shapely.MultiPolygon


def mesh_boundary(
    source: Any,
    size: Any,
    nodes: int | None,
    regions: str | Sequence[str] | None,
    where: Mapping[str, Any] | None,
    crs: Any,
    refine: Any,
    evaluate: Callable[[BoundaryMesh, Any], np.ndarray],
) -> BoundaryMesh:
    """The mesh that `Domain.from_boundary` describes.

    A `size` that varies and `refine` are values in space, which only a domain understands:
    `evaluate(mesh, value)` gives one at the nodes of a trial mesh.
    """
    varies = callable(size) or isinstance(size, str | Mapping) or hasattr(size, "_on")
    require_resolution(None if varies else size, nodes)
    if varies and refine is not None:
        raise EpifemError("A `size` that varies already says where the mesh is fine. Leave out `refine`.")
    if size is None and nodes is None:
        nodes = DEFAULT_NODES
    check_nodes(nodes or 0, "The mesh")

    attributes = name_tuple(regions, "`regions`") if isinstance(regions, list | tuple) else regions
    features = read_features(source, where, attributes)
    land = territory(features, crs)
    notes = list(land.notes)
    notes += nesting_note(features, land)
    found = districts(features, land, attributes, notes)

    def with_regions(mesh: Mesh) -> BoundaryMesh:
        owners = assign(found, mesh.points, mesh.triangles)
        return BoundaryMesh(
            mesh.points, mesh.triangles, land.crs_wkt, found.names, owners, found.codes, notes, land.shape
        )

    def on_nodes(mesh: Mesh) -> np.ndarray:
        if isinstance(refine, np.ndarray | list | tuple):
            return _density_of_rows(refine, mesh, land.crs_wkt)
        return evaluate(with_regions(mesh), size if varies else refine)

    mesher = Mesher(land.shape, found.mainlands, found.areas[:-1])
    if varies:
        mesh = mesher.following(on_nodes, nodes)
    elif refine is not None:
        mesh = mesher.refined(on_nodes, size, nodes)
    else:
        mesh = mesher.even(size, nodes)

    notes += _changes(land, mesh.outline)
    if nodes is not None and len(mesh.points) > 1.5 * nodes + 20:
        notes.append(
            f"The mesh has {len(mesh.points):,} nodes and not {nodes:,.0f}: its outline and regions need "
            "them."
        )
    weights = node_areas(mesh.points, mesh.triangles)
    if land.crs_wkt:
        notes += distortion_note(land.crs_wkt, mesh.points, weights)
    result = with_regions(mesh)
    notes += area_note(found, result.node_regions, weights)
    for note in notes:
        warn(note)
    account(
        f"Boundary: {features.name}",
        f"{plural(len(set(land.owners)), 'feature')} used, making {plural(len(found.names), 'region')}",
        f"total {land.area_text(land.shape.area)}, in {'km' if land.crs_wkt else 'the units of the source'}",
    )
    return result


def _density_of_rows(rows: Any, mesh: Mesh, crs_wkt: str | None) -> np.ndarray:
    from scipy.spatial import KDTree

    try:
        table = np.array(rows, np.float64)
    except (TypeError, ValueError):
        table = np.empty(0)
    if table.ndim != 2 or table.shape[1] not in (2, 3) or not np.isfinite(table).all():
        raise EpifemError("An array as `refine` has one row per place: (lon, lat) or (lon, lat, count).")
    places = project(crs_wkt, table[:, :2]) if crs_wkt else table[:, :2]
    weights = node_areas(mesh.points, mesh.triangles)
    distance, nearest = KDTree(mesh.points).query(np.nan_to_num(places, posinf=1e30, neginf=-1e30))
    counts = (table[:, 2] if table.shape[1] == 3 else 1.0) * (distance < 2 * np.sqrt(weights.max()))
    return np.bincount(nearest, counts, len(weights)) / weights


def _changes(land: Territory, outline: shapely.MultiPolygon) -> list[str]:
    """What the mesh lacks or has gained, compared with the boundary."""
    notes = []
    shapely.prepare(outline)
    pieces, gaps = parts(land.shape)[0], holes(land.shape)
    dropped = shapely.area(pieces[~shapely.intersects(outline, pieces)])
    filled = shapely.area(gaps[shapely.covers(outline, gaps)])
    # Rounding leaves gaps between neighbours that nobody drew.
    filled = filled[filled > 1e-12 * land.shape.area]
    if len(dropped):
        notes.append(
            f"Dropped {plural(len(dropped), 'island')} too small for the mesh "
            f"({land.area_text(dropped.sum())})."
        )
    if len(filled):
        notes.append(
            f"Filled {plural(len(filled), 'hole')} too narrow for the mesh ({land.area_text(filled.sum())})."
        )
    if cuts := severed(land.shape, outline):
        notes.append(f"Cut {plural(cuts, 'neck')} of land too narrow for the mesh. A finer mesh keeps more.")
    if joins := severed(outline, land.shape):
        notes.append(f"Closed {plural(joins, 'gap')} between large pieces, too narrow for the mesh.")
    change = outline.area / land.shape.area - 1
    if abs(change) > 0.001:
        notes.append(
            f"Simplifying the outline changed its area by {change:+.2%} "
            f"({land.area_text(abs(change) * land.shape.area)})."
        )
    return notes
