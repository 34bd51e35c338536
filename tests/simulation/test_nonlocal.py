"""conv() and aggregation as a user meets them: with flows, noise, batches, scenario files and mistakes."""

import meshio
import numpy as np
import pytest
import skfem
from scipy.integrate import solve_ivp

import epifem as ef
from epifem.expressions import parse
from epifem.scenario import read_scenario
from epifem.simulation.binding.nonlocal_terms import contact_operator

slow = pytest.mark.slow
LINE = ef.Domain.interval(0, 1, 0.02)
START = {"S": "1 + 0.5 * x", "I": "0.1 * exp(-20 * x**2)"}


def contact(kernel, **more):
    flows = {"infection": "S -> I: beta * S * conv(K, I)", "recovery": "I -> : 0.5 * I"}
    return ef.Model(["S", "I"], flows, {"beta": 2.0, "reach": 0.3}, kernels={"K": kernel}, **more)


def infected(model, domain, start=START, **settings):
    settings = {"t_end": 2, "dt": 0.05, "save_every": 2} | settings
    return ef.simulate(model, domain, start, **settings).mean.I.values[-1]


def test_contact_is_second_order_against_an_ode_solver():
    x = LINE.points[:, 0]
    matrix = np.exp(-((x[:, None] - x) ** 2) / 0.18) * LINE.weights

    def slope(_, state):
        S, I = state.reshape(2, -1)
        return np.concatenate([-2 * S * (matrix @ I), 2 * S * (matrix @ I) - 0.5 * I])

    start = np.concatenate([LINE.evaluate(each) for each in START.values()])
    exact = solve_ivp(slope, (0, 2), start, "DOP853", rtol=1e-11, atol=1e-13).y[len(x) :, -1]
    model = contact(ef.kernels.gaussian("reach"))
    coarse, fine = (np.abs(infected(model, LINE, dt=dt) - exact).max() for dt in (0.02, 0.01))
    assert np.log2(coarse / fine) == pytest.approx(2, abs=0.1)


@pytest.mark.parametrize("name", ["gaussian", "exponential", "bump", "top_hat"])
@pytest.mark.parametrize(("dim", "cells"), [(1, 30), (2, 12), (3, 5)])
def test_a_narrow_kernel_tends_to_local_transmission(unstructured, name, dim, cells):
    """At the boundary only the share of the kernel that lies inside counts: a half on a side."""
    domain = unstructured(dim, cells, grading=1.3)
    inside = 0.5 ** np.isin(domain.points, (0, 1)).sum(axis=1)
    local = ef.Model(
        ["S", "I"], {"infection": "S -> I: beta * S * I", "recovery": "I -> : 0.5 * I"}, {"beta": 2 * inside}
    )
    expected = infected(local, domain, dt=0.01)
    wide, narrow = (
        np.abs(
            infected(contact(getattr(ef.kernels, name)(width / cells, dim=dim)), domain, dt=0.01) - expected
        )
        for width in (2, 0.02)
    )
    assert narrow[inside == 1].max() < 1e-3 * expected.max()
    assert narrow.max() < 0.03 * expected.max() < wide.max()


def test_round_off_seeds_no_infection_far_away():
    domain = ef.Domain.interval(0, 100, 0.015)
    start = {"S": 1, "I": "x < 1"}
    found = infected(contact(ef.kernels.gaussian(1, dim=1)), domain, start, t_end=4, dt=0.1)
    assert found.min() >= 0 and not found[domain.points[:, 0] > 70].any()


def test_the_signed_operator_is_linear():
    domain = ef.Domain.interval(0, 100, 0.015)
    count = len(domain.weights)
    operator = contact_operator(
        domain, np.arange(count), {"conv": (parse("exp(-r**2)"), parse("I"))}, None, signed=True
    )
    a, b = np.eye(1, count, 500)[0], np.eye(1, count, 600)[0]
    out = np.empty((1, count, 4))
    operator.apply(np.column_stack([a, b, a - 3 * b, -a])[None], out)
    np.testing.assert_allclose(
        out[0, :, 2:], out[0, :, :2] @ [[1, -1], [-3, 0]], rtol=0, atol=1e-14 * out.max()
    )


