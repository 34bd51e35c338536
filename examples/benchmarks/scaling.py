"""How the cost grows with threads and with nodes, and what a very large ensemble would need."""

import math

import measure
from cases import Timing
from measure import CORES
from tables import figure, require, table, verdict

import meshes


def threads(quick: bool) -> str:
    case = meshes.country(paths=32 if quick else 128, steps=20 if quick else 200)
    one, two = (measure.epifem(case, count) for count in (1, 2))
    require((one.state == two.state).all(), "a path depends on the number of threads.")
    ratio = one.cost / two.cost
    row = [figure(1e9 * one.cost), figure(1e9 * two.cost), f"{ratio:.2f}", f"1.8: {verdict(ratio >= 1.8)}"]
    return "### Two threads on workload A\n\n" + table(["One thread, ns", "Two, ns", "Gain", "Target"], [row])


def nodes(quick: bool) -> str:
    rows, paths, steps = [], 16, 10 if quick else 60
    sizes = [(meshes.cube, (30_000, 305_000)), (meshes.square, (10_000, 100_000, 1_000_000))]
    for shape, counts in sizes:
        before = None
        for count in counts:
            case = shape(count // 30 if quick else count, paths=paths, steps=steps)
            timing = measure.epifem(case)
            whole = timing.setup + timing.cost * len(case.points) * paths * steps
            growth = "" if before is None else f"{whole / before[0]:.1f}, {timing.memory / before[1]:.1f}"
            before = whole, timing.memory
            numbers = map(figure, (timing.setup, 1e9 * timing.cost, whole, timing.memory / 1e6))
            rows.append([f"{case.points.shape[1]}D", f"{len(case.points):,}", *numbers, growth])
    header = ["Mesh", "Nodes", "Set-up, s", "ns per node, step, path", "Whole job, s", "Peak memory, MB"]
    text = f"### Ten times the nodes\n\nPaths × steps: {paths} × {steps}, with the domain and step fixed. "
    text += "The targets are a growth of at most 15, and 8,000 MB.\n\n"
    return (
        text + table([*header, "Growth of time, memory"], rows) + "\n" + _estimate(timing, len(case.points))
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
