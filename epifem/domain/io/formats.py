"""Other programs' mesh files, through meshio and VTK, which are kept from exiting or hanging."""

import codecs
import contextlib
import io
import re
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from epifem.domain.io.msh import read_msh
from epifem.domain.io.objects import from_meshio, from_object
from epifem.domain.io.plain_formats import is_freefem, plain_medit, read_freefem, read_triangle
from epifem.domain.io.repair import RawMesh
from epifem.domain.io.ugrid import DESCRIPTION
from epifem.domain.simplices import edge_lengths
from epifem.errors import EpifemError, warn
from epifem.readers.text import read_text

_VTK_XML = (".vtu", ".vtp", ".vts", ".vtr", ".vti", ".vtm", ".pvtu", ".pvtp")
_OUTLINES = (".geojson", ".json", ".topojson", ".shp", ".zip", ".gpkg", ".kml", ".kmz")
_SOLIDS = (".step", ".stp", ".iges", ".igs", ".brep")
# The formats whose readers take an open file, which can be guarded.
_TEXT_STREAMS = ("abaqus", "avsucd", "nastran", "obj", "off", "permas", "su2", "tecplot", "wkt")
_BINARY_STREAMS = ("ansys", "mdpa", "ply")


class _EndGuard:
    """A mixin that stops a file from being read on and on at its end.

    Several of meshio's readers wait for ever for a line that a truncated file lacks.
    """

    misses = 0

    def _checked(self, text: Any) -> Any:
        self.misses = 0 if text else self.misses + 1
        if self.misses > 100:
            raise EOFError("it ends too early")
        return text

    def read(self, *size: Any) -> Any:
        return self._checked(super().read(*size))  # type: ignore[misc]

    def readline(self, *size: Any) -> Any:
        return self._checked(super().readline(*size))  # type: ignore[misc]


class _Bytes(_EndGuard, io.BufferedReader):
    pass


class _Text(_EndGuard, io.TextIOWrapper):
    pass


def mesh_suffixes() -> set[str]:
    """Of the files that are a mesh. An .ele file goes with its .node, and other data with any."""
    import meshio

    return {*meshio.extension_to_filetypes, *_VTK_XML, ".nc"} - {".ele", ".xml", ".svg", ".dat"}


def read_foreign(path: Path) -> RawMesh:
    """The mesh in another program's file. Raises whatever the reader raises if the file is damaged."""
    suffix = path.suffix.lower()
    if suffix in _OUTLINES:
        raise EpifemError(f"{path.name} looks like an outline, not a mesh. Use Domain.from_boundary.")
    if suffix in _SOLIDS:
        raise EpifemError(
            f"{path.name} is a solid, not a mesh. Use Domain.from_solid, with a STEP or STL file."
        )
    if suffix in _VTK_XML:
        return _through_vtk(path)
    if suffix in (".node", ".ele") and (raw := read_triangle(path)):
        return raw
    if suffix == ".poly":
        raise EpifemError(
            f"{path.name} is an outline for Triangle or TetGen. Name the .node file of its mesh."
        )
    content = original = path.read_bytes()
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stderr(io.StringIO()) as complaints:
        plain = _plain(path, content)
        if plain is not None:
            content, path = plain, Path(folder, path.name)
            path.write_bytes(content)
        if re.search(rb"^[ \t]*\$MeshFormat", content[:100_000], re.MULTILINE):
            return read_msh(content, Path(folder))
        if suffix == ".msh" and is_freefem(content):
            return read_freefem(content)
        if suffix == ".msh" and content.startswith(b"$NOD"):
            raise EpifemError(f"{path.name} is in version 1 of Gmsh's format. Save it with a Gmsh of today.")
        raw = _through_vtk(path) if suffix == ".vtk" else _through_meshio(path, content)
    if complaint := " ".join(complaints.getvalue().split()):
        warn(f"meshio says of {path.name}: {complaint}")
    if plain is not None and original[-1:].isdigit() and _last_cell_strays(raw):
        raise EOFError("its last line has no line break, and its last cell reaches far across the mesh")
    return raw


def _last_cell_strays(raw: RawMesh) -> bool:
    """Whether the last cell has one distant node, as when a file is cut inside its last number."""
    cells = raw.blocks[-1][1]
    around = cells[:-1][np.isin(cells[:-1], cells[-1, :-1]).any(axis=1)]
    if not around.size or cells.shape[1] < 2:
        return False
    return edge_lengths(raw.points, cells[-1:]).max() > 2 * edge_lengths(raw.points, around).max()


