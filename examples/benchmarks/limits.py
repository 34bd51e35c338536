"""The solve beside one core's measured limits, and the cost of subnormal numbers. Uses epifem's internals."""

import time
from dataclasses import replace

import numba
import numpy as np
import with_epifem
from tables import figure, table

import meshes
from epifem.engine.compiler.simd import aligned_zeros, flush_subnormals, fma, load, store, width
from epifem.engine.engine import batch_lanes
from epifem.engine.movement.plan import plan_movement


@numba.njit
def _multiply(values, repeats, lanes):
    """Eight independent chains of fused multiply-adds, in registers."""
    x = load(values, 8 * lanes)
    a, b, c, d = load(values, 0), load(values, lanes), load(values, 2 * lanes), load(values, 3 * lanes)
    e, f, g, h = load(values, 4 * lanes), a + 1, a + 2, a + 3
    for _ in range(repeats):
        a, b, c, d = fma(a, x, x), fma(b, x, x), fma(c, x, x), fma(d, x, x)
        e, f, g, h = fma(e, x, x), fma(f, x, x), fma(g, x, x), fma(h, x, x)
    store(values, 0, a + b + c + d + e + f + g + h)


@numba.njit
def _stream(values, lanes):
    """Read and write back every value, as a solve does with the state."""
    for at in range(0, len(values), lanes):
        store(values, at, load(values, at) + 1.0)


@numba.njit
def _read(values, lanes):
    total = load(values, 0)
    for at in range(lanes, len(values), lanes):
        total = total + load(values, at)
    store(values, 0, total * 0.0)


def _fastest(function, *arguments) -> float:
    seconds = []
    for _ in range(7):
        start = time.perf_counter()
        function(*arguments)
        seconds.append(time.perf_counter() - start)
    return min(seconds)


def _per_byte(function, size: int) -> float:
    """Seconds, for an array of the size in question, so that it lies in the same level of cache."""
    values = aligned_zeros((size // 64 * 8,), np.float64)
    values[:] = 1
    return _fastest(function, values, 8) / values.nbytes


def limits(quick: bool) -> str:
    cases = {
        "A, float64": meshes.country(paths=128, steps=1),
        "A, float32": meshes.country(paths=128, steps=1, dtype="float32"),
        "One path": meshes.square(10_000 if quick else 200_000, paths=1, steps=1),
        "D": meshes.cube(17_000 if quick else 103_000, paths=16, steps=1),
    }
    rows = []
    for name, case in cases.items():
        domain, vector = with_epifem.domain_of(case), width(case.dtype)
        nodes = len(domain.points)
        lanes = batch_lanes(nodes, case.paths, 2, case.dtype)
        plan = plan_movement(domain.stiffness, domain.points, explicit=True)
        operator = plan.operator(
            case.diffusivities[1] * domain.stiffness, domain.weights, case.dt, dtype=case.dtype
        )
        state = aligned_zeros((nodes, lanes), case.dtype)
        state[:] = 1
        with flush_subnormals():
            taken = _fastest(operator.apply, state, plan.scratch(lanes, case.dtype))
        peak = 8e6 * vector / _fastest(_multiply, aligned_zeros((9 * vector,), case.dtype), 10**6, vector)
        solver = operator.solver
        arithmetic = solver.multiplications * lanes / peak
        passed = solver.passes * state.nbytes
        memory = solver.bytes_read * _per_byte(_read, solver.bytes_read // solver.passes)
        memory += passed * _per_byte(_stream, state.nbytes)
        times = [figure(1e9 * seconds / state.size) for seconds in (taken, arithmetic, memory)]
        speeds = [figure(2 * peak / 1e9), figure((solver.bytes_read + passed) / memory / 1e9)]
        rows.append([name, *speeds, *times, f"{max(arithmetic, memory) / taken:.0%}"])
    header = ["Solve", "Peak, GFlop/s", "Memory, GB/s", "Taken, ns", "Arithmetic alone", "Memory alone"]
    text = "### The solve against the limits of one core\n\nOne compartment; ns per node and path.\n\n"
    return text + table([*header, "Share of the tighter limit"], rows)


def subnormals(quick: bool) -> str:
    rows = []
    for dtype in ("float64", "float32"):
        # So little movement that, from one node, the tail passes through the subnormal range within the mesh.
        smooth = meshes.country(
            paths=64, steps=20 if quick else 100, dtype=dtype, diffusivities=(0.01, 0.02, 0.015)
        )
        start = smooth.start * [[1], [0], [0]]
        start[1, np.argmax(smooth.start[1])] = 1
        with_epifem.warm_up(smooth, 2)
        timings = [with_epifem.run(case, 2) for case in (smooth, replace(smooth, start=start))]
        empty = np.mean(timings[1].state[1] == 0)
        costs = [figure(1e9 * timing.cost) for timing in timings]
        rows.append([dtype, *costs, f"{empty:.0%}", f"{timings[1].cost / timings[0].cost:.2f}"])
    header = ["Type", "Cases everywhere, ns", "From one node, ns", "Nodes where I underflows", "Ratio"]
    return "### Subnormal numbers ahead of a front\n\n" + table(header, rows)