NOISY = ef.Model(
    ["S", "I", "R"],
    {"infection": "S -> I: 20 * S * conv(K, I)", "recovery": "I -> R: 0.5 * I"},
    diffusion={"I": 0.002},
    kernels={"K": ef.kernels.exponential(0.1)},
    aggregation={"S": {"I": ef.kernels.gaussian(0.2, 2), "S": "0.1 * exp(-r / 0.1)"}, "I": {"S": "0.05 * r"}},
    noise=[ef.Wiener("I", 0.8), ef.Wiener("infection", 0.3, length=0.2), ef.Jumps("I", 2, 1.0, radius=0.3)],
)


def fields(model, domain, paths, **settings):
    settings = {"t_end": 0.5, "dt": 0.25, "seed": 3, "keep": paths} | settings
    return ef.simulate(model, domain, START, paths=paths, **settings).fields.to_array().values[:, :, -1]


@pytest.mark.parametrize("cells", [12, pytest.param(72, marks=slow)])
def test_a_noisy_path_does_not_depend_on_its_batch(unstructured, cells):
    domain = unstructured(2, cells)
    many = fields(NOISY, domain, 11, threads=2)
    assert many.min() >= 0 and np.ptp(many[0], axis=0).max() > 0.05
    np.testing.assert_array_equal(fields(NOISY, domain, 4, threads=1), many[:, :4])
    np.testing.assert_array_equal(fields(NOISY, domain, 1), many[:, :1])


@slow
@pytest.mark.parametrize("paths", [1, 3])
def test_float32_follows_float64(unstructured, paths):
    domain = unstructured(2, 36)
    single, double = (fields(NOISY, domain, paths, dtype=dtype) for dtype in ("float32", "float64"))
    np.testing.assert_allclose(single, double, rtol=0, atol=1e-4 * double.max())


@slow
@pytest.mark.filterwarnings("ignore:The scheme .* gave negative values")
@pytest.mark.parametrize("scheme", ["default", "second_order", "euler_maruyama", "milstein"])
def test_noise_on_flows_keeps_the_total(scheme):
    noise = [
        ef.Wiener("infection", 0.05, length=0),
        ef.Wiener("recovery", 0.2, spectrum=[1, 0.5]),
        ef.Jumps("infection", ef.Hawkes(2, 0.5, 1), 0.02),
    ]
    found = fields(NOISY.replace(noise=noise), LINE, 4, dt=0.01, scheme=scheme)
    assert np.ptp(found[1] @ LINE.weights) > 0.01
    people = sum(LINE.integrate(LINE.evaluate(each)) for each in START.values())
    np.testing.assert_allclose(found.sum(axis=0) @ LINE.weights, people, rtol=1e-10)


def test_each_path_feels_its_own_noise():
    """Under W = r^2 / 2 the variance falls as exp(-2 * integral of the mass), which noise varies."""
    model = ef.Model(["u"], aggregation={"u": {"u": "r**2 / 2"}}, noise=ef.Wiener("u", 1.0))
    domain, start = ef.Domain.interval(-1, 1, 0.01), {"u": "max(1 - x**2, 0)**2"}
    result = ef.simulate(model, domain, start, t_end=0.5, dt=0.005, save_every=0.005, paths=6, keep=6, seed=1)
    mass = result.totals.u.values
    variance = result.fields.u.values @ (domain.weights * domain.points[:, 0] ** 2) / mass
    expected = np.exp(-2 * np.trapezoid(mass, dx=0.005))
    assert expected.max() > 1.3 * expected.min()
    np.testing.assert_allclose(variance[:, -1] / variance[:, 0], expected, rtol=0.01)


