"""The place where an epidemic runs: a mesh with its operators, regions and fields."""

from __future__ import annotations

import copy
import html
import os
from collections.abc import Mapping
from functools import cached_property
from pathlib import Path
from types import MappingProxyType
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse

from epifem.domain import shapes
from epifem.domain.assembly import Elements, skfem_mesh
from epifem.domain.parts import RESERVED_NAMES, Parts
from epifem.domain.quality import Quality, quality
from epifem.domain.simplices import CELL_NAMES, frozen
from epifem.domain.values import Evaluator, as_numbers
from epifem.errors import EpifemError, listing, plural, suggest
from epifem.files import packaged_folder
from epifem.meshing.limits import check_nodes

if TYPE_CHECKING:
    import pyproj


class Domain:
    """A mesh of segments, triangles or tetrahedra with P1 elements and no flux through its boundary.

    `Domain(mesh)` wraps a scikit-fem mesh, whose subdomains become regions; the class methods make or read
    one. A domain never changes. A geographic domain is in km on an equal-area projection.
    """

    def __init__(self, mesh: Any) -> None:
        from epifem.domain.io.objects import from_object
        from epifem.domain.io.repair import tidy

        if isinstance(mesh, str | os.PathLike):
            raise EpifemError(
                "Domain(mesh) takes a mesh object. For a file, use Domain.read or Domain.from_boundary."
            )
        self._fill(tidy(from_object(mesh), weld=False))
        if type(mesh).__name__ in ("MeshLine1", "MeshTri1", "MeshTet1") and (
            np.array_equal(mesh.p.T, self.points) and np.array_equal(mesh.t.T, self.cells)
        ):
            self.__dict__["mesh"] = mesh

    def _fill(self, parts: Parts) -> None:
        nodes = len(parts.points)
        check_nodes(nodes, "The mesh")
        self._elements = Elements(parts.points, parts.cells)
        self._crs_wkt = parts.crs_wkt
        self._regions = tuple(map(str, parts.regions))
        self._node_regions = frozen(
            np.full(nodes, -1) if parts.node_regions is None else parts.node_regions, np.int32
        )
        self._region_codes = {name: list(codes) for name, codes in parts.region_codes.items()}
        self._fields = {name: frozen(values, np.float64) for name, values in parts.fields.items()}
        self._notes = tuple(parts.notes)

    @classmethod
    def _of(cls, parts: Parts) -> Domain:
        domain = cls.__new__(cls)
        domain._fill(parts)
        return domain

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in self.__dict__.items() if name not in ("mesh", "crs")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        for array in (self._node_regions, *self._fields.values()):
            array.flags.writeable = False

    @classmethod
    def well_mixed(cls) -> Domain:
        """One node of measure 1, on which a model is an ODE, an SDE or a counting process."""
        return cls._of(Parts(np.empty((1, 0)), np.zeros((1, 1), int)))

    @classmethod
    def interval(cls, a: float, b: float, size: float) -> Domain:
        """The line from `a` to `b`, in equal steps of about `size`."""
        return cls._of(Parts(*shapes.interval(a, b, size)))

    @classmethod
    def rectangle(cls, width: float, height: float, size: float) -> Domain:
        """A rectangle that starts at the origin, with edges of about `size`."""
        return cls._of(Parts(*shapes.rectangle(width, height, size)))

    @classmethod
    def disk(cls, radius: float, size: float) -> Domain:
        """A disk centred on the origin, with edges of about `size`."""
        return cls._of(Parts(*shapes.disk(radius, size)))

    @classmethod
    def box(cls, width: float, height: float, depth: float, size: float) -> Domain:
        """A box that starts at the origin, with nodes about `size` apart along x, y and z."""
        return cls._of(Parts(*shapes.box(width, height, depth, size)))

    @classmethod
    def ball(cls, radius: float, size: float) -> Domain:
        """A ball centred on the origin, with edges of about `size`. Needs gmsh."""
        from epifem.meshing.solids import mesh_ball

        return cls._of(Parts(*mesh_ball(*shapes.positive(radius=radius, size=size))))

    @classmethod
    def from_boundary(
        cls,
        source: Any,
        size: Any = None,
        nodes: int | None = None,
        regions: str | None = None,
        where: Mapping[str, Any] | None = None,
        crs: Any = None,
        *,
        refine: Any = None,
    ) -> Domain:
        """Mesh a GIS file, a GeoDataFrame or a shapely geometry. Needs gmsh.

        `size` is the edge length in km, or `nodes` a rough node count. `regions` is the attribute that names
        regions, and `where` a filter such as {"name": "Norway"}. `crs` is the source's CRS if it states none,
        or "planar" for a plain 2D domain. `size` may vary in space, like any value. `refine` is a density,
        such as a Raster or Points of people, and makes the mesh finer where it is high.
        """
        from epifem.meshing.boundary import BoundaryMesh, mesh_boundary

        def of(mesh: BoundaryMesh) -> Domain:
            named = mesh.region_names, mesh.node_regions, mesh.region_codes
            return cls._of(Parts(mesh.points, mesh.triangles, mesh.crs_wkt, *named, notes=mesh.notes))

        def evaluate(trial: BoundaryMesh, value: Any) -> np.ndarray:
            return of(trial).evaluate(value)

        return of(mesh_boundary(source, size, nodes, regions, where, crs, refine, evaluate))

    @classmethod
    def from_solid(
        cls, path: str | os.PathLike, size: float | None = None, nodes: int | None = None
    ) -> Domain:
        """Fill a closed STL surface or a STEP solid with tetrahedra: of edge `size`, or about `nodes`."""
        from epifem.meshing.solids import mesh_solid

        return cls._of(Parts(*mesh_solid(path, size, nodes)))

    @classmethod
    def example(cls, name: str) -> Domain:
        """A country that ships with epifem, such as "ivory_coast", with regions and a `population` field."""
        folder = packaged_folder("meshes")
        known = sorted(path.stem for path in folder.glob("*.nc"))
        if name not in known:
            raise EpifemError(f"There is no example domain {name!r}. {suggest(name, known)}")
        domain = cls.read(folder / f"{name}.nc")
        domain._notes = ()  # they are about the source's outline, which the user has never seen
        return domain

    @classmethod
    def read(cls, path: Any) -> Domain:
        """A saved domain, any mesh file that meshio reads, or a meshio, scikit-fem or PyVista object.

        Cells are cut into simplices, duplicate nodes welded and unused ones dropped; `notes` lists what was
        done. Physical groups become regions and point data become fields.
        """
        from epifem.domain.io.read import read

        return cls._of(read(path))

    def save(self, path: str | os.PathLike) -> Path:
        """Write the domain with its CRS, regions and fields to a .nc, .vtu, .vtk, .msh or .xdmf file."""
        from epifem.domain.io.write import write

        return write(self, path)

    def extrude(self, height: float, size: float) -> Domain:
        """This 2D domain raised from z = 0 to `height`, in layers of about `size`.

        Regions and the values of fields repeat on each layer. Divide a density by `height` to keep its total.
        """
        if self.dim != 2 or self.cells.shape[1] != 3:
            raise EpifemError(f"Only a flat 2D domain can be extruded, and this is {self!r}. Start from one.")
        points, cells = shapes.extrude(self.points, self.cells, height, size)
        levels = len(points) // len(self.points)
        fields = {name: np.tile(values, levels) for name, values in self._fields.items()}
        named = self._regions, np.tile(self._node_regions, levels), self._region_codes
        return self._of(Parts(points, cells, self._crs_wkt, *named, fields, self._notes))

    def with_fields(self, /, **values: Any) -> Domain:
        """A copy with these fields added or replaced. Each is any value that `evaluate` takes."""
        for name in values:
            if not name.isidentifier() or name in RESERVED_NAMES:
                raise EpifemError(
                    f"A field cannot be called {name!r}. Use letters, digits and _, "
                    "and none of x, y, z, t and pi."
                )
        domain = copy.copy(self)
        domain._fields = dict(self._fields)
        for name, value in values.items():
            domain._fields[name] = frozen(domain.evaluate(value), np.float64)
        return domain

    @cached_property
    def mesh(self) -> Any:
        """The scikit-fem mesh, with the same node numbers. None when well mixed."""
        return skfem_mesh(self.points, self.cells) if self.dim else None

    @property
    def points(self) -> np.ndarray:
        """The coordinates, nodes x dim."""
        return self._elements.points

    @property
    def cells(self) -> np.ndarray:
        """The nodes of each cell, cells x vertices."""
        return self._elements.cells

    @property
    def dim(self) -> int:
        """The number of coordinates: 3 for a curved surface, 0 when well mixed."""
        return self.points.shape[1]

    @property
    def weights(self) -> np.ndarray:
        """The lumped mass: the length, area or volume that each node stands for."""
        return self._elements.weights

    @property
    def measure(self) -> float:
        """The total length, area or volume."""
        return float(self.weights.sum())

    @property
    def mass(self) -> sparse.csr_matrix:
        """The consistent mass matrix."""
        return self._elements.mass

    @property
    def stiffness(self) -> sparse.csr_matrix:
        """The stiffness matrix of minus the Laplacian, with no flux through the boundary."""
        return self._elements.stiffness

    @property
    def geographic(self) -> bool:
        """Whether places are (lon, lat) and lengths are km."""
        return self._crs_wkt is not None

    @cached_property
    def crs(self) -> pyproj.CRS | None:
        """The projection of `points`, in km, or None."""
        if self._crs_wkt is None:
            return None
        import pyproj

        return pyproj.CRS.from_wkt(self._crs_wkt)

    @property
    def regions(self) -> tuple[str, ...]:
        """The names of the regions."""
        return self._regions

    @property
    def node_regions(self) -> np.ndarray:
        """Each node's position in `regions`, or -1."""
        return self._node_regions

    @property
    def fields(self) -> Mapping[str, np.ndarray]:
        """Nodal arrays by name. Expressions can use them."""
        return MappingProxyType(self._fields)

    @property
    def notes(self) -> tuple[str, ...]:
        """What was repaired or assumed in making the domain."""
        return self._notes

    def evaluate(
        self,
        value: Any,
        *,
        t: float = 0.0,
        parameters: Mapping[str, Any] | None = None,
        missing: float | None = None,
    ) -> np.ndarray:
        """A new array with one finite number per node.

        `value` is a number; an expression in x, y, z, t, the fields and `parameters`; a nodal array; a
        function of the coordinates; a dict by region; or a Spot, Table, Points or Raster. Regions that a
        dict leaves out take its "*" entry, or else `missing`.
        """
        return Evaluator(self, t, parameters or {}, missing).finite(value)

    def integrate(self, array: Any) -> Any:
        """The integral of a nodal array, or of any value. Leading axes, such as time, are kept."""
        if "node" in getattr(array, "dims", ()):
            rest = array.isel(node=0, drop=True)
            values = self.integrate(array.transpose(..., "node").values)
            return rest.copy(data=values) if rest.ndim else values
        if isinstance(array, np.ndarray | list | tuple) and np.shape(array)[-1:] == self.weights.shape:
            total = as_numbers(array) @ self.weights
            return total if total.ndim else float(total)
        return float(self.evaluate(array) @ self.weights)

    def quality(self) -> Quality:
        """The mesh's nodes, measure, smallest angle, wrong-sign edges and connected pieces."""
        return quality(self._elements)

    def _summary(self) -> str:
        if self.dim == 0:
            return "well mixed"
        vertices = self.cells.shape[1]
        measure = ("length", "area", "volume")[vertices - 2]
        unit = (" km", " km2", " km3")[vertices - 2] if self.geographic else ""
        return (
            f"{len(self.points):,} nodes, {len(self.cells):,} {CELL_NAMES[vertices]} in {self.dim}D, "
            f"{measure} {self.measure:,.{8 if self.measure >= 1e6 else 6}g}{unit}"
        )

    def __repr__(self) -> str:
        regions = f", {plural(len(self.regions), 'region')}" if self.regions else ""
        fields = f", fields: {', '.join(self._fields)}" if self._fields else ""
        return f"<Domain: {self._summary()}{regions}{fields}>"

    def _repr_html_(self) -> str:
        rows = [
            ("Domain", self._summary()),
            ("Regions", listing(self.regions, 30, str)),
            ("Fields", ", ".join(self._fields)),
            *(("Note", note) for note in self.notes),
        ]
        body = "".join(
            f'<tr><th>{title}</th><td style="text-align: left">{html.escape(text)}</td></tr>'
            for title, text in rows
            if text
        )
        return f"<table>{body}</table>"
