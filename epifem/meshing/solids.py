"""Tetrahedra that fill a ball, a closed STL surface or the solids of a STEP file."""

import os
from collections.abc import Callable
from pathlib import Path

import numpy as np

from epifem.errors import EpifemError, warn
from epifem.meshing.gmsh_process import run_gmsh, time_limit
from epifem.meshing.limits import DEFAULT_NODES, check_nodes, require_resolution
from epifem.meshing.surfaces import read_surface
from epifem.readers.text import existing_file

Mesh = tuple[np.ndarray, np.ndarray]
_REMEDY = "Check that the solid is closed and does not cut itself, or try a smaller size."


def mesh_ball(radius: float, size: float) -> Mesh:
    """The points and cells of a ball centred on the origin."""
    relative = min(size / radius, 1.0)
    expected = _nodes(4 * np.pi / 3, 4 * np.pi, relative)
    check_nodes(expected, f"With size={size:g}, the ball")
    points, cells = _run("ball", expected, size=relative)
    return points * radius, cells


def mesh_solid(path: str | os.PathLike[str], size: float | None = None, nodes: int | None = None) -> Mesh:
    """The points and cells: in the units of an STL file, and in millimetres for a STEP file."""
    require_resolution(size, nodes)
    check_nodes(nodes or 0, "The mesh")
    path = existing_file(path)
    readers = {".stl": _stl, ".step": _step, ".stp": _step}
    if path.suffix.lower() not in readers:
        raise EpifemError(
            f"{path.name} is not an STL or STEP file. Export it as one, or read a mesh with Domain.read."
        )
    volume, area, fill = readers[path.suffix.lower()](path)
    if not volume > 1e-9 * area**1.5:
        raise EpifemError(f"{path.name} encloses no volume. Export it as a solid, not as surfaces.")

    if size is not None:
        expected = _nodes(volume, area, size)
        check_nodes(expected, f"With size={size:g}, the mesh")
        points, cells = fill(size, expected)
    else:
        nodes = nodes or DEFAULT_NODES
        size = 1 / np.roots([_nodes(volume, 0, 1), _nodes(0, area, 1), 0, -nodes]).real.max()
        points, cells = fill(size, nodes)
        if not 0.75 < len(points) / nodes < 1.25:
            points, cells = fill(size * (len(points) / nodes) ** 0.4, nodes)
    if abs(change := _volume(points, cells) / volume - 1) > 0.01:
        warn(
            f"The mesh's volume differs from that of {path.name} by {change:+.1%}. A smaller size comes "
            "closer."
        )
    return points, cells


def _nodes(volume: float, area: float, size: float) -> float:
    return 0.72 * volume / size / size / size + 0.75 * area / size / size


def _volume(points: np.ndarray, cells: np.ndarray) -> float:
    return float(np.abs(np.linalg.det(points[cells[:, 1:]] - points[cells[:, :1]])).sum() / 6)


def _run(job: str, expected: float, **arguments: object) -> Mesh:
    mesh = run_gmsh(job, time_limit(4 * expected), _REMEDY, **arguments)
    if not len(mesh["cells"]):
        raise EpifemError(f"gmsh made no tetrahedra. {_REMEDY}")
    return mesh["points"], mesh["cells"]


def _step(path: Path) -> tuple[float, float, Callable[[float, float], Mesh]]:
    name = str(path.resolve())
    volume, area = run_gmsh("measure_step", time_limit(0), f"Export {path.name} again.", path=name)[
        "measures"
    ]
    return volume, area, lambda size, expected: _run("step", expected, path=name, size=size)


def _stl(path: Path) -> tuple[float, float, Callable[[float, float], Mesh]]:
    surface = read_surface(path)
    origin, unit = surface.points.mean(axis=0), np.ptp(surface.points, axis=0).max()
    shells = {"triangles": surface.triangles, "shell": surface.shell, "body": surface.body}
    shells["points"] = (surface.points - origin) / unit

    def fill(size: float, expected: float) -> Mesh:
        expected += len(surface.points)
        try:
            points, cells = _run("shells", expected, size=size / unit, remesh=True, **shells)
        except EpifemError:
            points, cells = _run("shells", expected, size=size / unit, remesh=False, **shells)
            warn(
                f"The surface of {path.name} could not be meshed anew at this size, and keeps its own "
                "triangles."
            )
        return points * unit + origin, cells

    return surface.volume, surface.area, fill
