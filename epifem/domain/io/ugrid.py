"""The native format: a domain as a UGRID dataset, with a version."""

from __future__ import annotations

import json
from typing import TYPE_CHECKING, Any

import numpy as np

from epifem.domain.parts import Parts
from epifem.errors import EpifemError

if TYPE_CHECKING:
    from epifem.domain.domain import Domain

FORMAT_VERSION = 1
# The attribute, array or section that holds the description in each kind of file.
DESCRIPTION = "epifem_domain"
_CELL_KINDS = {1: "vertex", 2: "edge", 3: "face", 4: "volume"}


def describe(domain: Domain) -> str:
    """Everything but the arrays, as ASCII JSON: any name survives any file format that way."""
    return json.dumps(
        {
            "version": FORMAT_VERSION,
            "dim": domain.dim,
            "vertices": domain.cells.shape[1],
            "crs": domain._crs_wkt,
            "regions": domain.regions,
            "region_codes": domain._region_codes,
            "fields": list(domain.fields),
            "notes": domain.notes,
        }
    )


def read_description(text: str | bytes) -> dict[str, Any]:
    """The inverse of `describe`. Refuses a newer format."""
    description = json.loads(text)
    if description["version"] > FORMAT_VERSION:
        raise EpifemError(
            f"The domain was saved in format {description['version']}, and this epifem reads up to format "
            f"{FORMAT_VERSION}. Upgrade epifem."
        )
    return description


def restore(description: dict[str, Any], points: Any, cells: Any, node_regions: Any, fields: list) -> Parts:
    """The parts of a saved domain. Raises ValueError if the arrays do not fit the description."""
    nodes, regions = len(points), description["regions"]
    if any(np.shape(array) != (nodes,) for array in (node_regions, *fields)):
        raise ValueError("an array does not have one value per node")
    if cells.shape[1] != description["vertices"] or cells.min() < 0 or cells.max() >= nodes:
        raise ValueError("the cells do not match the nodes")
    if not (np.isfinite(points).all() and np.bincount(cells.ravel(), minlength=nodes).all()):
        raise ValueError("a node is not finite or is in no cell")
    if not np.isin(node_regions, np.arange(-1, len(regions))).all():
        raise ValueError("a node is in a region that has no name")
    return Parts(
        points[:, : description["dim"]],
        cells,
        description["crs"],
        regions,
        node_regions,
        description["region_codes"],
        dict(zip(description["fields"], fields, strict=True)),
        description["notes"],
    )


def conventions(domain: Domain) -> str:
    """CF takes in UGRID's meshes up to surfaces, but not its solids."""
    return "UGRID-1.0" if domain.cells.shape[1] == 4 else "CF-1.11 UGRID-1.0"


def variables(domain: Domain) -> dict[str, tuple[tuple[str, ...], np.ndarray, dict[str, Any]]]:
    """Name -> (dimensions, values, attributes). Fields get a prefix, so that results can use any name."""
    vertices = domain.cells.shape[1]
    # UGRID wants a coordinate even for well-mixed places, which get their numbers.
    points = domain.points if domain.dim else np.arange(len(domain.points), dtype=float)[:, None]
    kind, axes = _CELL_KINDS[vertices], "xyz"[: points.shape[1]]
    on_nodes: dict[str, Any] = {"mesh": "mesh", "location": "node"}
    topology = {
        "cf_role": "mesh_topology",
        "long_name": "the mesh",
        "topology_dimension": np.int32(vertices - 1),
        "node_coordinates": " ".join(f"mesh_node_{axis}" for axis in axes),
        f"{kind}_node_connectivity": f"mesh_{kind}_nodes",
        DESCRIPTION: describe(domain),
    }
    result: dict[str, Any] = {"mesh": ((), np.array(0, np.int32), topology)}
    for axis, values in zip(axes, points.T, strict=True):
        attributes = {"long_name": f"{axis} of the nodes", "units": "km" if domain.geographic else "1"}
        if domain.geographic and axis != "z":
            attributes |= {"standard_name": f"projection_{axis}_coordinate", "grid_mapping": "mesh_crs"}
        result[f"mesh_node_{axis}"] = ("node",), values, attributes
    connectivity = {
        "cf_role": f"{kind}_node_connectivity",
        "long_name": "the nodes of each cell",
        "start_index": domain.cells.dtype.type(0),
    }
    if kind == "vertex":  # UGRID's meshes of points have no cells
        del topology["vertex_node_connectivity"], connectivity["cf_role"]
    result[f"mesh_{kind}_nodes"] = (f"mesh_{kind}", "mesh_corner"), domain.cells, connectivity
    if kind == "volume":
        topology["volume_shape_type"] = "mesh_volume_types"
        shape = {"cf_role": "volume_shape_type", "flag_values": np.int8(0), "flag_meanings": "tetrahedron"}
        shape["long_name"] = "the shape of each cell"
        result["mesh_volume_types"] = ("mesh_volume",), np.zeros(len(domain.cells), np.int8), shape
    if domain.geographic:
        result["mesh_crs"] = (), np.array(0, np.int32), _grid_mapping(domain)
        on_nodes |= {"grid_mapping": "mesh_crs", "coordinates": topology["node_coordinates"]}
    meaning = {"long_name": "position in the list of regions, or -1"}
    result["mesh_node_region"] = ("node",), domain.node_regions, on_nodes | meaning
    for name, values in domain.fields.items():
        result[f"mesh_field_{name}"] = ("node",), values, on_nodes | {"long_name": name}
    return result


def _grid_mapping(domain: Domain) -> dict[str, Any]:
    """The projection in CF's words, and as the `wkt` that QGIS reads."""
    crs: Any = domain.crs
    known = {key: value for key, value in crs.to_cf().items() if value != "unknown"}
    return known | {"crs_wkt": domain._crs_wkt, "wkt": domain._crs_wkt, "long_name": "the projection"}


def from_variables(stored: Any, text: str) -> Parts:
    """The parts held by a mapping from the variables' names to their values."""

    def array(name: str) -> np.ndarray:
        return np.asarray(stored[f"mesh_{name}"][...])

    description = read_description(text)
    node_regions = array("node_region")
    axes = [array(f"node_{axis}") for axis in "xyz"[: description["dim"]]]
    points = np.column_stack(axes) if axes else np.empty((len(node_regions), 0))
    cells = array(f"{_CELL_KINDS[description['vertices']]}_nodes")
    return restore(
        description, points, cells, node_regions, [array(f"field_{name}") for name in description["fields"]]
    )
