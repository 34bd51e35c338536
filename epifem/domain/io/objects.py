"""The mesh objects of scikit-fem, meshio and PyVista, in one form."""

import re
from typing import Any

import numpy as np

from epifem.domain.io.repair import FAMILIES, RawMesh
from epifem.domain.io.ugrid import DESCRIPTION
from epifem.errors import EpifemError

# Integer cell data that says which part a cell belongs to, in order of preference.
_TAGS = (
    "gmsh:physical",
    "region",
    "regions",
    "regionid",
    "subdomains",
    "material",
    "materialid",
    "materialids",
    "mat_id",
    "cellentityids",
    "medit:ref",
    "tetgen:ref",
    "nastran:ref",
    "netgen:index",
    "avsucd:material",
    "cell_tags",
    "name_to_read",
)
# Point data that a format keeps for itself.
_BOOKKEEPING = re.compile(r"(gmsh|medit|tetgen|nastran|obj|skfem|ugrid|su2):|vtk[A-Z]|point_tags$")
_VTK_FAMILIES = {
    "vertex": (0, 1, 2),
    "line": (3, 21, 35, 68, 75),
    "triangle": (5, 22, 34, 69, 76),
    "polygon": (7,),
    "quad": (8, 9, 23, 28, 30, 70, 77),
    "tetra": (10, 24, 71, 78),
    "hexahedron": (11, 12, 25, 29, 33, 72, 79),
    "wedge": (13, 26, 31, 32, 73, 80),
    "pyramid": (14, 27, 37),
}
_POLY_LINE, _STRIP, _PIXEL, _VOXEL = 4, 6, 8, 11


def from_object(mesh: Any) -> RawMesh:
    """The raw mesh of a scikit-fem, meshio or PyVista object.

    The libraries are told apart by name, so that none is imported for another's mesh.
    """
    libraries = {kind.__module__.partition(".")[0] for kind in type(mesh).__mro__}
    if "skfem" in libraries and hasattr(mesh, "doflocs") and hasattr(mesh, "t"):
        return _from_skfem(mesh)
    if "meshio" in libraries and hasattr(mesh, "cells"):
        return from_meshio(mesh)
    if (
        "pyvista" in libraries
        and hasattr(mesh, "cast_to_unstructured_grid")
        and not hasattr(mesh, "n_blocks")
    ):
        return from_pyvista(mesh)
    if "pyvista" in libraries and hasattr(mesh, "n_blocks"):
        return from_pyvista(mesh.combine())
    raise EpifemError(
        f"A {type(mesh).__name__} is not a mesh. Give a scikit-fem, meshio or PyVista mesh, or use "
        "Domain.from_boundary for an outline."
    )


def _from_skfem(mesh: Any) -> RawMesh:
    if type(mesh).__name__.endswith("DG"):
        raise EpifemError(
            "Periodic and discontinuous scikit-fem meshes are not supported. Give the plain mesh."
        )
    families = {
        "RefLine": "line",
        "RefTri": "triangle",
        "RefQuad": "quad",
        "RefTet": "tetra",
        "RefWedge": "wedge",
    }
    family, cells = families.get(mesh.refdom.__name__, "hexahedron"), mesh.t.T
    if family == "hexahedron":
        cells = cells[:, [0, 3, 6, 2, 1, 5, 7, 4]]
    if mesh.elem.edge_dofs or mesh.elem.facet_dofs:
        cells = np.hstack([cells, mesh.dofs.element_dofs[cells.shape[1] :].T])
    groups = [
        (str(name), np.arange(len(cells))[members]) for name, members in (mesh.subdomains or {}).items()
    ]
    return RawMesh(mesh.doflocs.T, [(family, cells)], groups)


def _unsupported(kind: str) -> EpifemError:
    return EpifemError(f"Cells of type {kind} are not supported. Export the mesh as triangles or tetrahedra.")


def _family(kind: str) -> str:
    """The family of a meshio cell type such as "tetra10" or "VTK_LAGRANGE_CURVE"."""
    name = re.sub(r"^vtk_(lagrange|bezier)_|\d+$", "", kind.lower())
    name = {"curve": "line", "quadrilateral": "quad", "tetrahedron": "tetra"}.get(name, name)
    if name not in FAMILIES:
        raise _unsupported(kind)
    return name


