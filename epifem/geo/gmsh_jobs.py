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


if __name__ == "__main__":
    job, request, answer = sys.argv[1:]
    gmsh.initialize(readConfigFiles=False)
    gmsh.option.setNumber("General.Terminal", 0)
    gmsh.option.setNumber("General.NumThreads", 1)  # threads would make the mesh differ from run to run
    np.savez(answer, **globals()[job](**np.load(request)))
