"""What the gmsh process does: `python gmsh_jobs.py JOB REQUEST.npz ANSWER.npz`.

It imports nothing of epifem, so that it starts quickly.
"""

import sys

import gmsh
import numpy as np

Arrays = dict[str, np.ndarray]


def _options(**values: float) -> None:
    for name, value in values.items():
        gmsh.option.setNumber(f"Mesh.{name}", float(value))


def _mesh(dim: int) -> Arrays:
    gmsh.model.mesh.generate(dim)
    tags, coordinates, _ = gmsh.model.mesh.getNodes()
    used, cells = np.unique(gmsh.model.mesh.getElementsByType({2: 2, 3: 4}[dim])[1], return_inverse=True)
    order = np.argsort(tags)
    points = coordinates.reshape(-1, 3)[order[np.searchsorted(tags, used, sorter=order)]]
    return {"points": points, "cells": cells.reshape(-1, dim + 1)}


def plane(
    xy: np.ndarray, after: np.ndarray, ring: np.ndarray, piece: np.ndarray, sizes: np.ndarray
) -> Arrays:
    """Triangles within rings whose edges stay whole. `sizes` is a list-based view; 1 is the largest size."""
    geo = gmsh.model.geo
    gmsh.option.setNumber("Geometry.AutoCoherence", 0)
    for tag, (x, y) in enumerate(xy.tolist(), start=1):
        geo.addPoint(x, y, 0, tag=tag)
    for tag, end in enumerate(after.tolist(), start=1):
        geo.addLine(tag, end + 1, tag)
        geo.mesh.setTransfiniteCurve(tag, 2)
    lines = np.split(np.arange(1, len(xy) + 1), np.flatnonzero(np.diff(ring)) + 1)
    loops = np.array([geo.addCurveLoop(each.tolist()) for each in lines])
    for each in np.split(loops, np.flatnonzero(np.diff(piece)) + 1):
        geo.addPlaneSurface(each.tolist())
    geo.synchronize()
    if len(sizes):
        view, field = gmsh.view.add("sizes"), gmsh.model.mesh.field.add("PostView")
        gmsh.view.addListData(view, "ST", len(sizes), sizes.ravel())
        gmsh.model.mesh.field.setNumber(field, "ViewTag", view)
        gmsh.model.mesh.field.setAsBackgroundMesh(field)
    _options(MeshSizeMax=1, MeshSizeExtendFromBoundary=0, MeshSizeFromPoints=0, Algorithm=6, Smoothing=1)
    # Without this, gmsh spends most of its time integrating the size along edges that it may not split.
    _options(LcIntegrationPrecision=1e-2)
    return _mesh(2)


def _fill(size: np.ndarray) -> Arrays:
    _options(
        MeshSizeMax=float(size), MeshSizeFromPoints=0, MeshSizeExtendFromBoundary=0, OptimizeThreshold=0.4
    )
    return _mesh(3)


def ball(size: np.ndarray) -> Arrays:
    """Tetrahedra in the unit ball."""
    gmsh.model.occ.addSphere(0, 0, 0, 1)
    gmsh.model.occ.synchronize()
    return _fill(size)


def measure_step(path: np.ndarray) -> Arrays:
    """The volume of a STEP file's solids, and the area of their surfaces."""
    occ = gmsh.model.occ
    solids = [each for each in occ.importShapes(str(path), format="step") if each[0] == 3]
    if len(solids) > 1:
        occ.fragment(solids, [])  # so that solids that touch share their nodes
    occ.synchronize()
    return {
        "measures": np.array([sum(occ.getMass(*each) for each in occ.getEntities(dim)) for dim in (3, 2)])
    }


def step(path: np.ndarray, size: np.ndarray) -> Arrays:
    measure_step(path)
    # A bore narrower than the size would otherwise close up.
    _options(MeshSizeFromCurvature=12, MeshSizeMin=float(size) / 4)
    return _fill(size)


def shells(
    points: np.ndarray,
    triangles: np.ndarray,
    shell: np.ndarray,
    body: np.ndarray,
    size: np.ndarray,
    remesh: np.ndarray,
) -> Arrays:
    """Tetrahedra within closed surfaces. `shell` and `body` are as in surfaces.py."""
    model, mesh = gmsh.model, gmsh.model.mesh
    for number in range(len(body)):
        model.addDiscreteEntity(2, number + 1)
    mesh.addNodes(2, 1, np.arange(1, len(points) + 1), points.ravel())
    for number in range(len(body)):
        mesh.addElementsByType(number + 1, 2, [], triangles[shell == number].ravel() + 1)
    mesh.reclassifyNodes()
    if remesh:
        mesh.classifySurfaces(np.radians(40), True, True, np.radians(140))
        mesh.createGeometry()
    node_shell = np.empty(len(points), int)
    node_shell[triangles] = shell[:, None]
    patches: list[list[int]] = [[] for _ in body]
    for _, tag in model.getEntities(2):
        if len(nodes := mesh.getElementsByType(2, tag)[1]):
            corner = mesh.getNode(nodes[0])[0]
            patches[node_shell[np.abs(points - corner).sum(axis=1).argmin()]].append(tag)
    loops = np.array([model.geo.addSurfaceLoop(each) for each in patches])
    for outer in np.unique(body):
        cavities = (body == outer) & (np.arange(len(body)) != outer)
        model.geo.addVolume([loops[outer], *loops[cavities]])
    model.geo.synchronize()
    return _fill(size)


if __name__ == "__main__":
    job, request, answer = sys.argv[1:]
    gmsh.initialize(readConfigFiles=False)
    gmsh.option.setNumber("General.Terminal", 0)
    gmsh.option.setNumber("General.NumThreads", 1)  # threads would make the mesh differ from run to run
    np.savez(answer, **globals()[job](**np.load(request)))
