"""scikit-fem and SciPy: `splu` in symmetric mode on all paths at once, and conjugate gradients in 3D."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import skfem
from cases import Case
from peers import Step, split
from scipy import sparse
from scipy.sparse.linalg import cg, splu
from skfem.models import laplace, unit_load


def stepper(case: Case, threads: int) -> Step:
    solid = case.points.shape[1] == 3
    mesh = (skfem.MeshTet if solid else skfem.MeshTri)(case.points.T.copy(), case.cells.T.copy())
    basis = skfem.Basis(mesh, mesh.elem(), intorder=1)
    stiffness, weights = laplace.assemble(basis), unit_load.assemble(basis)
    each = ThreadPoolExecutor(threads).map if threads > 1 else map  # SuperLU releases the GIL

    def implicit(dt: float) -> Step:
        def solver(D: float):
            return (_iterative if solid else _direct)(sparse.diags(weights) + dt * D * stiffness, weights)

        if len(set(case.diffusivities)) == 1:
            solve = solver(case.diffusivities[0])
            return lambda state: solve(state.reshape(-1, len(weights)))
        solvers = list(each(solver, case.diffusivities))
        return lambda state: list(each(lambda solve, u: solve(u), solvers, state))

    return split(case, implicit)


def _direct(matrix, weights):
    factor = splu(matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})

    def solve(u):
        u *= weights
        # The matrix is symmetric, and for one right-hand side the transposed solve is the faster.
        u[:] = factor.solve(u.T, "T" if len(u) == 1 else "N").T

    return solve


def _iterative(matrix, weights):
    """Jacobi's preconditioner, applied once as a scaling, and the last state as the first guess."""
    scale = matrix.diagonal() ** -0.5
    scaled = (sparse.diags(scale) @ matrix @ sparse.diags(scale)).tocsr()

    def solve(u):
        for path in u:
            found, _ = cg(scaled, scale * weights * path, path / scale, rtol=1e-8)
            np.multiply(scale, found, out=path)

    return solve
