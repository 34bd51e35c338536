"""The parts of a step beside a pass over memory, and the cost of subnormals. Uses epifem's internals."""

import time
from dataclasses import replace

import numba
import numpy as np
import with_epifem
from tables import figure, table

import meshes
from epifem.engine.compiler.simd import aligned_zeros, flush_subnormals, load, prefetch, store
from epifem.simulation.binding.problem import bind_problem
from epifem.simulation.recording.tracker import Tracker
from epifem.simulation.run import Run
from epifem.simulation.settings import Settings


@numba.njit
def _stream(values):
    """Read and write back every value, as a step does with the state."""
    for at in range(0, len(values), 8):
        prefetch(values, at + 256)
        store(values, at, load(values, at) + 1.0)


def _medians(functions: list) -> np.ndarray:
    """Seconds for each, when they take turns as in a run, so that none finds its data in cache by itself."""
    marks = []
    for _ in range(11):
        marks.append([time.perf_counter()])
        for function in functions:
            function()
            marks[-1].append(time.perf_counter())
    return np.median(np.diff(marks), axis=0)


def _parts(case) -> list[str]:
    start = dict(zip("SIR", case.start, strict=True))
    settings = Settings(
        20 * case.dt, case.dt, paths=case.paths, threads=2 - (case.paths == 1), dtype=case.dtype
    )
    run = Run(bind_problem(with_epifem.model_of(case), with_epifem.domain_of(case), start, settings))
    batch = run.batch(run.batches()[0])
    batch.begin()
    batch.advance(1)
    (flows, movement), tracker = batch.stages, Tracker(batch, run, maps=True)
    steps = [lambda: flows(batch.block, 1), lambda: movement(batch.block, 1), lambda: tracker.look(0.0)]
    values = aligned_zeros((batch.space.reported.nbytes // 64 * 8,), np.float64)
    with flush_subnormals():
        seconds = [*_medians(steps), *_medians([lambda: _stream(values)])]
    speed = 2 * values.nbytes / seconds[-1] / 1e9
    return [*(figure(1e9 * each / batch.space.state[0].size) for each in seconds), figure(speed)]


def limits(quick: bool) -> str:
    cases = {
        "A, float64": meshes.country(paths=128, steps=1),
        "A, float32": meshes.country(paths=128, steps=1, dtype="float32"),
        "C": meshes.country(10_000 if quick else 200_000, paths=1, steps=1),
        "D": meshes.cube(17_000 if quick else 103_000, paths=16, steps=1),
    }
    header = ["Workload", "Flows", "Movement", "Peaks", "One bare pass over the same rows", "Its GB/s"]
    text = "### The parts of a step on one core\n\nIn ns per node and path.\n\n"
    return text + table(header, [[name, *_parts(case)] for name, case in cases.items()])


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
