import numpy as np
import pytest
from scipy.special import lambertw

import epifem as ef

MIXED = ef.Domain.well_mixed()


def test_a_grid_gives_the_final_size_relation(sir):
    grid = {"beta": [0.2, 0.3, 0.5], "gamma": np.array([0.1, 0.125])}
    found = ef.sweep(sir, MIXED, {"S": 1, "I": 1e-6}, grid, t_end=600, start_date="2020-01-01")
    assert found["I"].dims == ("beta", "gamma", "path", "time")
    assert found["date"][-1] == np.datetime64("2021-08-23")
    r0 = (found["beta"] / found["gamma"]).to_numpy()
    assert found["attack_rate"].isel(path=0).to_numpy() == pytest.approx(
        1 + lambertw(-r0 * np.exp(-r0)).real / r0, abs=2e-4
    )


def test_each_case_is_the_run_that_simulate_gives(sir, strip, seeded):
    model = sir.replace(diffusion={"I": 1.0}, noise=[ef.Wiener("I", 0.2, length=5), ef.Jumps("I", 0.1, 0.3)])
    cases = [
        {"beta": 0.3, "diffusion.I": 0.5, "initial.I": 40, "gamma": "0.1 + x / 400"},
        {"beta": 0.4, "diffusion.I": 2.0, "initial.I": 20, "gamma": ef.Series([0, 7.3], [0.1, 0.2])},
        {"beta": 0.5, "diffusion.I": 0.0, "initial.I": 10, "gamma": "0.1 + x / 400"},
    ]
    settings = {"t_end": 20, "dt": 0.25, "save_every": 5, "paths": 3, "seed": 4}
    found = ef.sweep(model, strip, seeded, cases, by_region=True, **settings)
    assert found["gamma"].values.tolist() == ["0.1 + x / 400", "#1", "0.1 + x / 400"]
    for k, case in enumerate(cases):
        alone = model.replace(
            parameters={"beta": case["beta"], "gamma": case["gamma"]}, diffusion={"I": case["diffusion.I"]}
        )
        start = {**seeded, "I": ef.Spot(4, case["initial.I"], 4)}
        expected = ef.simulate(alone, strip, start, **settings).regions
        for name in expected:
            assert found[name].isel(case=k).to_numpy() == pytest.approx(expected[name].to_numpy(), rel=1e-10)


def test_values_that_shape_a_kernel_or_time_a_change(sir, strip, seeded):
    flows = {**sir.flows, "infection": "S -> I: where(t < day, 1e-4, 0) * S * conv(K, I)"}
    model = sir.replace(
        flows=flows, parameters={"gamma": 0.1, "day": 1, "reach": 1}, kernels={"K": "exp(-r**2 / reach)"}
    )
    settings = {"t_end": 10, "dt": 0.5, "save_every": 10}
    found = ef.sweep(model, strip, seeded, {"reach": [2, 8], "day": [3.3, 6.1]}, **settings)
    alone = ef.simulate(model.with_parameters(reach=8, day=3.3), strip, seeded, **settings).totals
    assert found["R"].sel(reach=8, day=3.3).to_numpy() == pytest.approx(alone["R"].to_numpy(), rel=1e-10)


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"betta": [1]}, "Did you mean 'beta'"),
        ({"beta": 0.3}, "list of values"),
        ({"beta": [np.nan]}, "finite"),
        ([{"beta": 1}, {"gamma": 1}], "same names"),
        ({"initial.R": [1]}, "no shape"),
        ([], "takes a grid"),
        ({"beta": range(10**5), "gamma": range(10**5)}, "memory"),
    ],
)
def test_refusals(sir, parameters, message):
    with pytest.raises(ef.EpifemError, match=message):
        ef.sweep(sir, MIXED, {"S": 1, "I": 0.1}, parameters, t_end=1)


def test_an_initial_size_cannot_vary_beside_its_shape(sir, strip):
    model = sir.replace(parameters={**sir.parameters, "centre": 4})
    start = {"S": 100, "I": "exp(-(x - centre)**2)"}
    with pytest.raises(ef.EpifemError, match="'centre' would change"):
        ef.sweep(model, strip, start, {"initial.I": [5], "centre": [4, 20]}, t_end=1)
