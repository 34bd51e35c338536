"""Processor times of Demographic noise on Côte d'Ivoire, beside those of another version of epifem.

    python examples/benchmarks/counting_speed.py [FOLDER] [--paths N] [--days N]

FOLDER holds the other version's `epifem` package. Each version runs in a process of its own, on one thread,
after a small run that compiles its kernels. The times include the set-up.
"""

import argparse
import json
import os
import subprocess
import sys
import time
import warnings
from pathlib import Path

CASES = {"only I moves": ("I", None), "everyone moves": ("SIR", "population")}


def measure(paths, days):
    """For each case, the seconds and the mean share of the people who were infected."""
    import epifem as ef

    warnings.simplefilter("ignore", ef.EpifemWarning)
    flows = {"infection": "S -> I: beta * S * I / N", "recovery": "I -> R: gamma * I"}
    sir = ef.Model(["S", "I", "R"], flows, {"beta": 0.3, "gamma": 0.1}, noise=[ef.Demographic()])
    country = ef.Domain.example("ivory_coast")
    start = {"S": "population", "I": ef.Spot((-4.02, 5.35), count=10, radius=10)}
    settings = {"dt": 0.25, "paths": paths, "seed": 1, "threads": 1, "progress": False}
    ef.simulate(sir.replace(diffusion={"I": 0.01}), country, start, t_end=0.5, **settings)
    found = {}
    for case, (moving, residence) in CASES.items():
        model = sir.replace(diffusion=dict.fromkeys(moving, 20), residence=residence)
        began = time.process_time()
        result = ef.simulate(model, country, start, t_end=days, **settings)
        found[case] = time.process_time() - began, result.summary().loc["attack_rate", "mean"]
    return found


def measured(folder, paths, days):
    """`measure` with the package in `folder`."""
    command = [sys.executable, __file__, "--here", "--paths", str(paths), "--days", str(days)]
    environment = os.environ | {
        "PYTHONPATH": str(folder),
        "OMP_NUM_THREADS": "1",
        "OPENBLAS_NUM_THREADS": "1",
    }
    return json.loads(subprocess.run(command, env=environment, check=True, stdout=subprocess.PIPE).stdout)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", nargs="?", type=Path)
    parser.add_argument("--paths", type=int, default=1)
    parser.add_argument("--days", type=float, default=180)
    parser.add_argument("--here", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.here:
        print(json.dumps(measure(options.paths, options.days)))
        return
    if options.folder and not (options.folder / "epifem").is_dir():
        parser.error(f"{options.folder} holds no folder named epifem")
    ours = measured(Path(__file__).resolve().parents[2], options.paths, options.days)
    theirs = options.folder and measured(options.folder.resolve(), options.paths, options.days)
    for case, (seconds, share) in ours.items():
        line = f"{case}: {seconds:.2f} s, {share:.0%} infected"
        if theirs:
            other, share = theirs[case]
            line += f"; the other {other:.1f} s, {share:.0%} infected: {other / seconds:.1f} times as long"
        print(line)


if __name__ == "__main__":
    main()
