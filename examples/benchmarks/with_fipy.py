"""FiPy: finite volumes on the grid of py-pde, its fastest kind of mesh, with conjugate gradients."""

import fipy
import numpy as np
from cases import Case, grid_of
from peers import Step, split


def stepper(case: Case, threads: int) -> Step:
    shape, spacing = grid_of(case)
    # FiPy numbers its cells with x fastest, so the axes are handed over in reverse.
    sizes = dict(zip(["nx", "ny", "nz"], shape[::-1], strict=False))
    sizes |= dict.fromkeys(["dx", "dy", "dz"][: len(shape)], spacing)
    variable = fipy.CellVariable((fipy.Grid2D if len(shape) == 2 else fipy.Grid3D)(**sizes))
    equations = [fipy.TransientTerm() == fipy.DiffusionTerm(D) for D in case.diffusivities]
    solver = fipy.LinearPCGSolver(tolerance=1e-8, precon=None)

    def implicit(dt: float) -> Step:
        def move(state: np.ndarray) -> None:
            for equation, paths in zip(equations, state, strict=True):
                for path in paths:
                    variable.value = path
                    equation.solve(variable, dt=dt, solver=solver)
                    path[:] = variable.value

        return move

    return split(case, implicit)
