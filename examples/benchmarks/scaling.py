"""How the cost grows with threads and with nodes, and what a very large ensemble would need."""

import math

import measure
from cases import Timing
from measure import CORES
from tables import figure, require, table

import meshes


def threads(quick: bool) -> str:
    case = meshes.country(paths=32 if quick else 128, steps=20 if quick else 200)
    one, two = (measure.epifem(case, count) for count in (1, 2))
    require((one.state == two.state).all(), "a path depends on the number of threads.")
    ratio = one.cost / two.cost
    row = [figure(1e9 * one.cost), figure(1e9 * two.cost), f"{ratio:.2f}"]
    return "### Two threads on workload A\n\n" + table(["One thread, ns", "Two, ns", "Gain"], [row])


def nodes(quick: bool) -> str:
    """A mesh grows by covering more ground, so that the step is as stiff on both."""
    rows, paths, steps = [], 16, 10 if quick else 40
    for shape, dim, side, count in ((meshes.cube, 3, 277, 305_000), (meshes.square, 2, 3900, 1_000_000)):
        count //= 30 if quick else 1
        for kind, sizes in {"large": (count, side), "small": (count // 10, side / 10 ** (1 / dim))}.items():
            case = shape(*sizes, paths=paths, steps=steps)
            timing = measure.epifem(case)
            whole = timing.setup + timing.cost * len(case.points) * paths * steps
            growth = ["", ""]
            if kind == "large":
                large, large_whole, measured = timing, whole, len(case.points)
            else:
                ratios = (large_whole / whole, large.memory / timing.memory)
                growth = [f"{ratio:.1f}" for ratio in ratios]
            numbers = map(figure, (timing.setup, 1e9 * timing.cost, whole, timing.memory / 1e6))
            rows.append([f"{dim}D, {kind}", f"{len(case.points):,}", *numbers, *growth])
    header = ["Mesh", "Nodes", "Set-up, s", "Stepping, ns", "Whole job, s", "Peak memory, MB"]
    return (
        f"### Ten times the nodes\n\nPaths × steps: {paths} × {steps}. "
        "The cells are as large as in workloads D and A.\n\n"
        + table([*header, "Large over this: time", "Memory"], rows)
        + "\n"
        + _estimate(large, measured)
    )


def _estimate(timing: Timing, measured: int, paths: int = 100_000, steps: int = 1000) -> str:
    """Workers share nothing, so the work divides among them; each pays the set-up once."""
    core_seconds = CORES * timing.cost * 1e6 * steps * paths
    rows = []
    for cores in (2, 64, 1024, 4096):
        # A core steps eight paths at a time, and the slowest core sets the pace.
        rounds = math.ceil(paths / 8 / cores)
        hours = (timing.setup + rounds * 8 * core_seconds / paths) / 3600
        rows.append([f"{cores:,}", figure(hours), figure(cores / CORES * timing.memory / 1e9)])
    return (
        f"### {paths:,} paths on a million nodes\n\nFrom the row with {measured:,} nodes, one core takes "
        f"{figure(1e9 * CORES * timing.cost)} ns per node, step and path.\nFor {steps:,} steps that is "
        f"{figure(core_seconds / paths)} s a path, and {figure(core_seconds / 3600)} core-hours in all. On "
        f"workers of {CORES} cores:\n\n"
    ) + table(["Cores", "Hours", "Memory in all, GB"], rows)
