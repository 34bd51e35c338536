"""Meshes of simple shapes, as (points, cells)."""

from math import isfinite, pi, prod, sqrt

import numpy as np

from epifem.domain.io.split import split_solids
from epifem.errors import EpifemError
from epifem.meshing.limits import check_nodes

# The height of an equilateral triangle of side 1.
_ROW = sqrt(3) / 2

Mesh = tuple[np.ndarray, np.ndarray]


def _number(name: str, value: float) -> float:
    try:
        if isfinite(value):
            return float(value)
    except (TypeError, OverflowError):
        pass
    raise EpifemError(f"{name} is {value!r}. Give a finite number.")


def positive(**lengths: float) -> list[float]:
    """The lengths as floats. Refuses, by its name, one that is not a positive number."""
    for name, value in lengths.items():
        if _number(name, value) <= 0:
            raise EpifemError(f"{name} is {value!r}. Give a positive length.")
    return [float(value) for value in lengths.values()]


def _steps(length: float, size: float) -> int:
    """How many equal steps come nearest to `size`. The cap keeps an absurd request countable."""
    return max(1, round(min(length / size, 1e30)))


def interval(a: float, b: float, size: float) -> Mesh:
    (size,) = positive(size=size)
    if not _number("a", a) < _number("b", b):
        raise EpifemError(f"The interval from {a} to {b} is empty. Give a < b.")
    steps = _steps(b - a, size)
    check_nodes(steps + 1, f"An interval of length {b - a:g} with size={size:g}")
    points = np.linspace(a, b, steps + 1, dtype=np.float64)
    if not (np.diff(points) > 0).all():
        raise EpifemError(
            f"size={size:g} is below the precision of numbers near {b:g}. Move the interval to 0."
        )
    return points[:, None], np.arange(steps)[:, None] + [0, 1]


def rectangle(width: float, height: float, size: float) -> Mesh:
    """A rectangle's mesh: rows of nearly equilateral triangles, closed at both ends by right triangles."""
    width, height, size = positive(width=width, height=height, size=size)
    columns, rows = _steps(width, size), _steps(height, size * _ROW)
    check_nodes((columns + 1.5) * (rows + 1), f"A {width:g} x {height:g} rectangle with size={size:g}")
    even = np.linspace(0, width, columns + 1)
    step = np.arange(columns)[:, None]
    # A strip joins an even row, nodes 0 to `columns`, to an odd row, which is numbered after it.
    above = columns + 1
    if columns == 1 or 2 * height / rows < width / columns:
        # Staggered rows this close together would make obtuse angles.
        odd = even
        strip = np.vstack([step + np.array([0, 1, above]), step + np.array([1, above + 1, above])])
    else:
        odd = np.concatenate([[0], (even[1:] + even[:-1]) / 2, [width]])
        gaps = np.arange(columns + 1)[:, None]
        strip = np.vstack([step + np.array([0, 1, above + 1]), gaps + np.array([0, above + 1, above])])
    xs = [odd if row % 2 else even for row in range(rows + 1)]
    lengths = [len(x) for x in xs]
    starts = np.cumsum([0, *lengths])
    points = np.column_stack([np.concatenate(xs), np.repeat(np.linspace(0, height, rows + 1), lengths)])
    row = np.arange(rows)[:, None, None]
    cells = np.where(strip < above, starts[row + row % 2] + strip, starts[row + 1 - row % 2] + strip - above)
    cells[1::2] = cells[1::2, :, ::-1]
    return points, cells.reshape(-1, 3)


def disk(radius: float, size: float) -> Mesh:
    """The Delaunay triangulation of concentric rings."""
    from scipy.spatial import Delaunay

    radius, size = positive(radius=radius, size=size)
    rings = max(2, _steps(radius, size * _ROW))
    check_nodes(1 + pi * _ROW * rings * (rings + 1), f"A disk of radius {radius:g} with size={size:g}")
    nodes = [np.zeros(1, complex)]
    for ring in range(1, rings + 1):
        count = max(6, round(2 * pi * _ROW * ring))
        nodes.append(ring / rings * np.exp(2j * pi * (np.arange(count) + ring % 2 / 2) / count))
    points = np.concatenate(nodes).view(np.float64).reshape(-1, 2)
    return radius * points, Delaunay(points).simplices


def box(width: float, height: float, depth: float, size: float) -> Mesh:
    """A lattice of bricks, each cut into six tetrahedra round its diagonal."""
    from skfem import MeshTet

    *sides, size = positive(width=width, height=height, depth=depth, size=size)
    counts = [_steps(side, size) + 1 for side in sides]
    check_nodes(prod(counts), f"A {width:g} x {height:g} x {depth:g} box with size={size:g}")
    mesh = MeshTet.init_tensor(
        *(np.linspace(0, side, count) for side, count in zip(sides, counts, strict=True))
    )
    return mesh.p.T, mesh.t.T


def extrude(points: np.ndarray, triangles: np.ndarray, height: float, size: float) -> Mesh:
    """Layers of prisms from z = 0 to `height`, cut into tetrahedra. Node i of layer k is k * nodes + i."""
    height, size = positive(height=height, size=size)
    layers, nodes = _steps(height, size), len(points)
    check_nodes((layers + 1) * nodes, f"Extruding {nodes:,} nodes to height {height:g} with size={size:g}")
    z = np.repeat(np.linspace(0, height, layers + 1), nodes)
    solid = np.column_stack([np.tile(points, (layers + 1, 1)), z])
    layer = split_solids("wedge", np.hstack([triangles, triangles + nodes]), solid)[0]
    return solid, (layer + nodes * np.arange(layers)[:, None, None]).reshape(-1, 4)
