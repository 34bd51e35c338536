"""The vector code, compiled for a processor with no wide registers and no fused multiply-add."""

import os
import subprocess
import sys
from pathlib import Path

import pytest


@pytest.mark.slow
def test_vectors_and_solves_agree_with_numpy_and_scipy_on_a_generic_processor(tmp_path):
    here = Path(__file__).parent
    tests = [
        here / "test_simd.py",
        here / "test_float32.py",
        f"{here}/movement/test_accuracy.py::test_backward_euler_solves_the_true_matrix",
    ]
    generic = {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": ""}
    caches = dict.fromkeys(["NUMBA_CACHE_DIR", "EPIFEM_CACHE"], str(tmp_path))
    done = subprocess.run(
        [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", *tests],
        env=os.environ | generic | caches,
        capture_output=True,
        text=True,
        timeout=900,
    )
    assert done.returncode == 0, done.stdout + done.stderr
