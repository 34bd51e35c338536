import tracemalloc

import pytest
from click.testing import CliRunner

import epifem as ef
from epifem.cli import main
from epifem.results.export.outputs import OUTPUTS, write_outputs

SCENARIO = """
format = 1
[domain]
mesh = "domain.nc"
[model]
compartments = ["S", "I", "R"]
flows = { infection = "S -> I: beta * S * I / N", recovery = "I -> R: gamma * I" }
parameters = { beta = 0.3, gamma = 0.1 }
[initial]
S = 100
I = 1
[run]
t_end = 2
save_every = 1
"""


def test_exports_spare_a_users_files_and_are_finished_by_resume(problem, tmp_path, monkeypatch):
    def run(*options):
        return CliRunner().invoke(main, ["run", "s.toml", "-o", ".", *options], catch_exceptions=False)

    def interrupt(*arguments, **keywords):
        raise KeyboardInterrupt

    monkeypatch.chdir(tmp_path)
    problem[1].save("domain.nc")
    (tmp_path / "s.toml").write_text(SCENARIO)
    (tmp_path / "report.html").write_text("mine")
    assert "already holds report.html" in run().stderr
    assert (tmp_path / "report.html").read_text() == "mine"
    with monkeypatch.context() as patch:
        patch.setattr(ef.Result, "to_paraview", interrupt)
        assert run("--force").exit_code == 130
    seed = ef.load(".").seed
    assert run("--resume").exit_code == 0
    assert ef.load(".").seed == seed
    assert all((tmp_path / name).stat().st_size > 4 for name in OUTPUTS)


@pytest.mark.slow
def test_exports_do_not_load_all_frames(sir, tmp_path):
    domain = ef.Domain.rectangle(4, 3, 0.05)

    def peak(times):
        folder = tmp_path / str(times)
        result = ef.simulate(sir, domain, {"S": 100, "I": "x"}, t_end=times, dt=1, save_every=1, store=folder)
        tracemalloc.start()
        try:
            write_outputs(result, folder)
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    peak(1)  # imports
    assert peak(100) - peak(60) < 40 * 8 * len(domain.points)  # one of the eleven series