def test_a_scenario_file_with_named_kernels(tmp_path):
    (tmp_path / "s.toml").write_text("""
        format = 1
        domain = { shape = "interval", a = 0, b = 1, size = 0.02 }
        initial = { S = "1 + 0.5 * x", I = "0.1 * exp(-20 * x**2)" }
        run = { t_end = 2, dt = 0.05, save_every = 2, tolerance = 0 }
        [model]
        compartments = ["S", "I"]
        flows = { infection = "S -> I: beta * S * conv(K, I)", recovery = "I -> : 0.5 * I" }
        parameters = { beta = 2.0, reach = 0.3 }
        kernels.K = { type = "bump", radius = "reach", dim = 1 }
        aggregation.S.I = "K"
        aggregation.S.S = "0.1 * exp(-abs(dx))"
        [model.aggregation.I.S]
        type = "morse"
        repulsion = 0.2
        repulsion_length = 0.1
        attraction = 0.1
        attraction_length = 1
    """)
    scenario = read_scenario(tmp_path / "s.toml")
    found = infected(scenario.model, scenario.domain, scenario.initial, **scenario.settings("run"))
    bump = "15 / (16 * 0.3) * max(1 - r**2 / 0.09, 0)**2"
    matrix = {"S": {"I": bump, "S": "0.1 * exp(-r)"}, "I": {"S": "0.2 * exp(-10 * r) - 0.1 * exp(-r)"}}
    expected = infected(contact(bump, aggregation=matrix), LINE)
    np.testing.assert_allclose(found, expected, rtol=1e-8)


@pytest.mark.parametrize("use", [contact, lambda kernel: contact("1", aggregation={"S": {"I": kernel}})])
@pytest.mark.parametrize(
    ("kernel", "message"),
    [
        ("exp(-dx)", "not even"),
        ("1 / r", "not integrable"),
        ("1 / abs(r - 0.31234)", "not finite at a distance of 0.312"),
        (ef.kernels.gaussian("reach - 0.3", dim=1), "divides by zero"),
        ("sqrt(0.5 - r)", "not finite"),
        ("exp(-r / raech)", "raech.*reach"),
        ("exp(-r * x)", "kernel"),
        ("exp(-r * t)", "kernel"),
        ("exp(-r * I)", "kernel"),
        ("exp(-r", "exp"),
        (np.exp, "kernel"),
    ],
)
def test_bad_kernels(use, kernel, message):
    with pytest.raises(ef.EpifemError, match=message):
        infected(use(kernel), LINE)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"aggregation": {"S": {"E": "r"}}}, "'E'"),
        ({"aggregation": {"S": "r"}}, "aggregation"),
        ({"flows": {"f": "S -> I: S * conv(J, I)"}}, "'J'"),
        ({"flows": {"f": "S -> I: S * K"}}, "stands alone"),
        ({"flows": {"f": "S -> I: S * conv(K, conv(K, I))"}}, "another conv"),
        ({"diffusion": {"S": "conv(K, I)"}}, "conv|diffusi"),
        ({"kernels": {"K": "-1"}}, "negative"),
        ({"interventions": [ef.Change("reach", 1, factor=0.5)]}, "kernel"),
    ],
)
def test_bad_models(changes, message):
    with pytest.raises(ef.EpifemError, match=message):
        infected(contact("exp(-r / reach)").replace(**changes), LINE)


@pytest.mark.parametrize("tolerance", [-1, 1e-20, 0.5, "tight", np.nan])
def test_bad_tolerances(tolerance):
    with pytest.raises(ef.EpifemError, match="tolerance"):
        infected(contact("1"), LINE, tolerance=tolerance)


def test_domains_without_straight_distances():
    with pytest.raises(ef.EpifemError, match="well-mixed"):
        infected(contact("1"), ef.Domain.well_mixed(), {"S": 1, "I": 1})
    cube = skfem.MeshTet()
    surface = ef.Domain(meshio.Mesh(cube.p.T, [("triangle", cube.facets[:, cube.boundary_facets()].T)]))
    with pytest.raises(ef.EpifemError, match="curved"):
        infected(contact("1"), surface)
