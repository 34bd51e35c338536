"""Running gmsh in a process of its own.

gmsh has one global state, installs signal handlers, and on bad input may loop or abort. In a child it cannot
harm the caller or the caller's own gmsh model, and it can be stopped.
"""

import os
import platform
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from epifem.errors import EpifemError

_LIBRARIES = "libglu1-mesa libgl1 libxcursor1 libxft2 libxinerama1 libxrender1 libgomp1"


def time_limit(nodes: float) -> float:
    """Seconds after which gmsh is taken to be stuck: some fifty times what it needs."""
    return 120 + nodes / 200


def run_gmsh(job: str, seconds: float, remedy: str, **arguments: Any) -> dict[str, np.ndarray]:
    """The arrays that the function `job` of gmsh_jobs.py returns. `remedy` ends the message if it fails."""
    _require_gmsh()
    with tempfile.TemporaryDirectory(prefix="epifem-") as folder:
        request, answer = Path(folder, "request.npz"), Path(folder, "answer.npz")
        np.savez(request, **arguments)
        script = Path(__file__).with_name("gmsh_jobs.py")
        try:
            child = subprocess.run(
                [sys.executable, "-P", str(script), job, str(request), str(answer)],
                stdin=subprocess.DEVNULL,
                capture_output=True,
                timeout=seconds,
                env={**os.environ, "PYTHONPATH": os.pathsep.join(filter(None, map(str, sys.path)))},
            )
        except subprocess.TimeoutExpired:
            raise EpifemError(f"gmsh was stopped after {seconds:.0f} s without a mesh. {remedy}") from None
        if child.returncode or not answer.exists():
            said = child.stderr.decode(errors="replace").strip().splitlines()
            reason = said[-1].removeprefix("Exception: ")[:300] if said else f"exit status {child.returncode}"
            raise EpifemError(f"gmsh could not make the mesh ({reason}). {remedy}")
        with np.load(answer) as arrays:
            return dict(arrays)


def _require_gmsh() -> None:
    try:
        import gmsh  # noqa: F401
    except ImportError:
        remedy = (
            "It has no wheel for ARM Linux. Install conda-forge's python-gmsh, or mesh on another machine "
            "with `epifem mesh -o domain.nc` and open that file here with Domain.read or `mesh =`."
            if platform.machine() == "aarch64"
            else "Install it with: pip install gmsh"
        )
        raise EpifemError(f"Meshing needs gmsh. {remedy}") from None
    except OSError as error:
        raise EpifemError(
            f"Meshing needs gmsh, which cannot load a system library ({error}). "
            f"On Debian or Ubuntu: sudo apt-get install {_LIBRARIES}"
        ) from None
