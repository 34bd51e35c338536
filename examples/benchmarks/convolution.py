"""The fast convolution against the direct sum, on the outline of Côte d'Ivoire.

    python examples/benchmarks/convolution.py [--quick]

Times are CPU seconds on one core, for one path. The direct sum is timed on a sample of its rows, which
also gives the error. Each mesh and kernel gets a fresh process, so that the peak memory is its own; it
includes Python, the libraries and the mesh.
"""

import argparse
import time
import warnings

import numpy as np
import shapely
from measure import in_processes, peak_memory

import epifem as ef
from epifem.engine.nonlocal_terms.convolution import Convolution
from epifem.engine.nonlocal_terms.geometry import Geometry
from epifem.expressions import parse

KERNELS = {
    "Gaussian, 20 km": ef.kernels.gaussian(20),
    "exponential, 20 km": ef.kernels.exponential(20),
    "bump, 50 km": ef.kernels.bump(50),
    "r^2 / 2 - 1e4 ln r": "r**2 / 2 - 1e4 * log(r)",
}
ROWS = 100
LEAST_GAIN, MOST_MEMORY, MOST_GROWTH = 5000, 1e9, 15


def mesh(nodes):
    """Points, weights and cells."""
    shipped = ef.Domain.example("ivory_coast")
    edges = shipped.points[shipped.mesh.facets[:, shipped.mesh.boundary_facets()].T]
    with warnings.catch_warnings(action="ignore", category=ef.EpifemWarning):  # of the simplified outline
        domain = ef.Domain.from_boundary(shapely.build_area(shapely.multilinestrings(edges)), nodes=nodes)
    return domain.points, domain.weights, domain.cells


def timed(function, repeats=1):
    """The least CPU time of several calls, and the result."""
    times = []
    for _ in range(repeats):
        start = time.process_time()
        result = function()
        times.append(time.process_time() - start)
    return min(times), result


def measure(arrays, text):
    geometry, kernel = Geometry(*arrays), parse(text)
    random = np.random.default_rng(0)
    density = random.lognormal(size=(1, geometry.count, 1))
    setup, convolution = timed(lambda: Convolution(geometry, [((kernel, 0),)], None))
    fast, found = timed(lambda: convolution(density), repeats=40)
    rows = random.choice(geometry.count, ROWS, replace=False)
    direct, exact = timed(lambda: convolution.reference(density, rows), repeats=2)
    return {
        "nodes": geometry.count,
        "setup": setup,
        "fast": fast,
        "direct": direct * geometry.count / ROWS,
        "error": np.abs(found[:, rows] - exact).max() / np.abs(exact).max(),
        "memory": peak_memory(),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--quick", action="store_true", help="small meshes and one kernel; no verdict")
    quick = parser.parse_args().quick
    meshes = [mesh(nodes) for nodes in ((2000, 20_000) if quick else (20_000, 200_000))]
    print("| Kernel | Nodes | Set-up, s | Fast, ms | Direct, s | Gain | Error | Peak, MB | Growth |")
    print("|---|" + "---:|" * 8)
    missed = []
    for name, text in list(KERNELS.items())[: 1 if quick else None]:
        small, large = (in_processes(1, measure, arrays, text)[0] for arrays in meshes)
        growth = large["fast"] / small["fast"] * 10 * small["nodes"] / large["nodes"]
        for row, last in ((small, ""), (large, f"{growth:.1f}")):
            print(
                f"| {name} | {row['nodes']:,} | {row['setup']:.1f} | {1e3 * row['fast']:.1f} "
                f"| {row['direct']:,.1f} | {row['direct'] / row['fast']:,.0f} | {row['error']:.0e} "
                f"| {row['memory'] / 1e6:.0f} | {last} |",
                flush=True,
            )
        targets = {
            f"{LEAST_GAIN:,} times the direct sum": large["direct"] / large["fast"] >= LEAST_GAIN,
            f"{MOST_MEMORY / 1e9:g} GB": large["memory"] <= MOST_MEMORY,
            f"a growth of {MOST_GROWTH}": growth <= MOST_GROWTH,
        }
        missed += [f"{name} misses the target of {target}." for target, met in targets.items() if not met]
    print("\nGrowth is the cost of ten times the nodes.")
    if not quick:
        print("\n".join(missed) or "Every target is met.")
        raise SystemExit(bool(missed))


if __name__ == "__main__":
    main()
