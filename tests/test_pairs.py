"""Features in pairs: each pair keeps the books and shows both effects, or is refused by name."""

import functools
import itertools

import numpy as np
import pandas as pd
import pytest

import epifem as ef

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::epifem.EpifemWarning")]

FLOWS = {"infection": "S -> I: beta * S * force", "recovery": "I -> R: gamma * I"}
BASE = {
    "model": {
        "compartments": ["S", "I", "R"],
        "flows": FLOWS,
        "definitions": {"felt": "I", "share": "met(felt, N)", "force": "share"},
        "parameters": {"beta": 0.6, "gamma": 0.2},
        "diffusion": {"S": 0.05, "I": 0.05},
        "noise": [],
    },
    "run": {"t_end": 4, "dt": 0.25, "save_every": 2, "paths": 3, "seed": 1, "keep": 3},
    "dim": 2,
}
TRIPS = ef.Trips([[0, 900], [1500, 0]])
FEATURES = {
    "correlated": {"model": {"noise": [ef.Wiener("infection", 0.2, length=1)]}},
    "hawkes": {"model": {"noise": [ef.Jumps("recovery", ef.Hawkes(0.5, 0.5, 1), 0.3, radius=1.5)]}},
    "demographic": {"model": {"noise": [ef.Demographic()]}},
    "switching": {"model": {"parameters": {"gamma": ef.Switching([0.1, 0.4], 1.0)}}},
    "contact": {
        "model": {
            "definitions": {"felt": "conv(K, I)"},
            "kernels": {"K": "0.3 * exp(-r**2)"},
        }
    },
    "aggregation": {"model": {"aggregation": {"S": {"I": "0.002 * exp(-r**2)"}}}},
    "residence": {"model": {"residence": "1 + x", "diffusion": {"I": ef.Series([0, 1.1], [0.3, 0.1])}}},
    "interventions": {
        "model": {
            "interventions": [
                ef.Change("beta", 0.6, 2.2, factor=0.3),
                ef.Transfer("S", "R", 1.3, 0.3, name="shots"),
            ]
        }
    },
    "strata": {
        "model": {
            "strata": ef.Strata("age", ["young", "old"], [0.4, 0.6], [[1, 0.3], [0.2, 0.5]], ageing=[0.1]),
            "definitions": {"force": "contacts(share)"},
        }
    },
    "trips": {"model": {"commuting": ef.Commuting(TRIPS), "travel": {"R": TRIPS}}},
    "trigger": {
        "model": {"interventions": [ef.Change("beta", factor=0.5, when="region_total(pooled(R)) > 50")]}
    },
    "float32": {"run": {"dtype": "float32"}},
    "second_order": {"run": {"scheme": "second_order"}},
    "milstein": {"run": {"scheme": "milstein"}},
    "solid": {"dim": 3},
}
SCHEMES = {"second_order", "milstein"}
PAIRS = [pair for pair in itertools.combinations(FEATURES, 2) if set(pair) != SCHEMES]
REFUSED = {
    ("demographic", "float32"): "Demographic.*float32",
    ("demographic", "milstein"): "milstein.*Demographic",
}
START = {"S": 2000, "I": "200 * exp(-x**2)"}


def merged(first, second):
    if isinstance(first, dict):
        return first | {key: merged(first.get(key), value) for key, value in second.items()}
    return first + second if isinstance(first, list) else second


@functools.cache
def domain_of(dim):
    mesh = (ef.Domain.rectangle(4, 3, 0.2) if dim == 2 else ef.Domain.box(4, 2, 2, 0.4)).mesh
    return ef.Domain(mesh.with_subdomains({"west": lambda x: x[0] < 2, "east": lambda x: x[0] >= 2}))


def build(*names):
    case = functools.reduce(merged, (FEATURES[name] for name in names), BASE)
    return ef.Model(**case["model"]), domain_of(case["dim"]), START, case["run"]


@functools.cache
def run(*names):
    *problem, settings = build(*names)
    return ef.simulate(*problem, **settings)


@pytest.mark.parametrize("pair", PAIRS, ids="-".join)
def test_pairs(pair):
    if pair in REFUSED:
        with pytest.raises(ef.EpifemError, match=REFUSED[pair]):
            run(*pair)
        return
    result = run(*pair)
    totals = {
        name: each.to_numpy() for name, each in result.totals.sum("age" if "strata" in pair else []).items()
    }
    people = totals["S"] + totals["I"] + totals["R"]
    slack = people.max() * (1e-5 if "float32" in pair else 1e-10)
    assert np.ptp(people, axis=1).max() < slack
    assert np.diff(totals["I"]) == pytest.approx((totals["infection"] - totals["recovery"])[:, 1:], abs=slack)
    if "milstein" not in pair:
        assert min(each.min() for each in result.fields.values()) >= 0
    if "demographic" in pair:
        counts = result.fields["I"].to_numpy() * result.domain.weights
        assert counts == pytest.approx(counts.round(), abs=1e-3)
    for alone in pair:
        assert not np.array_equal(result.fields["S"], run(alone).fields["S"]), f"only {alone} acts"


@pytest.mark.parametrize("name", FEATURES)
def test_each_with_one_path_and_with_resume(name, tmp_path):
    *problem, settings = build(name, "correlated") if name != "correlated" else build(name)
    whole = ef.simulate(*problem, **settings)
    one = ef.simulate(*problem, **settings | {"paths": 1})
    tolerance = 1e-4 if name == "float32" else 0.05 if name == "demographic" else 1e-9
    assert one.totals["I"][0].to_numpy() == pytest.approx(whole.totals["I"][0].to_numpy(), rel=tolerance)

    def interrupt(fraction):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        ef.simulate(*problem, **settings, store=tmp_path, progress=interrupt)
    resumed = ef.simulate(*problem, **settings, store=tmp_path, resume=True)
    for part in ("totals", "mean", "std", "fields"):
        assert getattr(resumed, part).equals(getattr(whole, part))
    pd.testing.assert_frame_equal(resumed.events, whole.events)


@pytest.mark.parametrize(
    "name", ["hawkes", "switching", "contact", "aggregation", "residence", "interventions", "solid", "trips"]
)
def test_each_with_a_fit(name):
    model, domain, start, settings = build(name)
    settings = settings | {"save_every": 0.5}
    table = ef.simulate(model, domain, start, **settings).totals.mean("path").to_dataframe().reset_index()
    cases = ef.Cases(table, "time", "infection", "incidence")
    shared = {key: settings[key] for key in ("dt", "paths", "seed")}
    found = ef.fit(
        model.with_parameters(beta=0.2), domain, start, cases, {"beta": (0.1, 2)}, starts=1, **shared
    )
    assert found.values["beta"] == pytest.approx(0.6, rel=1e-4)


def test_a_control_is_judged_with_whole_individuals():
    model, domain, start, _ = build("demographic")
    found = ef.optimize(
        model, domain, start, {"beta": (0.1, 1)}, "1e-6 * infection", t_end=2, times=2, paths=4, seed=1
    )
    exact = ef.simulate(found.model.replace(noise=[]), domain, start, t_end=2).totals["infection"].sum()
    assert found.schedule["value"].tolist() == [0.1, 0.1]
    assert found.costs.loc["optimum", "mean"] == pytest.approx(1e-6 * float(exact), rel=0.1)
