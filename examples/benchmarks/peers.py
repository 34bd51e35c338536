"""The time loop that the peers share. Each peer's own file supplies `stepper(case, threads)`."""

import importlib
import time
from collections.abc import Callable

import numpy as np
from cases import Case, Timing

Step = Callable[[np.ndarray], None]  # advances a state of shape (3, paths, unknowns) in place

MODULES = {
    "scikit-fem": "with_skfem",
    "NGSolve": "with_ngsolve",
    "FiPy": "with_fipy",
    "py-pde": "with_pypde",
}


def split(case: Case, implicit: Callable[[float], Step]) -> Step:
    """Heun's flows, then `implicit(dt)`, a backward Euler step; or Strang around Crank-Nicolson."""
    from local_step import heun

    move = implicit(case.dt / 2 if case.second_order else case.dt)

    def first_order(state: np.ndarray) -> None:
        heun(state, case.rates, case.dt)
        move(state)

    def second_order(state: np.ndarray) -> None:
        heun(state, case.rates, case.dt / 2)
        middle = state.copy()
        move(middle)
        np.subtract(2 * middle, state, out=state)
        heun(state, case.rates, case.dt / 2)

    return second_order if case.second_order else first_order


def run(
    tool: str, case: Case, threads: int, replay: np.ndarray | None = None, ready: Callable = lambda: None
) -> Timing:
    """`ready` waits for the other processes, so that all step at the same time. Compiling is not timed."""
    from local_step import Noise

    module = importlib.import_module(MODULES[tool])
    getattr(module, "compile_for", lambda case, threads: None)(case, threads)
    began = time.perf_counter()
    step = module.stepper(case, threads)
    noise = None if case.noise == "none" else Noise(case, case.points, replay)
    state = np.repeat(case.start[:, None], case.paths, axis=1)
    step(state.copy())  # libraries do part of their set-up on first use
    setup = time.perf_counter() - began
    ready()
    began = time.perf_counter()
    for k in range(case.steps):
        if noise:
            state[1] *= noise.factors(k)
        step(state)
    stepping = time.perf_counter() - began
    return Timing(
        max(setup - stepping / case.steps, 0.0), stepping / (case.steps * state[0].size), 0, state[:, 0]
    )
