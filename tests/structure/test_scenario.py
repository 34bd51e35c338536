"""Strata, trips and going on, from scenario files."""

import numpy as np

import epifem as ef
from epifem.scenario import read_scenario

TEXT = """
format = 1
domain = { shape = "well_mixed", regions = ["a", "b"] }
initial = START
[model]
compartments = ["S", "I", "R"]
flows = { infection = "S -> I: q * S * contacts(met(I, N))", recovery = "I -> R: gamma * I" }
parameters = { q = 0.035, gamma = { type = "ByStratum", values = { young = 0.2, old = 0.1 } } }
strata = { name = "age", labels = ["young", "old"], shares = "ages.csv", contacts = { home = "home.csv" } }
commuting = { trips = { type = "Trips", source = "trips.csv" } }
travel = { I = { type = "Trips", source = [[0, 1], [2, 0]] } }
"""


def test_files_are_found_beside_the_scenario_and_a_run_goes_on(tmp_path):
    files = {
        "ages.csv": "region,young,old\na,3,1\nb,1,1\n",
        "home.csv": ",old,young\nold,3,4\nyoung,1,9\n",
        "trips.csv": "from,to,people\nb,a,40\n",
        "first.toml": TEXT.replace("START", "{ S = 1000, I = { a = 4 } }"),
        "second.toml": TEXT.replace("START", '"first.nc"'),
    }
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    first = read_scenario(tmp_path / "first.toml")
    assert first.model.strata.contacts == {"home": ((9, 1), (4, 3))}
    early, whole = (ef.simulate(first.model, first.domain, first.initial, t_end=t, dt=0.5) for t in (10, 20))
    assert early.regions["S"][0, 0].values.tolist() == [[750, 500], [250, 500]]
    early.save(tmp_path / "first.nc")
    second = read_scenario(tmp_path / "second.toml")
    late = ef.simulate(second.model, second.domain, second.initial, t_end=20, dt=0.5)
    np.testing.assert_allclose(late.regions["R"][0, -1], whole.regions["R"][0, -1], rtol=1e-10)


def test_bare_years_are_model_times_without_a_calendar(recwarn):
    series = ef.Series.from_table({"year": [1900, 1950], "rate": [1, 3]}, "year", "rate")
    model = ef.Model(["X"], {"in": "-> X: rate"}, {"rate": series})
    assert ef.simulate(model, ef.Domain.well_mixed(), {}, t_end=2000, dt=50).totals["X"][0, -1] == 2100
    assert any("taken as model times" in str(each.message) for each in recwarn)
