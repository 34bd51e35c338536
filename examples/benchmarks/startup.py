"""How long a user waits before anything happens."""

import os
import subprocess
import sys
import tempfile
import time

from tables import table

# Leaves at the first report of progress.
SCRIPT = """
import os, sys
import epifem as ef

flows = {"infection": "S -> I: beta * S * I / N", "recovery": "I -> R: gamma * I"}
noise = [ef.Wiener("I", sigma=0.1, length=50), ef.Jumps("I", rate=0.05, size=0.2)]
parameters = {"beta": float(sys.argv[1]), "gamma": 0.1}
model = ef.Model(["S", "I", "R"], flows, parameters, diffusion={"I": 20.0}, noise=noise)
start = {"S": "population", "I": ef.Spot((-4.02, 5.35), count=10, radius=10)}
ef.simulate(
    model, ef.Domain.example("ivory_coast"), start, t_end=180, dt=0.25, save_every=0.25 * 8, paths=64,
    progress=lambda done: done > 8 / 720 / 2 and os._exit(0),
)
"""


def _seconds(*arguments: str, **environment: str) -> float:
    start = time.perf_counter()
    subprocess.run(
        [sys.executable, *arguments], env=os.environ | environment, check=True, capture_output=True
    )
    return time.perf_counter() - start


def startup(quick: bool) -> str:
    with tempfile.TemporaryDirectory() as folder:
        # Python keeps its bytecode, as after an ordinary installation, whatever this shell says.
        names = ["PYTHONPYCACHEPREFIX", *([] if quick else ["EPIFEM_CACHE", "NUMBA_CACHE_DIR"])]
        caches = dict.fromkeys(names, folder) | {"PYTHONDONTWRITEBYTECODE": ""}
        _seconds("-m", "epifem", "--help", **caches)
        first = "The first run" if quick else "The first run after installing, which compiles everything"
        rows = [
            [first, _seconds("-c", SCRIPT, "0.3", **caches)],
            ["A second run, with another beta", _seconds("-c", SCRIPT, "0.4", **caches)],
            ["`epifem --help`", _seconds("-m", "epifem", "--help", **caches)],
        ]
    text = "### Start-up\n\nFrom starting Python until 64 paths on Côte d'Ivoire have saved a frame.\n\n"
    return text + table(["", "Seconds"], [[name, f"{seconds:.2f}"] for name, seconds in rows])
