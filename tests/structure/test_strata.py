"""Strata against SciPy and closed forms."""

import numpy as np
import pytest
from scipy.linalg import expm

import epifem as ef

MIXED, START = ef.Domain.well_mixed(), {"S": 1e6, "I": 10}
SHARES, GAMMA = np.array([0.2, 0.6, 0.2]), np.array([0.2, 0.15, 0.1])


def test_the_course_by_age_is_that_of_scipy(aged, contacts, solve):
    def slope(t, u):
        new = 0.035 * u[0] * (contacts @ (u[1] / u.sum(axis=0)))
        return [-new, new - GAMMA * u[1], GAMMA * u[1]]

    result = ef.simulate(aged, MIXED, START, t_end=150)
    exact = solve(slope, np.outer([1e6, 10, 0], SHARES), result.totals.time.values)
    assert result.totals["I"].dims == ("path", "time", "age")
    assert np.abs(result.totals["I"][0] - exact[:, 1]).max("time").values == pytest.approx(
        0, abs=0.01 * exact[:, 1].max(axis=0).min()
    )
    summary = result.summary()["mean"]
    dense = solve(slope, exact[0], np.linspace(0, 150, 3001))
    assert summary.peak == pytest.approx(dense[:, 1].sum(axis=1).max(), rel=0.01)
    assert summary.infections == pytest.approx(1e6 - exact[-1, 0].sum(), rel=0.002)
    assert float(result.maps.attack_rate[0]) == pytest.approx(summary.attack_rate)


def test_the_final_size_by_age_is_the_closed_form(aged, contacts):
    size = np.ones(3)
    for _ in range(500):
        size = 1 - np.exp(-0.035 * contacts @ (size / GAMMA))
    result = ef.simulate(aged, MIXED, {"S": 1e6, "I": 1}, t_end=400, dt=0.125)
    assert result.totals["R"][0, -1].values / (1e6 * SHARES) == pytest.approx(size, abs=2e-4)


def test_strata_that_are_alike_add_up_to_the_plain_model(sir, line):
    """With the same noise in every stratum, and with movement."""
    noise = [ef.Wiener("I", 0.1, length=5), ef.Wiener("S", 0.01, length=0), ef.Jumps("I", 0.2, 0.2, radius=0)]
    plain = sir.replace(diffusion={"I": 0.5}, noise=noise)
    split = plain.replace(strata=ef.Strata("group", ["u", "v"], shares=[1, 3]))
    start = {"S": "population - I", "I": ef.Spot(3, count=10, radius=3)}
    one, two = (ef.simulate(m, line, start, t_end=20, dt=0.25, paths=3, seed=1) for m in (plain, split))
    for part in ("totals", "regions", "mean", "fields", "incidence"):
        for name, array in getattr(one, part).items():
            found = getattr(two, part)[name]
            np.testing.assert_allclose(found.sum("group"), array, rtol=1e-6, atol=1e-9)
            np.testing.assert_allclose(found.sel(group="u"), array / 4, rtol=1e-6, atol=1e-9)
    np.testing.assert_allclose(two.maps.to_array(), one.maps.to_array(), rtol=1e-6)
    np.testing.assert_allclose(two.summary(), one.summary(), rtol=1e-6)
    assert two.events.equals(one.events)


@pytest.mark.parametrize("noise", [[], [ef.Demographic()]])
def test_ageing_is_the_matrix_exponential(noise, assert_mean):
    rates = [0.5, 0.2]
    model = ef.Model(["X"], strata=ef.Strata("age", ["a", "b", "c"], ageing=rates), noise=noise)
    result = ef.simulate(
        model, MIXED, {"X": ef.ByStratum({"a": 100})}, t_end=4, dt=2, paths=2000 if noise else 1, seed=1
    )
    chances = expm(4 * np.array([[-0.5, 0.5, 0], [0, -0.2, 0.2], [0, 0, 0]]))[0]
    last = result.totals["X"][:, -1].values
    assert last.sum(axis=1) == pytest.approx(100, rel=1e-14)
    if noise:
        assert_mean(last, 100 * chances)
        assert_mean((last - 100 * chances) ** 2, 100 * chances * (1 - chances))
    else:
        assert last[0] == pytest.approx(100 * chances, rel=1e-12)


