"""Limits on the state, and flows at a fixed rate."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import epifem as ef

pytestmark = pytest.mark.filterwarnings("ignore:dt = .* is longer")
POINT = ef.Domain.well_mixed()


def hospital(admission, beds=500.0, noise=()):
    flows = {
        "infection": "S -> I: 0.3 * S * I / N",
        "recovery": "I -> R: 0.1 * I",
        "admission": f"I -> H: {admission}",
        "discharge": "H -> R: H / 10",
    }
    return ef.Model(["S", "I", "H", "R"], flows, {"beds": beds}, noise=noise)


def totals(model, start, **settings):
    return ef.simulate(model, POINT, start, threads=1, seed=1, **settings).totals


@pytest.mark.parametrize(
    "admission",
    [
        "0.01 * I * (H < beds)",
        "where(H / N >= beds / 1000100, 0, 0.01 * I)",
        pytest.param("0.01 * I * (I > 0 and not beds - H <= 0)", marks=pytest.mark.slow),
        pytest.param("0.01 * I * (H**2 < beds**2 or t > 1000)", marks=pytest.mark.slow),
    ],
)
def test_full_beds_stay_full_and_admit_as_many_as_leave(admission):
    found = totals(hospital(admission), {"S": 1e6, "I": 100}, t_end=100, dt=0.5, save_every=0.5).isel(path=0)
    assert found.H.max() < 505
    full = found.sel(time=slice(30, 70))
    assert full.H.values == pytest.approx(500, rel=2e-3)
    assert full.admission.values == pytest.approx(0.5 * 50, rel=1e-2)


@pytest.mark.parametrize(("people", "beds", "most"), [(1e6, 500, 500), (1e9, 500, 500), (1e9, 5e5, 5.02e5)])
def test_counted_patients_do_not_pass_the_beds(people, beds, most):
    model = hospital("0.01 * I * (H < beds)", beds, [ef.Demographic()])
    found = totals(model, {"S": people, "I": people / 1e4}, t_end=100, dt=1, save_every=1, paths=4)
    assert found.H.max() <= most
    full = found.sel(time=slice(30, 70))
    assert full.H.mean() > 0.995 * beds
    assert full.admission.mean() == pytest.approx(beds / 10, rel=0.05)  # 4.5 standard errors at 500 beds


def test_a_threshold_that_is_crossed_switches_within_the_step():
    model = ef.Model(["A", "B"], {"move": "A -> B: where(B < 30, 0.1, 0.02) * A"})
    exact = 100 - 70 * np.exp(-0.02 * (20 - np.log(100 / 70) / 0.1))
    for dt in (1, 0.5, 0.25):
        assert totals(model, {"A": 100}, t_end=20, dt=dt).B[0, -1] == pytest.approx(exact, abs=0.15 * dt**2)


def test_a_side_that_is_undefined_does_no_harm():
    model = ef.Model(["A", "B"], {"move": "A -> B: where(B < 4, sqrt(4 - B), 0)"})
    found = totals(model, {"A": 10}, t_end=10, dt=0.1, save_every=1).B[0]
    assert found.values == pytest.approx(4 - np.maximum(2 - found.time.values / 2, 0) ** 2, abs=0.01)


@pytest.mark.parametrize("first", ["10000", "10000 * (S > 0)"])
@pytest.mark.parametrize("dt", [10, 0.625])
def test_fixed_rates_are_exact_until_the_source_is_empty(first, dt):
    model = ef.Model(["S", "V1", "V2"], {"first": f"S -> V1: {first}", "second": "V1 -> V2: 5000"})
    found = totals(model, {"S": 987_654}, t_end=300, dt=dt, save_every=10).isel(path=0)
    time = found.time.values
    assert found.S.values == pytest.approx(np.maximum(987_654 - 10_000 * time, 0), abs=1e-6)
    assert found.V2.values == pytest.approx(np.minimum(5000 * time, 987_654), abs=1e-6)


def test_a_queue_is_served_at_capacity_and_then_as_it_fills():
    flows = {"onset": "E -> Q: 0.1 * E", "served": "Q -> R: 20", "relapse": "R -> E: 0.001 * R"}
    found = totals(ef.Model(["E", "Q", "R"], flows), {"E": 1000}, t_end=80, dt=0.5, save_every=1).isel(path=0)
    assert found.served.sel(time=slice(1, 45)).values == pytest.approx(20, rel=1e-6)
    late = found.sel(time=slice(55, 80))
    assert late.Q.max() < 1e-9
    assert late.served.values == pytest.approx(late.onset.values)
    exact = solve_ivp(lambda t, e: -0.1 * e + 0.02 * t, (0, 40), [1000.0], rtol=1e-9).y[0, -1]
    assert found.E.sel(time=40) == pytest.approx(exact, rel=5e-3)
