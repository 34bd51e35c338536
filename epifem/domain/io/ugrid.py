"""The native format: a domain as a UGRID dataset, with a version."""

from __future__ import annotations

import json
from typing import TYPE_CHECKING, Any

import numpy as np

from epifem.domain.parts import Parts
from epifem.errors import EpifemError

if TYPE_CHECKING:
    import xarray as xr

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


def variables(domain: Domain) -> dict[str, tuple[tuple[str, ...], np.ndarray, dict[str, Any]]]:
    """Name -> (dimensions, values, attributes). Fields get a prefix, so that results can use any name."""
    vertices = domain.cells.shape[1]
    kind, axes = _CELL_KINDS[vertices], "xyz"[: domain.dim]
    on_nodes: dict[str, Any] = {"mesh": "mesh", "location": "node"}
    topology = {
        "cf_role": "mesh_topology",
        "topology_dimension": np.int32(vertices - 1),
        "node_coordinates": " ".join(f"mesh_node_{axis}" for axis in axes),
        f"{kind}_node_connectivity": f"mesh_{kind}_nodes",
        DESCRIPTION: describe(domain),
    }
    result: dict[str, Any] = {"mesh": ((), np.array(0, np.int32), topology)}
    for axis, values in zip(axes, domain.points.T, strict=True):
        attributes = {"units": "km"} if domain.geographic else {}
        if axis != "z":
            attributes["standard_name"] = f"projection_{axis}_coordinate"
        result[f"mesh_node_{axis}"] = ("node",), values, attributes
    connectivity = {"cf_role": f"{kind}_node_connectivity", "start_index": np.int32(0)}
    result[f"mesh_{kind}_nodes"] = (f"mesh_{kind}", "mesh_corner"), domain.cells, connectivity
    if kind == "volume":
        topology["volume_shape_type"] = "mesh_volume_types"
        shape = {"cf_role": "volume_shape_type", "flag_values": np.int8(0), "flag_meanings": "tetrahedron"}
        result["mesh_volume_types"] = ("mesh_volume",), np.zeros(len(domain.cells), np.int8), shape
    if domain.geographic:
        result["mesh_crs"] = (), np.array(0, np.int32), {"crs_wkt": domain._crs_wkt}
        on_nodes["grid_mapping"] = "mesh_crs"
    meaning = {"long_name": "position in the list of regions, or -1"}
    result["mesh_node_region"] = ("node",), domain.node_regions, on_nodes | meaning
    for name, values in domain.fields.items():
        result[f"mesh_field_{name}"] = ("node",), values, on_nodes | {"long_name": name}
    return result


def from_variables(stored: Any, text: str) -> Parts:
    """The parts held by the variables of a netCDF4 or xarray dataset."""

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


def to_dataset(domain: Domain) -> xr.Dataset:
    """The domain as UGRID. Its variables are `mesh` and `mesh_*`, and its node dimension is `node`."""
    import xarray as xr

    return xr.Dataset(variables(domain), attrs={"Conventions": "CF-1.11 UGRID-1.0"})


def from_dataset(dataset: xr.Dataset) -> Domain:
    """The domain in a dataset made by `to_dataset`. Other variables are ignored."""
    from epifem.domain.domain import Domain

    try:
        return Domain._of(from_variables(dataset.variables, dataset["mesh"].attrs[DESCRIPTION]))
    except (KeyError, TypeError, ValueError) as fault:
        raise EpifemError(f"The dataset holds no complete epifem domain ({fault}). Save it again.") from fault
