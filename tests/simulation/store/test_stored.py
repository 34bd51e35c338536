"""Files of format 1, which every later version must open and resume. They are never written again."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import epifem as ef
from epifem.engine.batch import Batch

STORED = Path(__file__).parents[2] / "stored"
MODEL = ef.Model(
    ["S", "I", "R"],
    {"infection": "S -> I: beta * S * I / N", "recovery": "I -> R: gamma * I"},
    {"beta": "0.4 + 0.02 * x", "gamma": 0.1},
    diffusion={"I": 0.05},
    noise=[ef.Wiener("infection", 0.2), ef.Jumps("I", 1.0, 0.1)],
)
START = {"S": "population", "I": "5 * exp(-x**2)"}
RUN = {"t_end": 3, "dt": 0.1, "save_every": 1, "paths": 12, "seed": 1, "start_date": "2026-01-01"}


def test_the_domain_opens():
    domain = ef.Domain.read(STORED / "domain_1.nc")
    assert domain.regions == ("west", "east")
    assert domain.weights.sum() == pytest.approx(6)
    np.testing.assert_allclose(domain.fields["population"], 100 + 10 * domain.points[:, 0])


def test_the_result_opens():
    result = ef.load(STORED / "result_1.nc")
    assert result.model.flows == MODEL.flows
    assert RUN.items() <= result.settings.items()
    assert str(result.totals["date"].to_numpy()[-1]).startswith("2026-01-04")
    assert float(result.totals["S"][0, 0]) == pytest.approx(690)
    weights = result.domain.weights
    np.testing.assert_allclose(result.mean["I"].to_numpy() @ weights, result.totals["I"].mean("path"))
    np.testing.assert_allclose(result.fields["I"][0].to_numpy() @ weights, result.totals["I"][0])
    np.testing.assert_allclose(result.regions["I"].sum("region"), result.totals["I"])
    assert len(result.events)


@pytest.mark.filterwarnings("ignore:This run was started by epifem", "ignore:Peaks and arrivals are those at")
def test_the_checkpoint_resumes(tmp_path, monkeypatch):
    """Its first eight paths are finished, and the other four are at t = 2."""
    folder = shutil.copytree(STORED / "unfinished_1", tmp_path / "run")
    monkeypatch.setattr(Batch, "begin", lambda batch: pytest.fail("a path started again"))
    domain = ef.Domain.read(STORED / "domain_1.nc")
    resumed = ef.simulate(MODEL, domain, START, **RUN, store=folder, resume=True)
    expected = ef.load(STORED / "result_1.nc")
    for part in ("totals", "regions", "mean", "std", "fields", "incidence", "maps"):
        # Processors round differently.
        xr.testing.assert_allclose(getattr(resumed, part), getattr(expected, part), rtol=1e-9, atol=1e-11)
    np.testing.assert_allclose(resumed.events["time"], expected.events["time"])


def test_the_finished_run_is_recognised(tmp_path):
    shutil.copy(STORED / "result_1.nc", tmp_path / "result.nc")
    domain = ef.Domain.read(STORED / "domain_1.nc")
    assert ef.simulate(MODEL, domain, START, **RUN, store=tmp_path, resume=True).seed == 1