def test_settings_pooling_and_values_by_stratum(line):
    home, school = np.eye(2), np.array([[3.0, 1.0], [0.5, 0.0]])
    model = ef.Model(
        ["X", "A", "B", "C"],
        {"a": "-> A: contacts(school, X)", "b": "-> B: contacts(X) * k", "c": "-> C: total(pooled(X))"},
        {"k": ef.ByStratum({"old": ef.Series([0, 1], [1, 3]), "young": {"a": 2, "*": 0}})},
        strata=ef.Strata(
            "age", ["young", "old"], {"a": [1, 1], "b": [1, 3], "c": [3, 1]}, {"home": home, "school": school}
        ),
    )
    result = ef.simulate(model, line, {"X": 8}, t_end=2, dt=0.5)
    last, x = (
        result.mean.isel(time=-1),
        8 * np.array([[0.5, 0.25, 0.75], [0.5, 0.75, 0.25]])[:, line.node_regions],
    )
    np.testing.assert_allclose(last["X"], x)
    np.testing.assert_allclose(last["A"], 2 * school @ x)
    np.testing.assert_allclose(
        last["B"], (home + school) @ x * [4 * (line.node_regions == 0), np.full(19, 4)]
    )
    np.testing.assert_allclose(last["C"], 2 * 8 * 30)


def test_reciprocal_contacts_agree_in_the_initial_population(contacts):
    strata = ef.Strata("age", ["y", "m", "o"], SHARES, contacts, reciprocal=True)
    model = ef.Model(
        ["X", "Y"], {"met": "-> Y: contacts(X * old)"}, {"old": ef.ByStratum([0, 0, 1])}, strata=strata
    )
    found = ef.simulate(model, MIXED, {"X": 1}, t_end=1, dt=1).totals["Y"][0, -1].values / SHARES[2]
    between = SHARES[:, None] * contacts
    assert found == pytest.approx(((between + between.T) / 2 / SHARES[:, None])[:, 2])


def test_only_the_recorded_fields_are_kept(aged, line, tmp_path):
    start = {"S": "population", "I": 1}
    whole = ef.simulate(aged, line, start, t_end=10, dt=0.5)
    part = ef.simulate(aged, line, start, t_end=10, dt=0.5, record=["I"], store=tmp_path)
    assert (list(part.mean), list(part.fields), list(part.incidence)) == (["I"], ["I"], ["infection"])
    for name in ("totals", "regions", "maps"):
        np.testing.assert_allclose(
            getattr(part, name).to_array(), getattr(whole, name).to_array(), rtol=1e-12
        )
    assert part.mean["I"].equals(whole.mean["I"])
    assert part.summary().equals(whole.summary())
    assert part.model == aged


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: ef.Strata("age", ["a", "b"], contacts=np.ones((3, 3))), "3 rows and columns.*2 strata"),
        (
            lambda: ef.Strata("age", ["a", "b"], contacts=[[1, -1], [1, 1]]),
            "row 1, column 2 is empty or negative",
        ),
        (lambda: ef.Strata("age", ["a", "b"], contacts=np.ones((2, 3))), "square"),
        (lambda: ef.Strata("age", ["a", "b"], shares=[0.2, 0.2]), "add up to 0.4"),
        (lambda: ef.Strata("age", ["a", "b"], shares=[0.2, 0.2, 0.6]), "3 values for the 2 strata"),
        (lambda: ef.Strata("age", ["a", "b"], ageing=[0.1, 0.1]), "must list 1 rates"),
        (lambda: ef.Model(["X"], strata=ef.Strata("time", ["a"])), "Rename"),
        (lambda: ef.simulate(ef.Model(["X"]), MIXED, {"X": ef.ByStratum([1])}, t_end=1), "no strata"),
        (
            lambda: ef.simulate(ef.Model(["X"], {"f": "-> X: contacts(X)"}), MIXED, {}, t_end=1),
            "contact matrix",
        ),
    ],
)
def test_bad_input_is_refused_by_its_cause(make, cause):
    with pytest.raises(ef.EpifemError, match=cause):
        make()


def test_guesses_about_plain_values_are_shown():
    model = ef.Model(["X"], strata=ef.Strata("g", ["a", "b"]), interventions=[ef.Arrival("X", 0.5, 3)])
    with (
        pytest.warns(ef.EpifemWarning, match="divided equally"),
        pytest.warns(ef.EpifemWarning, match="in each"),
    ):
        assert ef.simulate(model, MIXED, {"X": 4}, t_end=1).totals["X"][0, -1].values.tolist() == [5, 5]
