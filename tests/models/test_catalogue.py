import numpy as np
import pytest
from scipy.optimize import brentq

import epifem as ef
from epifem.scenario.scenario import read_scenario

MAKERS = ["sir", "sis", "seir", "seird", "levy_sir", "spde_si", "spde_sis", "mpox", "malaria"]
WELL_MIXED = ef.Domain.well_mixed()


@pytest.mark.parametrize("name", MAKERS)
def test_the_keywords_mean_the_same_in_every_model(name):
    make = getattr(ef.models, name)
    model = make()
    first, parameter = model.compartments[0], next(iter(model.parameters))
    assert make(**{parameter: 0.123}).parameters == model.with_parameters({parameter: 0.123}).parameters
    assert set(make(diffusion=2).diffusion.values()) == {2}
    assert make(diffusion={first: 2}).diffusion == {first: 2}
    assert make(diffusion=None).diffusion == {}
    assert make(noise=None).noise == ()
    with pytest.raises(ef.EpifemError, match=f"no parameter .*{parameter}"):
        make(**{parameter + "x": 1})
    with pytest.raises(ef.EpifemError, match=r"noise must be .* model.replace"):
        make(noise=[ef.Wiener(first, 1)])


@pytest.mark.parametrize("name", MAKERS)
def test_a_scenario_names_the_model_and_its_options(name, tmp_path):
    expected = getattr(ef.models, name)()
    first, parameter = expected.compartments[0], next(iter(expected.parameters))
    path = tmp_path / "scenario.toml"
    path.write_text(
        f'format = 1\ndomain.shape = "well_mixed"\ninitial.{first} = 1\nrun.t_end = 1\n'
        f'[model]\npublished = "{name}"\noptions = {{ {parameter} = 0.123, diffusion = 2, noise = "" }}\n'
    )
    model = read_scenario(path).model
    assert (model.flows, model.noise, model.parameters[parameter]) == (expected.flows, (), 0.123)


@pytest.mark.parametrize("name", ["sir", "sis", "seir", "seird"])
def test_the_textbook_models_end_where_theory_says(name):
    model, start = getattr(ef.models, name)(), {"S": 1, "I": 1e-8}
    assert ef.r0(model, WELL_MIXED, start).value == pytest.approx(3)
    last = ef.simulate(model, WELL_MIXED, start, t_end=800, dt=0.02).totals.isel(time=-1, path=0)
    # With deaths, ln S = (R0 / fatality) ln N, and N = 1 - fatality (1 - S).
    dead = model.parameters.get("fatality", 1e-9)
    escaped = brentq(lambda S: np.log(S) - 3 / dead * np.log1p(-dead * (1 - S)), 1e-6, 0.9)
    assert float(last.S) == pytest.approx(1 / 3 if name == "sis" else escaped, rel=1e-4)
    if name == "seird":
        assert float(last.D) == pytest.approx(0.01 * (1 - escaped), rel=1e-4)


def test_the_textbook_models_can_count_individuals():
    assert ef.models.sir(noise="demographic").noise == (ef.Demographic(),)
