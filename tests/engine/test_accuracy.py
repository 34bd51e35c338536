"""Orders of convergence and reference solutions, without noise."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import epifem as ef

WELL_MIXED = ef.Domain.well_mixed()


def slope(sizes, errors):
    return np.polyfit(np.log(sizes), np.log(errors), 1)[0]


def final(result):
    return result.totals[list(result.model.compartments)].isel(path=0, time=-1).to_array().values


@pytest.mark.parametrize(("dim", "counts"), [(1, (32, 64, 128, 256)), (2, (12, 24, 48)), (3, (12, 18, 27))])
def test_space_error_has_slope_two(unstructured, dim, counts):
    errors = []
    for count in counts:
        domain = unstructured(dim, count)
        mode = np.cos(np.pi * domain.points).prod(axis=1)
        model = ef.Model(["u"], diffusion={"u": 1.0})
        result = ef.simulate(
            model, domain, {"u": 2 + mode}, t_end=0.05, dt=1e-4 * dim**2, scheme="second_order"
        )
        exact = 2 + np.exp(-dim * np.pi**2 * 0.05) * mode
        errors.append(np.sqrt(domain.integrate((result.mean.u.values[-1] - exact) ** 2)))
    assert -slope(counts, errors) == pytest.approx(2, abs=0.1)


@pytest.mark.parametrize(("scheme", "order"), [("default", 2), ("euler_maruyama", 1)])
def test_local_step_converges_to_the_ode(scheme, order):
    """Births, a cycle, a seasonal rate and compartments that start empty."""
    flows = {
        "birth": "-> S: 0.02 * N",
        "infection": "S -> E: (1 + 0.5 * sin(t)) * S * I / N",
        "onset": "E -> I: E / 2",
        "recovery": "I -> R: 0.3 * I",
        "death": "I -> : 0.05 * I",
        "waning": "R -> S: 0.2 * R",
    }

    def ode(t, u):
        S, E, I, R = u
        new = (1 + 0.5 * np.sin(t)) * S * I / u.sum()
        return [0.02 * u.sum() - new + 0.2 * R, new - E / 2, E / 2 - 0.35 * I, 0.3 * I - 0.2 * R]

    exact = solve_ivp(ode, (0, 20), [0.99, 0, 0.01, 0], rtol=1e-12, atol=1e-14, method="DOP853").y[:, -1]
    model, steps = ef.Model(["S", "E", "I", "R"], flows), [0.04, 0.02, 0.01]
    runs = [
        ef.simulate(model, WELL_MIXED, {"S": 0.99, "I": 0.01}, t_end=20, dt=dt, scheme=scheme) for dt in steps
    ]
    assert slope(steps, [np.abs(final(run) - exact).max() for run in runs]) == pytest.approx(order, abs=0.1)


@pytest.mark.parametrize(("scheme", "order"), [("default", 1), ("second_order", 2)])
def test_order_with_movement(scheme, order):
    domain = ef.Domain.interval(0, 1, 0.05)
    model = ef.Model(
        ["u"], {"growth": "-> u: (1 + x) * u", "crowding": "u -> : u**2"}, diffusion={"u": "0.05 + t / 9"}
    )
    x, laplacian = domain.points[:, 0], -domain.stiffness.toarray() / domain.weights[:, None]
    start = 1 + 0.8 * np.cos(np.pi * x)

    def ode(t, u):
        return (0.05 + t / 9) * laplacian @ u + (1 + x) * u - u**2

    exact = solve_ivp(ode, (0, 1), start, rtol=1e-12, atol=1e-13, method="DOP853").y[:, -1]
    steps = [0.02, 0.01, 0.005]
    runs = [ef.simulate(model, domain, {"u": start}, t_end=1, dt=dt, scheme=scheme) for dt in steps]
    assert slope(steps, [np.abs(run.mean.u[-1] - exact).max() for run in runs]) == pytest.approx(
        order, abs=0.1
    )


def test_front_speed(sir):
    domain = ef.Domain.interval(0, 500, 0.25)
    model = sir.replace(diffusion={"I": 2.0})
    result = ef.simulate(model, domain, {"S": 1, "I": "0.1 * (x < 2)"}, t_end=340, dt=0.1, save_every=170)
    fronts = [domain.points[S < 0.5, 0].max() for S in result.mean.S.values[1:]]
    assert np.diff(fronts)[0] / 170 == pytest.approx(2 * np.sqrt(2.0 * 0.2), rel=0.05)


def test_a_tensor_spreads_each_axis_at_its_own_rate():
    domain = ef.Domain.disk(12, 0.5)
    tensor = np.array([[1.0, 0.3], [0.3, 0.5]])
    start = {"u": "exp(-(x**2 + y**2) / 4)"}
    result = ef.simulate(ef.Model(["u"], diffusion={"u": tensor}), domain, start, t_end=1, dt=0.05)
    spread = [
        np.cov(domain.points.T, aweights=u * domain.weights, bias=True) for u in result.mean.u.values[[0, -1]]
    ]
    np.testing.assert_allclose(spread[1] - spread[0], 2 * tensor, rtol=0.01)


def test_a_stiff_steady_state_is_kept_at_any_step():
    model = ef.Model(["u"], {"birth": "-> u: 50", "death": "u -> : 100 * u"})
    assert final(ef.simulate(model, WELL_MIXED, {}, t_end=400, dt=2))[0] == pytest.approx(0.5, rel=1e-9)


def test_a_constant_outflow_neither_blocks_nor_overdraws():
    model = ef.Model(["A", "B"], {"inflow": "-> A: where(t < 1, 3, 0)", "outflow": "A -> B: 1"})
    A = ef.simulate(model, WELL_MIXED, {}, t_end=5, dt=0.001, save_every=1).totals.A[0]
    np.testing.assert_allclose(A, [0, 2, 1, 0, 0, 0], atol=2e-3)
    assert A.min() >= 0


def test_the_chosen_step_follows_rates_that_only_appear_later():
    """Nobody is there at first, so the mass-action rate is zero at the start."""
    flows = {"birth": "-> S: 1000", "infection": "S -> I: 0.01 * S * (I + 1e-3)", "death": "I -> : I"}

    def ode(t, u):
        new = 0.01 * u[0] * (u[1] + 1e-3)
        return [1000 - new, new - u[1]]

    result = ef.simulate(ef.Model(["S", "I"], flows), WELL_MIXED, {}, t_end=20)
    exact = solve_ivp(
        ode, (0, 20), [0, 0], t_eval=result.totals.time, rtol=1e-10, atol=1e-14, method="LSODA"
    ).y[1]
    np.testing.assert_allclose(result.totals.I[0], exact, atol=0.005 * exact.max())


def test_float32_stays_near_float64(sir):
    domain, model = ef.Domain.rectangle(20, 10, 0.5), sir.replace(diffusion={"I": 1.0})
    start = {"S": 100, "I": ef.Spot((2, 2), 5, 1)}
    double, single = (
        ef.simulate(model, domain, start, t_end=100, dt=0.25, dtype=dtype) for dtype in ("float64", "float32")
    )
    assert single.totals.I.dtype == np.float64
    np.testing.assert_allclose(single.totals.I, double.totals.I, rtol=400 * np.finfo(np.float32).eps)
