"""Values, interventions and settings reach the run as given; bad ones are refused by their cause."""

import numpy as np
import pytest
import skfem
from scipy import stats

import epifem as ef

WELL_MIXED = ef.Domain.well_mixed()
LINE = ef.Domain(
    skfem.MeshLine(np.linspace(0, 1, 11)).with_subdomains(
        {"west": lambda x: x[0] < 0.5, "east": lambda x: x[0] > 0.5}
    )
)
X = LINE.points[:, 0]
WEST = LINE.node_regions == LINE.regions.index("west")


def gained(rate, interventions=(), **options):
    """The integral of a value over two units of time, at each node."""
    model = ef.Model(["u"], {"birth": "-> u: rate"}, {"rate": rate, "a": 3.0}, interventions=interventions)
    return ef.simulate(model, LINE, {}, t_end=2, dt=0.25, **options).mean.u.values[-1]


@pytest.mark.parametrize(
    ("value", "integral"),
    [
        (1.5, 3),
        ("a * x * t", 6 * X),
        ("where(t < 0.6, 1, 2)", 3.4),
        (X**2, 2 * X**2),
        (lambda x: 1 + x, 2 + 2 * X),
        ({"west": 1, "east": "a"}, np.where(WEST, 2, 6)),
        ({"west": ef.Series([0, 0.3], [1, 0]), "*": 2}, np.where(WEST, 0.3, 4)),
        (ef.Series([0.5, 1.1], [1, 2]), 2.9),
        (ef.Series([0, 1], [0, 2], kind="linear"), 3),
        (ef.Series([0, 0.1], [1, 0], period=0.7), 0.3),
        (ef.Series([0, 0.5], [0, 1], kind="linear", period=1), 1),
        (ef.Series([0, 0.9], ["x", {"west": 0, "east": 1}]), 0.9 * X + 1.1 * ~WEST),
        (ef.Series(["2020-02-28", np.datetime64("2020-02-29T12")], [1, 3]), 3),
    ],
)
def test_every_kind_of_value(value, integral):
    np.testing.assert_allclose(gained(value, start_date="2020-02-28"), integral, atol=1e-12)


@pytest.mark.parametrize("scheme", ["default", "euler_maruyama"])
def test_changes_land_on_their_times_and_regions(scheme):
    changes = [
        ef.Change("rate", 0.3, 1.1, factor=0.5, regions="west"),
        ef.Change("rate", "2020-01-02T12", value="a"),
    ]
    expected = np.where(WEST, 1.1, 1.5) + 1.5
    np.testing.assert_allclose(gained(1.0, changes, start_date="2020-01-01", scheme=scheme), expected)


def test_a_diffusivity_changes_on_a_date():
    def run(t_end, *changes):
        model = ef.Model(["u"], diffusion={"u": 0.05}, interventions=changes)
        return ef.simulate(model, LINE, {"u": "x"}, t_end=t_end, dt=0.25, start_date="2020-01-01").mean.u[-1]

    np.testing.assert_array_equal(run(3, ef.Change("diffusion", "2020-01-02", value=0)), run(1))


def test_arrivals_and_transfers():
    interventions = [
        ef.Arrival("I", [0, 0.6], ef.Spot((0.9,), 5, 0.01)),
        ef.Transfer("S", "R", 0.7, fraction=0.25, regions=["west"], name="vaccinated"),
        ef.Transfer("S", None, 1.5, count=10),
        ef.Transfer("I", "R", 2.9, count=1e9),
    ]
    model = ef.Model(["S", "I", "R"], {"death": "I -> : 0.5 * I"}, interventions=interventions)
    result = ef.simulate(model, LINE, {"S": 100}, t_end=3, dt=1 / 256, save_every=1)
    totals, west = result.totals.isel(path=0), 100 * LINE.weights[WEST].sum()
    np.testing.assert_allclose(totals.arrivals_I, [5, 5, 0, 0])
    np.testing.assert_allclose(totals.I, [5, *(5 * (1 + np.exp(0.3)) * np.exp([-0.5, -1])), 0], rtol=1e-5)
    np.testing.assert_allclose(result.regions.vaccinated[0, 1].sel(region=["west", "east"]), [west / 4, 0])
    np.testing.assert_allclose(totals.S, 100 - np.array([0, west / 4, west / 4 + 10, west / 4 + 10]))


def test_scenarios_share_their_random_numbers():
    noise = [ef.Wiener("u", 0.3), ef.Wiener("u", 0.3, length=0.3), ef.Jumps("u", 2, 0.1)]
    base = ef.Model(["u", "v"], parameters={"a": 1}, noise=noise)
    other = base.replace(noise=[ef.Wiener("v", 1), *noise], interventions=[ef.Change("a", 0.333, value=2)])
    first, second = (
        ef.simulate(model, LINE, {"u": 1}, t_end=1, dt=0.1, paths=3, seed=4) for model in (base, other)
    )
    np.testing.assert_allclose(first.totals.u, second.totals.u, rtol=1e-12)


def test_drawn_settings_are_recorded_and_repeat_the_run(sir):
    model, start = sir.replace(noise=[ef.Wiener("I", 0.2)]), {"S": 99, "I": 1}
    first = ef.simulate(model, WELL_MIXED, start, t_end="2020-03-01", start_date="2020-01-01")
    again = ef.simulate(
        model, WELL_MIXED, start, t_end=60, dt=first.dt, seed=first.seed, start_date="2020-01-01"
    )
    assert first.totals.equals(again.totals)
    assert first.totals.date[-1] == np.datetime64("2020-03-01")
    assert ef.simulate(model, WELL_MIXED, start, t_end=1).seed != first.seed


