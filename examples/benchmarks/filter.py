"""The particle filter on London's measles, 730 weeks in daily steps, beside pypomp on the same cores.

pypomp needs an environment of its own: give its Python. FOLDER is that of examples/measles.py. Linux only.
"""

import argparse
import json
import os
import runpy
import subprocess
import time
import warnings
from pathlib import Path

import epifem as ef

HERE = Path(__file__).parent


def with_epifem(folder, particles, repeats, threads):
    """The seconds and the log-likelihood of each run. The time is that of the whole call."""
    arguments, _ = runpy.run_path(HERE.parent / "measles.py")["measles"](folder, "London")
    runs = []
    for seed in range(repeats + 1):
        start = time.perf_counter()
        with warnings.catch_warnings(action="ignore", category=ef.EpifemWarning):
            found = ef.assimilate(
                **arguments, particles=particles, seed=seed, threads=threads, progress=False
            )
        runs.append((time.perf_counter() - start, found.log_likelihood))
    return {"version": ef.__version__, "runs": runs}


def with_pypomp(python, particles, repeats):
    command = [python, HERE / "with_pypomp.py", str(particles), str(repeats)]
    return json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout.splitlines()[-1])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", metavar="FOLDER")
    parser.add_argument("python", metavar="PYTHON")
    parser.add_argument("--particles", type=int, nargs="+", default=[2000, 10_000])
    parser.add_argument("--cores", type=int, default=1)
    parser.add_argument("--repeats", type=int, default=2)
    given = parser.parse_args()
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[: given.cores])
    for count in given.particles:
        tools = {
            "epifem": with_epifem(given.folder, count, given.repeats, given.cores),
            "pypomp": with_pypomp(given.python, count, given.repeats),
        }
        best = {}
        for name, found in tools.items():
            seconds, logs = zip(*found["runs"][1:], strict=True)  # the first run compiles
            best[name] = min(seconds)
            shown = ", ".join(f"{each:.1f}" for each in logs)
            print(f"{name} {found['version']}, {count:,} particles: {best[name]:.2f} s ({shown})")
        print(
            f"On {given.cores} core(s), epifem is {best['pypomp'] / best['epifem']:.1f} times as fast.",
            flush=True,
        )