def _groups(cell_data: dict[str, np.ndarray], ranks: np.ndarray, names: dict) -> list[tuple[str, np.ndarray]]:
    """Groups among the cells of the highest dimension. `names` maps (dimension, tag) to a name."""
    rank = ranks.max(initial=0)
    top = np.flatnonzero(ranks == rank)
    cell_data = {key: values.ravel()[top] for key, values in cell_data.items() if values.size == len(ranks)}
    if marks := [key for key in cell_data if key.startswith("skfem:s:")]:
        return [(key.removeprefix("skfem:s:"), top[cell_data[key] != 0]) for key in marks]
    for key in sorted(
        (key for key in cell_data if key.lower() in _TAGS), key=lambda key: _TAGS.index(key.lower())
    ):
        tags = cell_data[key]
        if tags.dtype.kind in "US":
            return [(str(tag), top[tags == tag]) for tag in np.unique(tags) if tag]
        if not (np.isfinite(tags) & (tags == tags.round())).all():
            continue
        distinct = [int(tag) for tag in np.unique(tags) if tag != 0 or key != "gmsh:physical"]
        # One unnamed tag on every cell is a format's default, not a region.
        if (tags != tags[:1]).any() or any((rank, tag) in names for tag in distinct):
            return [(names.get((rank, tag), str(tag)), top[tags == tag]) for tag in distinct]
    return []


def _raw(points: np.ndarray, blocks: list, groups: list, point_data: Any, field_data: Any) -> RawMesh:
    data = {
        str(name): np.asarray(point_data[name]) for name in point_data if not _BOOKKEEPING.match(str(name))
    }
    description = (
        np.asarray(field_data[DESCRIPTION], np.uint8).tobytes() if DESCRIPTION in field_data else None
    )
    return RawMesh(points, blocks, groups, data, description)


def from_meshio(mesh: Any, names: dict[tuple[int, int], str] | None = None) -> RawMesh:
    """The raw mesh of a meshio object.

    Groups are the named cell sets, or else integer tags. `names` maps (dimension, tag) to a name.
    """
    blocks = [(_family(block.type), np.asarray(block.data)) for block in mesh.cells]
    sizes = [len(cells) for _, cells in blocks]
    ranks = np.repeat([FAMILIES[family][0] for family, _ in blocks], sizes).astype(int)
    groups = []
    for name, members in mesh.cell_sets.items():
        if not name.startswith("gmsh:"):
            parts = zip(np.cumsum([0, *sizes]), members, strict=False)
            numbers = [
                start + np.asarray(part, np.int64).ravel() for start, part in parts if part is not None
            ]
            if numbers and (ranks[np.concatenate(numbers)] == ranks.max()).any():
                groups.append((name, np.concatenate(numbers)))
    if names is None:
        pairs = {name: np.asarray(pair) for name, pair in mesh.field_data.items()}
        names = {(pair[1], pair[0]): name for name, pair in pairs.items() if pair.shape == (2,)}
        for tag, titles in getattr(mesh, "cell_tags", {}).items():
            names[ranks.max(initial=0), tag] = ", ".join(titles)
    cell_data = {
        key: np.concatenate([np.ravel(part) for part in parts])
        for key, parts in mesh.cell_data.items()
        if parts
    }
    return _raw(
        mesh.points, blocks, groups or _groups(cell_data, ranks, names), mesh.point_data, mesh.field_data
    )


def from_pyvista(mesh: Any) -> RawMesh:
    import pyvista

    grid = mesh.cast_to_unstructured_grid()
    families = {kind: family for family, kinds in _VTK_FAMILIES.items() for kind in kinds}
    kinds, nodes = np.asarray(grid.celltypes), np.asarray(grid.cell_connectivity)
    offsets = (
        np.asarray(pyvista.convert_array(grid.GetCells().GetOffsetsArray()))
        if len(kinds)
        else np.zeros(1, int)
    )
    widths = np.diff(offsets)
    blocks, origins = [], [np.empty(0, int)]
    for key in np.unique(widths * 256 + kinds):
        width, kind = divmod(int(key), 256)
        members = np.flatnonzero((kinds == kind) & (widths == width))
        cells = nodes[offsets[members, None] + np.arange(width)]
        if kind in (_POLY_LINE, _STRIP):
            family, corners = ("line", 2) if kind == _POLY_LINE else ("triangle", 3)
            cells = np.lib.stride_tricks.sliding_window_view(cells, corners, axis=1).reshape(-1, corners)
            members = np.repeat(members, width - corners + 1)
        elif kind in families:
            family = families[kind]
            if kind in (_PIXEL, _VOXEL):
                cells = cells[:, [0, 1, 3, 2, 4, 5, 7, 6][:width]]
        else:
            raise _unsupported(pyvista.CellType(kind).name.lower())
        blocks.append((family, cells))
        origins.append(members)
    order = np.concatenate(origins)
    ranks = np.repeat(
        [FAMILIES[family][0] for family, _ in blocks], [len(cells) for _, cells in blocks]
    ).astype(int)
    cell_data = {name: np.asarray(values)[order] for name, values in grid.cell_data.items()}
    return _raw(
        np.asarray(grid.points),
        blocks,
        _groups(cell_data, ranks, {}),
        dict(grid.point_data.items()),
        mesh.field_data,
    )