def _plain(path: Path, content: bytes) -> bytes | None:
    """A text file as meshio needs it, if it is not so already: UTF-8 with no mark and no stray spaces."""
    wide = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    suffix = path.suffix.lower()
    if (b"\0" in content and not wide) or suffix in (".xdmf", ".xmf", ".xml", ".node", ".ele", ".gz"):
        return None
    if suffix == ".ply" and b"format binary" in content[:1000]:
        return None
    text = re.sub(r"[ \t]+\n", "\n", read_text(path).lstrip("\n").rstrip() + "\n")
    plain = {".obj": _plain_obj, ".mesh": plain_medit}.get(suffix, str)(text).encode()
    # An Abaqus deck stays where it is if it can, because it may include its neighbours.
    return None if plain == content or (suffix == ".inp" and b"*INCLUDE" in plain.upper()) else plain


def _plain_obj(text: str) -> str:
    """An OBJ file's text with only its positions and faces.

    meshio trips over textures, normals, colours and indices from the end.
    """
    lines, vertices = [], 0
    for line in text.replace("\\\n", " ").split("\n"):
        kind, *words = line.partition("#")[0].split() or [""]
        if kind == "v":
            vertices += 1
            lines.append(" ".join(["v", *words[:3]]))
        elif kind == "f":
            nodes = [int(word.partition("/")[0]) for word in words]
            lines.append(" ".join(["f", *(str(node + (vertices + 1) * (node < 0)) for node in nodes)]))
    return "\n".join(lines) + "\n"


def _through_meshio(path: Path, content: bytes) -> RawMesh:
    """The mesh from its format's own reader in meshio: `meshio.read` ends the process on a bad file."""
    import meshio

    known = meshio.extension_to_filetypes
    name = path.name.lower()
    kind = next(
        (kinds[0] for suffix, kinds in known.items() if name.endswith(suffix) and suffix != ".svg"), None
    )
    if kind is None:
        raise EpifemError(
            f"The suffix of {path.name!r} names no mesh format. Use .nc, .msh, .vtu, .xdmf, .stl or another "
            "that meshio reads."
        )
    if kind == "stl" and b"\0" not in content and b"endsolid" not in content[-1000:].lower():
        raise EOFError("it does not end with 'endsolid'")
    if kind == "tetgen":
        for part in (path.with_suffix(".node"), path.with_suffix(".ele")):
            if not re.search(rb"^\s*\d", part.read_bytes(), re.MULTILINE):
                raise EOFError(f"{part.name} is empty")
    reader = getattr(meshio, kind.removesuffix("-xml")).read
    if kind in _TEXT_STREAMS + _BINARY_STREAMS:
        with (
            _Bytes(io.FileIO(str(path)))
            if kind in _BINARY_STREAMS
            else _Text(path.open("rb"), "utf-8") as file
        ):
            mesh = reader(file)
    else:
        with np.errstate(over="ignore"):  # the STL reader first tries to take text for a count
            mesh = reader(str(path))
    raw = from_meshio(mesh)
    if kind == "ply" and (faces := re.search(rb"element face (\d+)", content)):
        count = sum(len(cells) for _, cells in raw.blocks)
        if count != int(faces[1]):
            raise EOFError(f"it holds {count:,} of its {int(faces[1]):,} faces")
    if kind == "xdmf" and (found := re.search(rf"<\?{DESCRIPTION} (.*?)\?>".encode(), content)):
        raw.description = found[1]
    return raw


def _through_vtk(path: Path) -> RawMesh:
    """The mesh as VTK reads it.

    meshio skips the cell types it does not know. VTK knows all, but only logs that a file is damaged.
    """
    import pyvista

    if path.suffix.lower() in _VTK_XML:
        with path.open("rb") as file:
            file.seek(max(0, path.stat().st_size - 4096))
            if b"</VTKFile>" not in file.read().replace(b"\0", b""):
                raise EOFError("it does not end with </VTKFile>")
    with pyvista.vtk_verbosity("off"), pyvista.VtkErrorCatcher(send_to_logging=False) as log:
        mesh = pyvista.read(path, force_ext=path.suffix.lower())
    for event in log.events:
        if "err" in f"{event.kind} {event.alert}".lower():
            raise ValueError(event.alert)
    return from_object(mesh)
