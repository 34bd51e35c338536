"""A type checker sees the public interface: it passes ordinary programs, and catches mistakes."""

import ast
import inspect
import re
import subprocess
import sys
from pathlib import Path

import pytest

import epifem as ef

ROOT = Path(__file__).parents[1]
PROGRAM = """
from typing import assert_type
import datetime
import numpy as np
import epifem as ef

domain = ef.Domain.well_mixed()
assert_type(domain, ef.Domain)
assert_type(domain.integrate("x"), float)
assert_type(ef.kernels.gaussian(3), str)
model = ef.models.sir(beta=ef.Series([0, 10], [0.3, 0.1]), gamma=lambda x: x, diffusion={"I": np.ones(3)})
start = {"S": "population", "I": ef.Spot((0, 0), count=10, radius=1)}
assert_type(ef.simulate(model, domain, start, t_end=datetime.date(2020, 3, 1)), ef.Result)
assert_type(ef.r0(model, domain, start), ef.R0)
assert_type(ef.growth_rate(model, domain, start), ef.Growth)
assert_type(ef.optimize(model, domain, start, {"beta": (0, 1)}, "I", t_end=9), ef.Control)
cases = ef.Cases("cases.csv", "day", "cases", "incidence")
assert_type(ef.fit(model, domain, start, cases, {"beta": (0, 1)}), ef.Fit)
ef.Model("I", noise=ef.Demographic())

ef.simulat  # attr-defined
ef.models.sirr  # attr-defined
domain.point  # attr-defined
ef.simulate(domain, domain, start, t_end=1)  # arg-type
ef.simulate(model, domain, start, t_end=[1])  # arg-type
ef.simulate(model, domain, start, t_end=1, path=2)  # call-arg
ef.Wiener("I", sigma=model)  # arg-type
ef.Change("beta", start=None, factor=2)  # arg-type
"""


def tree(value):
    return ast.parse(inspect.getsource(value))


def test_the_static_names_are_the_lazy_ones():
    (block,) = (node for node in tree(ef).body if isinstance(node, ast.If))
    static = {}
    exec(compile(ast.Module(block.body, []), "static", "exec"), {}, static)
    assert static == {name: getattr(ef, name) for name in ef.__all__}
    assert all(alias.asname == alias.name for node in block.body for alias in node.names)
    assert Path(ef.__file__).with_name("py.typed").exists()


def test_a_checker_sees_the_arguments_that_a_model_takes():
    (static,) = (node for node in ast.walk(tree(ef.Model)) if getattr(node, "name", "") == "__init__")
    names = [each.arg for each in (*static.args.args[1:], *static.args.kwonlyargs)]
    assert names == list(inspect.signature(ef.Model).parameters)


@pytest.mark.slow
def test_mypy_finds_the_marked_mistakes_and_none_in_the_examples(tmp_path):
    pytest.importorskip("mypy")
    (tmp_path / "program.py").write_text(PROGRAM, encoding="utf-8")
    for page in (ROOT / "README.md", *(ROOT / "docs").glob("*.md")):
        blocks = re.findall(r"(?ms)^```python\n(.*?)^```$", page.read_text(encoding="utf-8"))
        (tmp_path / f"page_{page.stem.replace('-', '_')}.py").write_text("".join(blocks), encoding="utf-8")
    files = [*tmp_path.glob("*.py"), *(ROOT / "examples").glob("*.py")]
    options = [
        "--allow-untyped-defs",
        "--allow-incomplete-defs",
        "--check-untyped-defs",
        "--allow-redefinition",
    ]
    command = [
        sys.executable,
        "-m",
        "mypy",
        "--follow-imports=silent",
        f"--cache-dir={tmp_path}",
        *options,
        *files,
    ]
    run = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    found = re.findall(r"(?m)(\w+)\.py:(\d+): error: .*\[([\w-]+)\]$", run.stdout)
    lines = enumerate(PROGRAM.split("\n"), 1)
    marked = [("program", str(number), line.split("# ")[1]) for number, line in lines if "# " in line]
    assert found == marked, run.stdout + run.stderr
