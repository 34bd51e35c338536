"""py-pde: explicit finite differences on a grid, with the whole right-hand side compiled.

A step is cut into as few parts as stability allows. They are Euler's, or Heun's for second order.
"""

import math
from functools import cache

import numba
import numpy as np
import pde
from cases import Case, grid_of
from local_step import slopes
from peers import Step


@cache
def _euler(shape: tuple[int, ...], spacing: float, threads: int):
    pde.config["backend.numba.multithreading"] = "always" if threads > 1 else "never"
    numba.set_num_threads(threads)
    grid = pde.CartesianGrid([(0, count * spacing) for count in shape], shape)
    laplace = grid.make_operator("laplace", bc={"derivative": 0}, backend="numba")

    @numba.njit(fastmath=True, error_model="numpy")
    def euler(S, I, R, rates, D, dt):
        a, b, c = (
            laplace(S.reshape(shape)).ravel(),
            laplace(I.reshape(shape)).ravel(),
            laplace(R.reshape(shape)).ravel(),
        )
        for k in range(len(S)):
            flows = slopes(S[k], I[k], R[k], rates)
            S[k] += dt * (flows[0] + D[0] * a[k])
            I[k] += dt * (flows[1] + D[1] * b[k])
            R[k] += dt * (flows[2] + D[2] * c[k])

    return euler


def compile_for(case: Case, threads: int) -> None:
    _euler(*grid_of(case), threads)(*case.start.copy(), case.rates, case.diffusivities, 0.0)


def stepper(case: Case, threads: int) -> Step:
    shape, spacing = grid_of(case)
    euler = _euler(shape, spacing, threads)
    parts = math.ceil(case.dt * (2 * len(shape) * max(case.diffusivities) / spacing**2 + case.rates[1]))
    arguments = (case.rates, case.diffusivities, case.dt / parts)

    def step(state: np.ndarray) -> None:
        for path in np.moveaxis(state, 1, 0):
            for _ in range(parts):
                if case.second_order:
                    ahead = path.copy()
                    euler(*ahead, *arguments)
                    euler(*ahead, *arguments)
                    path += ahead
                    path *= 0.5
                else:
                    euler(*path, *arguments)

    return step
