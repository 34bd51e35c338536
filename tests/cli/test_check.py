"""What `epifem check` says of each input, and of the analyses."""

import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner

from epifem.cli import main

SCENARIO = """
format = 1
domain = { shape = "rectangle", width = 2, height = 2, size = 1 }
initial = { S = { type = "Points", source = "towns.csv", column = "n", where = { year = 2020 } }, I = 1 }
run = { start_date = 2021-01-04, t_end = 14, save_every = "week", threads = 1 }
[model]
compartments = ["S", "I", "R"]
flows = { infection = "S -> I: beta * rain * S * I / N", recovery = "I -> R: gamma * I" }
parameters.beta = 0.3
parameters.gamma = { type = "Series", source = "weeks.csv", key = "week", column = "gamma" }
parameters.rain = { type = "Raster", path = "rain.nc", kind = "value" }
"""
FIT = """[fit]
cases = { source = "weeks.csv", time = "week", column = "cases", kind = "incidence" }
parameters = { beta = [0.1, 1] }
"""


@pytest.fixture
def check(tmp_path):
    (tmp_path / "towns.csv").write_text("year,x,y,n\n2019,1,1,7\n2020,1,1,1200\n2020,50,1,30\n")
    (tmp_path / "weeks.csv").write_text("week,cases,gamma\n2020W53,1,0.1\n2021W1,5,0.1\n2021W2,9,0.2\n")
    axes = {"time": pd.date_range("2021-01-01", periods=2, freq="MS"), "y": [0.5, 1.5], "x": [0.5, 1.5]}
    xr.DataArray([[[2.0] * 2] * 2] * 2, axes, name="tp", attrs={"units": "mm"}).to_netcdf(
        tmp_path / "rain.nc"
    )

    def run(tables):
        (tmp_path / "s.toml").write_text(SCENARIO + tables)
        return CliRunner().invoke(main, ["check", str(tmp_path / "s.toml")])

    return run


def test_each_input_is_accounted_for(check):
    done = check(FIT)
    assert done.exit_code == 0, done.output
    for words in (
        "Points: 'n' of towns.csv, where year = 2020\n  1 row used, 2 left out\n  total 1,200",
        "values from 0.1 to 0.2",
        "values from 2 to 2, in mm",
        "last 2021-02-01 to 2021-02-28 (28 days)",
        "2 rows used, 1 left out; 2 counts for the whole domain\n  total 14,",
        "ISO weeks; first interval 2021-01-04 to 2021-01-10 (7 days), last 2021-01-11 to 2021-01-17",
    ):
        assert words in done.output


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (FIT.replace('"cases"', '"case"'), "[fit]: weeks.csv has no column 'case'"),
        (FIT.replace("beta", "betta"), "Did you mean 'beta'"),
        ("[sweep]\nparameters = { bet = [1, 2] }", "[sweep]"),
        (
            '[sweep]\nparameters.beta = [1, { type = "Points", source = "towns.csv", column = "m" }]',
            "no column 'm'",
        ),
        ('[optimize]\nparameters = { beta = [0, 1] }\ncost = "J"', "[optimize]"),
        ('[r0]\ninfected = ["J"]', "[r0]"),
        ('[growth_rate]\ninfected = ["J"]', "[growth_rate]"),
    ],
)
def test_a_fault_in_an_analysis_is_found(check, table, message):
    done = check(table)
    assert done.exit_code == 2
    assert message in done.output


def test_no_analysis_is_carried_out(check, monkeypatch):
    def search(*arguments):
        raise AssertionError("the fit was started")

    monkeypatch.setattr("epifem.analysis.fitting.fit._Search", search)
    assert check(FIT).exit_code == 0
