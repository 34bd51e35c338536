"""Domains written to files, in the formats that can hold all of one."""

from __future__ import annotations

import os
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from epifem.domain.io import ugrid
from epifem.errors import EpifemError
from epifem.files import replacing_file

if TYPE_CHECKING:
    from epifem.domain.domain import Domain

# The point data that holds `node_regions` in formats other than NetCDF.
NODE_REGIONS = "epifem:region"
_MESHIO_CELLS = {2: "line", 3: "triangle", 4: "tetra"}


def _netcdf(domain: Domain, path: Path) -> None:
    from epifem import netcdf

    with netcdf.writing(path, "A domain made by epifem", ugrid.conventions(domain), compress=True) as file:
        for name, variable in ugrid.variables(domain).items():
            file.add(name, *variable)


def _arrays(domain: Domain) -> tuple[np.ndarray, np.ndarray, dict[str, np.ndarray]]:
    """Points with three coordinates, cells and point data."""
    data = {NODE_REGIONS: domain.node_regions, **domain.fields}
    points = np.pad(domain.points, ((0, 0), (0, 3 - domain.dim)))
    return points, domain.cells.copy(), {name: values.copy() for name, values in data.items()}


def _vtk(domain: Domain, path: Path) -> None:
    import pyvista

    points, cells, data = _arrays(domain)
    kind = {2: pyvista.CellType.LINE, 3: pyvista.CellType.TRIANGLE, 4: pyvista.CellType.TETRA}[cells.shape[1]]
    grid = pyvista.UnstructuredGrid({kind: cells}, points)
    grid.point_data.update(data)
    grid.field_data[ugrid.DESCRIPTION] = np.frombuffer(ugrid.describe(domain).encode(), np.uint8).copy()
    grid.save(path)


def _gmsh(domain: Domain, path: Path) -> None:
    """Write a .msh file, with the regions as physical groups: a cell goes with most of its nodes."""
    import meshio

    points, cells, data = _arrays(domain)
    votes = domain.node_regions[cells]
    winner = (votes[:, :, None] == votes[:, None, :]).sum(axis=2).argmax(axis=1)
    tags = votes[np.arange(len(cells)), winner] + 1
    names = {
        " ".join(name.replace('"', "'").split()): np.array([tag, cells.shape[1] - 1])
        for tag, name in enumerate(domain.regions, 1)
    }
    mesh = meshio.Mesh(
        points,
        [(_MESHIO_CELLS[cells.shape[1]], cells)],
        {name: values.astype(np.float64) for name, values in data.items()},
        {"gmsh:physical": [tags], "gmsh:geometrical": [tags + 1]},
        names,
    )
    meshio.gmsh.write(path, mesh, fmt_version="2.2", binary=True)
    with path.open("a", encoding="ascii", newline="\n") as file:
        file.write(f"${ugrid.DESCRIPTION}\n{ugrid.describe(domain)}\n$End{ugrid.DESCRIPTION}\n")


def _xdmf(domain: Domain, path: Path) -> None:
    """Write an .xdmf file with its arrays inline, so that the domain is one file that can be moved."""
    from xml.etree import ElementTree

    import meshio

    points, cells, data = _arrays(domain)
    meshio.xdmf.write(
        path, meshio.Mesh(points, [(_MESHIO_CELLS[cells.shape[1]], cells)], data), data_format="XML"
    )
    tree = ElementTree.parse(path)
    # meshio reads back no <Information>, but every reader passes over a processing instruction.
    tree.getroot().append(ElementTree.PI(ugrid.DESCRIPTION, ugrid.describe(domain).replace(">", r"\u003e")))
    tree.write(path, encoding="utf-8")


_WRITERS = {".nc": _netcdf, ".vtu": _vtk, ".vtk": _vtk, ".msh": _gmsh, ".xdmf": _xdmf, ".xmf": _xdmf}


def write(domain: Domain, destination: str | os.PathLike) -> Path:
    """Write a domain in the format that the suffix names. A failure leaves an earlier file whole."""
    path = Path(destination).expanduser()
    suffix = path.suffix.lower()
    if suffix not in _WRITERS:
        fault = (
            f"a {suffix} file cannot keep the CRS, regions and fields" if suffix else "the name has no suffix"
        )
        raise EpifemError(
            f"Cannot save a domain as {path.name!r}: {fault}. Use .nc, .vtu, .vtk, .msh or .xdmf."
        )
    if domain.dim == 0 and suffix != ".nc":
        raise EpifemError(f"A well-mixed domain has no mesh for a {suffix} file. Save it as .nc.")
    with replacing_file(path) as draft:
        # Some writers go by the suffix, which may be in capitals or differ behind a link.
        written = draft.with_name(f"domain{suffix}")
        _WRITERS[suffix](domain, written)
        written.replace(draft)
    return path
