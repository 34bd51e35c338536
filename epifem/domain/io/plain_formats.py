"""The text meshes of Triangle and FreeFem, which meshio takes for those of other programs."""

import re
from pathlib import Path

import numpy as np

from epifem.domain.io.repair import RawMesh
from epifem.errors import EpifemError
from epifem.readers.text import read_text

# Medit's sections that meshio knows. FreeFem and BAMG add others, about the geometry behind a mesh.
_MEDIT = "Vertices|Edges|Triangles|Quadrilaterals|Tetrahedra|Prisms|Pyramids|Hexahedra|End"


def read_triangle(path: Path) -> RawMesh | None:
    """From a .node and an .ele file, or None if they are TetGen's."""
    parts = [path.with_suffix(suffix) for suffix in (".node", ".ele")]
    for part in parts:
        if not part.is_file():
            raise EpifemError(
                f"A mesh of Triangle or TetGen is a .node and an .ele file, and {part.name} is not beside "
                f"{path.name}. Put it there."
            )
    (head, nodes), (cell_head, cells) = map(_counted_rows, parts)
    if len(head) > 1 and head[1] != 2:
        return None
    corners = cell_head[1] if len(cell_head) > 1 else 3
    data = {f"attribute_{k + 1}": nodes[:, 3 + k] for k in range(head[2] if len(head) > 2 else 0)}
    triangles = (cells[:, 1 : 1 + corners] - nodes[0, 0]).astype(np.int64)
    tags = cells[:, 1 + corners] if cells.shape[1] > 1 + corners else np.zeros(len(cells))
    return RawMesh(nodes[:, 1:3], [("triangle", triangles)], tagged(tags), data)


def _counted_rows(path: Path) -> tuple[list[int], np.ndarray]:
    lines = [
        words
        for line in read_text(path).split("\n")
        if (words := line.partition("#")[0].replace(",", " ").split())
    ]
    head = list(map(int, lines[0])) if lines else [1]
    rows = lines[1 : 1 + head[0]]
    if len(rows) < head[0] or len(rows[-1]) < len(rows[0]):
        raise EOFError(f"{path.name} has fewer rows than its first line says")
    return head, np.array(rows, float)


def is_freefem(content: bytes) -> bool:
    """Its .msh starts with the numbers of nodes, triangles and boundary edges."""
    return bool(re.match(rb"\s*\d+[ \t]+\d+[ \t]+\d+[ \t\r]*\n", content))


def read_freefem(content: bytes) -> RawMesh:
    lines = [words for line in content.split(b"\n") if (words := line.split())]
    nodes, cells, borders = map(int, lines[0])
    if len(lines) < 1 + nodes + cells + borders:
        raise EOFError("it has fewer rows than its first line says, for a mesh of FreeFem")
    points, table = (
        np.array(lines[1 : 1 + nodes], float),
        np.array(lines[1 + nodes : 1 + nodes + cells], np.int64),
    )
    family = {3: "line", 4: "triangle", 5: "tetra"}[table.shape[1]]
    return RawMesh(points[:, :-1], [(family, table[:, :-1] - 1)], tagged(table[:, -1]))


def tagged(tags: np.ndarray) -> list[tuple[str, np.ndarray]]:
    """A group for each number. One on every cell is a default, and no region."""
    distinct = np.unique(tags)
    return [(f"{tag:g}", np.flatnonzero(tags == tag)) for tag in distinct] if len(distinct) > 1 else []


def plain_medit(text: str) -> str:
    """A .mesh file's text with only its nodes and cells, each count on a line of its own."""
    pieces = re.split(r"(?<!\S)([A-Za-z]\w*)(?!\S)", re.sub(r'#.*|"[^"\n]*"', "", text))
    lines = []
    for keyword, body in zip(pieces[1::2], pieces[2::2], strict=True):
        count, _, rest = re.sub(r"\s+", "\n", body.strip(), count=1).partition("\n")
        if keyword == "MeshVersionFormatted":
            lines.append(f"{keyword} {count if count != '0' else 2}")
        elif keyword == "Dimension":
            lines.append(f"{keyword} {count}")
        elif re.fullmatch(_MEDIT, keyword):
            lines += [keyword, count, rest]
    return "\n".join(lines) + "\n"
