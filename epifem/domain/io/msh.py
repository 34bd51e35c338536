"""Gmsh files. meshio reads the nodes and elements; groups and node data are read here.

meshio fails when only some entities are in a physical group, keeps one group per entity and per name, and
takes node data in the order listed whatever nodes they belong to.
"""

import io
import re
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from epifem.domain.io.objects import from_meshio
from epifem.domain.io.repair import RawMesh
from epifem.domain.io.ugrid import DESCRIPTION

_HEADING = re.compile(rb"^[ \t]*\$(\w+)[ \t\r]*\n", re.MULTILINE)


class _Numbers:
    """The numbers of a section, in order, from text or binary."""

    def __init__(self, body: bytes, binary: bool, size_bytes: int) -> None:
        self.binary, self.position = binary, 0
        self.types = {"int": "i4", "size": f"u{size_bytes}", "real": "f8"}
        self.body = body
        self.words = [] if binary else body.split()

    def rows(self, count: int, *columns: tuple[str, int]) -> list[np.ndarray]:
        """`count` rows made of (type, width) columns: one array for each column."""
        if self.binary:
            layout = np.dtype(
                [(str(i), self.types[kind], (width,)) for i, (kind, width) in enumerate(columns)]
            )
            table = np.frombuffer(self.body, layout, count, self.position)
            self.position += table.nbytes
            return [table[str(i)] for i in range(len(columns))]
        ends = np.cumsum([width for _, width in columns])
        start, self.position = self.position, self.position + count * ends[-1]
        return np.hsplit(
            np.array(self.words[start : self.position], np.float64).reshape(count, ends[-1]), ends[:-1]
        )

    def integers(self, kind: str, count: int) -> list[int]:
        return self.rows(count, (kind, 1))[0].ravel().astype(np.int64).tolist()


def _sections(content: bytes) -> Iterator[tuple[str, bytes]]:
    position = 0
    while heading := _HEADING.search(content, position):
        position = content.find(b"$End" + heading[1], heading.end())
        if position < 0:
            raise ValueError(f"its ${heading[1].decode()} section does not end")
        yield heading[1].decode(), content[heading.end() : position]
        position += 1


def _text(raw: bytes) -> str:
    try:
        return raw.decode()
    except UnicodeError:
        return raw.decode("cp1252", "replace")


def _entities(numbers: _Numbers, version: str) -> dict[tuple[int, int], list[int]]:
    """The entities in each physical group, by the group's (dimension, tag)."""
    groups = defaultdict(list)
    for dimension, count in enumerate(numbers.integers("size", 4)):
        for _ in range(count):
            (entity,) = numbers.integers("int", 1)
            numbers.rows(6 if dimension or version == "4.0" else 3, ("real", 1))
            for tag in numbers.integers("int", *numbers.integers("size", 1)):
                groups[dimension, abs(tag)].append(entity)  # the sign is an orientation
            if dimension:
                numbers.integers("int", *numbers.integers("size", 1))
    return groups


def _node_tags(body: bytes, binary: bool, size_bytes: int, version: str) -> np.ndarray:
    """The tag of each node, in the order of the file."""
    if version.startswith("2"):
        heading, _, body = body.lstrip().partition(b"\n")
        return _Numbers(body, binary, size_bytes).rows(int(heading), ("int", 1), ("real", 3))[0].ravel()
    numbers, tags = _Numbers(body, binary, size_bytes), []
    for _ in range(numbers.integers("size", 2 if version == "4.0" else 4)[0]):
        numbers.integers("int", 3)
        (count,) = numbers.integers("size", 1)
        if version == "4.0":
            tags.append(numbers.rows(count, ("int", 1), ("real", 3))[0])
        else:
            tags.append(numbers.rows(count, ("size", 1))[0])
            numbers.rows(count, ("real", 3))
    return np.concatenate(tags).ravel()


def _node_data(body: bytes, binary: bool, tags: np.ndarray) -> tuple[str, np.ndarray]:
    """A view's name and values; NaN at the nodes it leaves out."""
    lines = io.BytesIO(body)
    strings, _, integers = ([lines.readline() for _ in range(int(lines.readline()))] for _ in range(3))
    components, count = int(integers[1]), int(integers[2])
    listed, values = _Numbers(lines.read(), binary, 8).rows(count, ("int", 1), ("real", components))
    _, nodes, rows = np.intersect1d(tags.astype(np.int64), listed.astype(np.int64), return_indices=True)
    data = np.full((len(tags), components), np.nan)
    data[nodes] = values[rows]
    return _text(strings[0]).strip().strip('"') if strings else "data", data


def read_msh(content: bytes, scratch: Path) -> RawMesh:
    """The mesh in a file of format 2, 4.0 or 4.1. `scratch` is a folder for a trimmed copy."""
    import meshio

    listed = list(_sections(content))
    sections = dict(listed)
    version, mode, size = (word.decode() for word in sections["MeshFormat"].split()[:3])
    binary, size_bytes = mode == "1", int(size)
    if version == "4" and not binary and len(sections["Nodes"].lstrip().split(b"\n", 1)[0].split()) == 2:
        version = "4.0"  # Gmsh writes 4.0 as "4", which meshio takes for 4.1
    sections["MeshFormat"] = (
        f"{version} {mode} {size}\n".encode() + sections["MeshFormat"].lstrip().partition(b"\n")[2]
    )
    kept = [(name, sections[name]) for name in ("MeshFormat", "Nodes", "Elements")]
    kept += [(name, body) for name, body in listed if name == "ElementData" and b'"skfem:s:' in body[:200]]
    trimmed = scratch / "trimmed.msh"
    trimmed.write_bytes(
        b"".join(f"${name}\n".encode() + body + f"$End{name}\n".encode() for name, body in kept)
    )
    mesh = meshio.gmsh.read(trimmed)

    lines = re.findall(
        rb'^\s*(\d+)\s+(\d+)\s+"?(.*?)"?\s*$', sections.get("PhysicalNames", b"").partition(b"\n")[2], re.M
    )
    names = {(int(dimension), int(tag)): _text(name) for dimension, tag, name in lines if name}
    raw = from_meshio(mesh, names)
    if "Entities" in sections and not raw.groups:
        ranks = np.concatenate([np.full(len(block), block.dim) for block in mesh.cells])
        entities = np.concatenate(mesh.cell_data["gmsh:geometrical"])
        groups = _entities(_Numbers(sections["Entities"], binary, size_bytes), version)
        for (rank, tag), members in sorted(groups.items()):
            cells = np.flatnonzero((ranks == rank) & np.isin(entities, members))
            if rank == ranks.max() and ((rank, tag) in names or len(cells) < (ranks == rank).sum()):
                raw.groups.append((names.get((rank, tag), str(tag)), cells))
    if "NodeData" in sections:
        tags = _node_tags(sections["Nodes"], binary, size_bytes, version)
        raw.point_data.update(_node_data(body, binary, tags) for name, body in listed if name == "NodeData")
    raw.description = sections.get(DESCRIPTION)
    return raw