def test_saved_times_need_not_fit_the_step():
    model = ef.Model(["u"], {"birth": "-> u: 1"})
    result = ef.simulate(model, WELL_MIXED, {}, t_end=2.6, dt=0.3, save_every=1)
    assert result.dt == 0.25
    np.testing.assert_array_equal(result.totals.time, [0, 1, 2, 2.6])
    np.testing.assert_allclose(result.totals.birth[0], [0, 1, 1, 0.6])


@pytest.mark.parametrize(
    ("rate", "message"),
    [
        ("I * where(t > 2 and x > 0.999, -1, 1)", r"flow 'loss' is negative .* at t = 2, .*x 1"),
        ("1 / (x + (t < 3))", r"flow 'loss' is infinite at t = 3, .*x 0"),
        ("sqrt(I - 2)", r"flow 'loss' is not a number at t = 0"),
    ],
)
@pytest.mark.parametrize(("size", "paths"), [(0.1, 3), (0.1 / 30, 1)])
def test_a_faulty_rate_names_flow_time_and_place(rate, message, size, paths):
    model = ef.Model(["I"], {"loss": f"I -> : {rate}"})
    with pytest.raises(ef.EpifemError, match=message):
        ef.simulate(model, ef.Domain.interval(0, 1, size), {"I": 1}, t_end=5, dt=0.5, paths=paths)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"flows": {"f": "S -> I: betta * S"}}, "'betta' in the flow 'f'. Did you mean 'beta'"),
        ({"flows": {"f": "S -> I: conv(K, I)"}}, "Unknown kernel 'K'"),
        ({"parameters": {"beta": "gamma", "gamma": "beta"}}, "circle: beta -> gamma -> beta"),
        ({"parameters": {"beta": "I", "gamma": 1}}, "depends on the compartment 'I'"),
        ({"parameters": {"beta": np.ones(3), "gamma": 1}}, "parameter 'beta'.*11 nodes"),
        ({"parameters": {"beta": {"west": 1}, "gamma": 1}}, "No value is given for 'east'"),
        ({"parameters": {"beta": ef.Series(["2020-01-01"], [1]), "gamma": 1}}, "start_date"),
        ({"diffusion": {"I": "x - 0.5"}}, "diffusivity of 'I' is negative"),
        ({"diffusion": {"I": "0.5 - t"}}, r"diffusivity of 'I' is negative .* at t = 0\.5"),
        ({"diffusion": {"I": [[1, 0], [0, 1]]}}, "does not fit"),
        ({"diffusion": {"I": 1}, "residence": "1 + t"}, "residence map changes with time"),
        ({"noise": [ef.Jumps("I", 1, "-2 * x")]}, "greater than -1"),
        ({"noise": [ef.Jumps("I", 1, "mark", mark=stats.norm())]}, "greater than -1"),
        ({"noise": [ef.Jumps("I", 1, stats.pareto(0.5))]}, "no finite mean"),
        ({"noise": [ef.Jumps("I", 1, "mark**2", mark=stats.pareto(1.5))]}, "no finite mean"),
        ({"noise": [ef.Jumps("I", "x", 0.1)]}, "needs radius=0"),
        ({"noise": [ef.Jumps("I", ef.Hawkes(1, "beta", "gamma"), 0.1)]}, "smaller than decay"),
        ({"noise": [ef.Wiener("I", 1, spectrum=[1] * 20)]}, "only 11 nodes"),
        ({"interventions": [ef.Change("beta", 1, factor=0, regions="wast")]}, "Did you mean 'west'"),
        ({"interventions": [ef.Transfer("S", "R", 0.5, fraction="2 * x")]}, "fractions in"),
    ],
)
def test_bad_models(sir, changes, message):
    with pytest.raises(ef.EpifemError, match=message):
        ef.simulate(sir.replace(**changes), LINE, {"S": 1, "I": 0.1}, t_end=1, dt=0.1)


@pytest.mark.parametrize(
    ("start", "options", "message"),
    [
        ({"s": 1}, {}, "Did you mean 'S'"),
        ({"S": "0.5 - x"}, {}, "initial S is negative"),
        ({"S": np.nan}, {}, "initial S must be a finite"),
        ({"S": "N - 1"}, {}, "depends on itself"),
        ({"I": ef.Spot((9,), 1, 0.1)}, {}, "outside"),
        ({}, {"dt": 0}, "dt is 0"),
        ({}, {"dt": 1e-12}, "limit"),
        ({}, {"paths": 2.5}, "whole number"),
        ({}, {"paths": 10**12}, "GB of memory.*fewer paths"),
        ({}, {"scheme": "milstien"}, "Did you mean 'milstein'"),
        ({}, {"dtype": "int32"}, "float32"),
        ({}, {"start_date": "03/04/2020"}, "not a date"),
    ],
)
def test_bad_starts_and_settings(sir, start, options, message):
    with pytest.raises(ef.EpifemError, match=message):
        ef.simulate(sir, LINE, start, t_end=1, **options)


def test_a_step_longer_than_the_fastest_time_scale_is_noted(sir, recwarn):
    arguments = (sir, ef.Domain.well_mixed(), {"S": 1, "I": 0.01})
    ef.simulate(*arguments, t_end=100, dt=1)
    assert not recwarn
    with pytest.warns(ef.EpifemWarning, match="fastest time scale"):
        ef.simulate(*arguments, t_end=100, dt=10)
