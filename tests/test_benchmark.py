"""The benchmark runs, and its tools agree. Nothing here depends on a timing."""

import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = pytest.mark.slow
RUN = Path(__file__).parents[1] / "examples" / "benchmarks" / "run.py"


def benchmark(folder, *sections):
    command = [sys.executable, RUN, "--quick", "-o", folder, *sections]
    done = subprocess.run(command, capture_output=True, text=True, timeout=900)
    assert done.returncode == 0, done.stderr
    return (folder / "benchmark.md").read_text(encoding="utf-8")


def test_sections_without_peers(tmp_path):
    assert benchmark(tmp_path, "threads", "limits").count("### ") == 2


def test_the_peers_agree_with_epifem(tmp_path):
    for peer in ("ngsolve", "fipy", "pde"):
        pytest.importorskip(peer, reason="the benchmark extra is not installed")
    assert "| py-pde, on a grid |" in benchmark(tmp_path, "B")
