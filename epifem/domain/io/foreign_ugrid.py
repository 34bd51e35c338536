"""The mesh in another program's UGRID file, such as those of Delft3D, SCHISM, ADCIRC and QGIS."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from epifem.domain.io.repair import RawMesh
from epifem.errors import EpifemError, warn
from epifem.readers.grids import Stored, opened, stated_crs

_FAMILIES = {
    "edge": {2: "line"},
    "face": {3: "triangle", 4: "quad"},
    "volume": {4: "tetra", 5: "pyramid", 6: "wedge", 8: "hexahedron"},
}


def read_ugrid(path: Path) -> tuple[RawMesh, Any]:
    """The mesh of the highest dimension, and its coordinate system if the file states one."""
    with opened(path) as file:
        meshes = [file[name] for name in file.variables if file[name].attrs.get("cf_role") == "mesh_topology"]
        if not meshes:
            raise EpifemError(
                f"{path.name} holds no UGRID mesh. If it is a grid of values, read it as a Raster; otherwise "
                "export its mesh as .vtu or .msh."
            )
        mesh = max(meshes, key=lambda each: int(each.attrs.get("topology_dimension", 0)))
        if len(meshes) > 1:
            warn(f"{path.name} holds {len(meshes)} meshes, of which {mesh.name!r} was read.")
        axes = [file[name] for name in mesh.attrs["node_coordinates"].split()]
        # The conventions do not fix the order of the coordinates, and some files list two sets.
        degrees = [
            [each for each in axes if _is(each, kind)]
            for kind in ("longitude|degrees?_?e.*", "latitude|degrees?_?n.*")
        ]
        crs: str | None
        if all(degrees):
            axes, crs = [degrees[0][0], degrees[1][0], *axes[2:3] * (len(axes) == 3)], "EPSG:4326"
        else:
            axes.sort(key=lambda each: not _is(each, "projection_x_coordinate"))
            crs = _projection(axes[0], file)
        points = np.column_stack([_values(each) for each in axes])
        data = {
            str(name).removeprefix(f"{mesh.name}_"): _values(each)
            for name, each in file.variables.items()
            if each.dims == axes[0].dims and each.dtype.kind in "iuf"
            if name not in (*mesh.attrs["node_coordinates"].split(), *each.dims)
        }
        if crs and str(axes[0].attrs.get("units")) == "km" and '"metre"' in crs:
            points[:, :2] *= 1000
        return RawMesh(points, _cells(mesh, file, len(points)), point_data=data), crs


def _is(variable: Any, pattern: str) -> bool:
    return any(
        re.fullmatch(pattern, str(variable.attrs.get(key)), re.I) for key in ("standard_name", "units")
    )


def _values(variable: Any) -> np.ndarray:
    stored = Stored(variable)
    return np.ma.filled(stored(variable.values).astype(float), np.nan) * stored.scale + stored.offset


def _projection(axis: Any, file: Any) -> str | None:
    import pyproj

    codes = {int(each.attrs["epsg"]) for each in file.variables.values() if "epsg" in each.attrs} - {0}
    return pyproj.CRS.from_epsg(codes.pop()).to_wkt() if len(codes) == 1 else stated_crs(axis, file)


def _cells(mesh: Any, file: Any, nodes: int) -> list[tuple[str, np.ndarray]]:
    kind = [kind for kind in _FAMILIES if f"{kind}_node_connectivity" in mesh.attrs][-1]
    table = file[mesh.attrs[f"{kind}_node_connectivity"]]
    along = mesh.attrs.get(f"{kind}_dimension")
    if along not in table.dims:
        along = table.dims[int(table.shape[0] in (2, 3, 4) and table.shape[1] > 12)]
    numbers = _values(table.transpose(along, ...))
    first = int(table.attrs.get("start_index", np.nanmax(numbers) == nodes))
    given = numbers >= first  # a cell with fewer corners than the most is filled up
    corners = given.sum(axis=1)
    return [
        (
            _FAMILIES[kind].get(count, "polygon"),
            (numbers[corners == count][given[corners == count]] - first).astype(np.int64).reshape(-1, count),
        )
        for count in np.unique(corners[corners > 0]).tolist()
    ]
