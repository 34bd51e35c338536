import datetime
import json

import numpy as np
import pytest
from scipy import stats

import epifem as ef
from epifem.model.serialization import description_types, from_plain, to_plain

DOMAIN = ef.Domain.rectangle(2, 1, 0.5)


def round_trip(description):
    plain, arrays = to_plain(description, DOMAIN)
    return from_plain(json.loads(json.dumps(plain)), arrays)


def test_a_model_with_every_feature_comes_back_equal():
    model = ef.Model(
        ["S", "I"],
        flows={"infection": "S -> I: beta * S * conv(K, I) / M", "type": "I -> S: gamma * I"},
        parameters={
            "beta": ef.Series([datetime.date(2020, 3, 1), "2020-04-01"], [0.3, "0.1 * x"], "linear", 365),
            "gamma": ef.Switching([0.1, np.float32(0.25)], [1, 2], start=1),
            "type": 1,
        },
        definitions={"M": "S + I"},
        diffusion={"S": [[1, 0], [0, 2]], "I": {"type": "Spot", "*": 0}},
        residence="1 + x",
        kernels={"K": "exp(-r)"},
        aggregation={"S": {"I": "exp(-r**2)"}},
        noise=[
            ef.Wiener(["S", "I"], [0.1, "0.2"], spectrum=np.array([1, 0.5])),
            ef.Jumps("I", ef.Hawkes(0.1, 0.2, 1), 0.1, radius=0, compensated=False),
            ef.Demographic(),
        ],
        interventions=[
            ef.Change("beta", 3, factor=0, regions="A"),
            ef.Arrival("I", [1, 2], ef.Spot((1, 0.5), 2, 0.1)),
            ef.Transfer("S", None, 4, fraction=0.5),
        ],
        infected="I",
    )
    assert round_trip(model) == model


def test_every_public_description_is_in_the_vocabulary():
    public = {name for name, home in ef._HOMES.items() if home.startswith(("model.", "data."))}
    assert public - {"Cases"} | {"Gravity", "Radiation"} == set(description_types())


def test_functions_files_and_arrays_become_stored_arrays(tmp_path):
    (tmp_path / "towns.csv").write_text("x,y,n\n1,0.5,7\n")
    x = DOMAIN.points[:, 0]
    values = {"f": lambda x, y: 2 * x, "a": x + 1, "p": ef.Points(tmp_path / "towns.csv", "n")}
    plain, arrays = to_plain(values, DOMAIN)
    (tmp_path / "towns.csv").unlink()
    back = from_plain(plain, arrays)
    np.testing.assert_array_equal([back["f"], back["a"]], [2 * x, x + 1])
    assert DOMAIN.integrate(back["p"]) == pytest.approx(7)


def test_defaults_are_left_out():
    assert to_plain(ef.Wiener("I", 0.1, length=None), DOMAIN)[0] == {
        "type": "Wiener",
        "on": ["I"],
        "sigma": 0.1,
    }
    assert to_plain(ef.Model("I", noise=[]), DOMAIN)[0] == {"type": "Model", "compartments": ["I"]}


@pytest.mark.parametrize(
    "distribution",
    [
        stats.uniform(-0.1, 0.3),
        stats.gamma(2, scale=0.1),
        stats.binom(4, 0.5, loc=1),
        stats.rv_discrete(values=([0, 3], [0.25, 0.75])),
        stats.rv_histogram(([1, 3], [0.0, 1.0, 4.0]), density=False),
        stats.Normal(mu=1, sigma=2),
        stats.Uniform(a=0, b=2),
    ],
)
def test_distributions_keep_their_law(distribution):
    x = np.linspace(-1, 5, 41)
    np.testing.assert_allclose(round_trip(distribution).cdf(x), distribution.cdf(x), atol=1e-14)


def test_a_distribution_without_a_name_is_kept_approximately_with_a_note():
    distribution = stats.exp(stats.Normal())
    with pytest.warns(ef.EpifemWarning, match="quantiles"):
        back = round_trip(distribution)
    x = np.linspace(0.1, 5, 41)
    np.testing.assert_allclose(back.cdf(x), distribution.cdf(x), atol=1e-3)


@pytest.mark.parametrize(
    ("plain", "message"),
    [
        ({"type": "Weiner"}, "Did you mean 'Wiener'"),
        (
            {"I": {"type": "Spot", "at": [0, 0], "count": 1, "raduis": 1}},
            r"I \(Spot\).*Did you mean 'radius'",
        ),
        ({"type": "Spot", "at": [0, 0]}, "Add 'count' and 'radius'"),
        ({"type": "distribution", "name": "unifrom"}, "Did you mean 'uniform'"),
        ({"type": "distribution", "name": "uniform", "scael": 1}, "Did you mean 'scale'"),
        ({"type": "distribution", "name": "uniform", "scale": -1}, "does not exist"),
        ({"type": "distribution", "name": "gamma"}, "'a'"),
        ({"type": "array", "name": "array_0"}, "no type 'array'"),
    ],
)
def test_refusals(plain, message):
    with pytest.raises(ef.EpifemError, match=message):
        from_plain(plain)
