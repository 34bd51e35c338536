"""NGSolve: its sparse Cholesky factor, and conjugate gradients in 3D."""

from contextlib import nullcontext
from functools import cache

import netgen.meshing
import ngsolve as ng
import numpy as np
from cases import Case
from peers import Step, split


def stepper(case: Case, threads: int) -> Step:
    ng.ngsglobals.msg_level = 0
    ng.SetNumThreads(threads)
    tasks = ng.TaskManager if threads > 1 else nullcontext
    dim = case.points.shape[1]
    built = netgen.meshing.Mesh(dim=dim)
    built.AddPoints(np.ascontiguousarray(case.points))
    built.AddElements(dim, built.AddRegion("domain", dim), np.ascontiguousarray(case.cells, np.int32), base=0)
    space = ng.H1(ng.Mesh(built), order=1)
    u, v = space.TnT()
    corners = [*map(tuple, np.eye(dim)), (0,) * dim]
    rule = ng.IntegrationRule(corners, [1 / 6 if dim == 2 else 1 / 24] * len(corners))
    lumped = ng.dx(intrules={ng.TRIG if dim == 2 else ng.TET: rule})
    load = ng.LinearForm(v * ng.dx).Assemble()
    weights = load.vec.FV().NumPy().copy()
    right, found = load.vec.CreateVector(), load.vec.CreateVector()

    @cache
    def inverse(spread: float):
        matrix = ng.BilinearForm(u * v * lumped + spread * ng.grad(u) * ng.grad(v) * ng.dx).Assemble().mat
        if dim == 2:
            return matrix.Inverse(inverse="sparsecholesky")
        return ng.CGSolver(matrix, matrix.CreateSmoother(), tol=1e-8, printrates=False)

    def implicit(dt: float) -> Step:
        with tasks():
            inverses = [inverse(dt * D) for D in case.diffusivities]

        def move(state: np.ndarray) -> None:
            with tasks():
                for operator, paths in zip(inverses, state, strict=True):
                    for path in paths:
                        np.multiply(weights, path, out=right.FV().NumPy())
                        found.data = operator * right
                        path[:] = found.FV().NumPy()

        return move

    return split(case, implicit)
