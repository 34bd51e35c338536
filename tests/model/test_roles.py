"""Who is infected, in the models that people write."""

import numpy as np
import pytest

import epifem as ef
from epifem.expressions import Expr, parse, symbol
from epifem.model.influence import as_local
from epifem.model.roles import roles

SIR = "*S -> I: b * S * I / N; I -> R: g * I; "
SEIR = "*S -> E: b * S * I / N; E -> I: k * E; I -> R: g * I; "
STRAINS = "*S -> I: b * S * I / N; *S -> J: k * S * J / N; I -> R: g * I; J -> R: g * J; "
IMPORTS = "*S -> E: (k + b * I / N) * S; E -> I: k * E; I -> R: g * I; R -> S: k * R; "
VECTORS = (
    "*S -> I: b * S * W / (S + I + R); I -> R: g * I; *M -> L: b * M * I / (S + I + R); L -> W: k * L; "
    "M ->: g * M; L ->: g * L; W ->: g * W; "
)

# Flows, with a star on the new infections, and the infected compartments.
PLAIN = {
    "beds": (SIR + "I -> H: k * I * max(0, 1 - H / 5000); H -> R: g * H", "I"),
    "free beds": (SIR + "I -> H: min(k * I, max(0, 500 - H)); H -> R: g * H; H -> D: k * H", "I"),
    "overflow": (SIR + "I -> H: k * I * (H < b); I -> D: k * I * (H >= b); H -> R: g * H", "I"),
    "wards": (SIR + "I -> H: k * I; H -> U: k * H * (U < 50); H -> D: H * (U >= 50); U -> R: g * U", "I"),
    "strain on wards": (SIR + "I -> H: k * I; H -> U: k * H * I / N; U -> R: g * U; H -> R: g * H", "I"),
    "infectious wards": ("*S -> I: b * S * (I + k * H) / N; I -> H: k * I * (H < 9); H -> R: g * H", "IH"),
    "capped doses": (SIR + "S -> V: k * S * (V < 7e5)", "I"),
    "coverage": (SIR + "S -> V: k * max(0, 0.7 * N - V); V -> S: g * V", "I"),
    "doses for all": (SIR + "S -> R: 0.01 * N; R -> S: k * R; -> S: k * N", "I"),
    "leaky doses": (SIR + "S -> V: k * S * (V < b); *V -> I: k * V * I / N", "I"),
    "doses on demand": (SIR + "S -> V: k * S * I / N; V -> S: g * V", "I"),
    "reinfection": (SEIR + "*R -> E: k * R * I / N", "EI"),
    "milder reinfection": ("*S -> I: S * (I + J) / N; I -> R: I; *R -> J: R * (I + J) / N; J -> R: J", "IJ"),
    "exogenous reinfection": (SEIR + "E -> I: k * E * I / N; *R -> E: k * R * I / N", "EI"),
    "in one flow": ("*S -> E: b * S * I / N; E -> I: (k + b * I / N) * E; I -> S: g * I", "EI"),
    "tracing": (SEIR + "E -> Q: k * E * I / N; I -> Q: k * I * Q / N; Q -> R: g * Q", "EI"),
    "leaky isolation": ("*S -> I: S * (I + k * Q) / N; I -> Q: k * I * I / N; I -> R: I; Q -> R: Q", "IQ"),
    "quarantine": (SEIR + "S -> Q: k * S * I / N; Q -> S: g * Q", "EI"),
    "traced cases": (
        SEIR + "S -> Q: k * S * I / N; Q -> S: g * Q; *S -> T: k * S * I / N; T -> H: k * T; I -> H: I; "
        "H -> R: g * H; R -> S: k * R",
        "EI",
    ),
    "silent cases": (SIR + "*S -> A: k * S * I / N; A -> R: g * A", "I"),
    "caution": ("*S -> I: b * exp(-k * D) * S * I / (N - D); I -> R: g * I; I -> D: k * I", "I"),
    "daring": ("*S -> I: b * (1 + k * R / N) * S * I / N; I -> R: g * I", "I"),
    "lockdown": (SIR + "S -> L: k * S * (H > 500); L -> S: L * (H < 99); I -> H: I; H -> R: H", "I"),
    "shielding": (SIR + "S -> P: k * S * I / N; P -> S: g * P; *P -> I: k * P * I / N", "I"),
    "media": (
        SIR.replace("N", "(S + I + R + P)") + "-> M: k * I; M ->: g * M; S -> P: S * M; P -> S: P",
        "I",
    ),
    "strains": (STRAINS, "IJ"),
    "superinfection": (STRAINS + "I -> J: k * I * J / N", "IJ"),
    "without immunity": ("*S -> I: S * I; *S -> J: S * J; I -> J: I * J; I -> S: I; J -> S: J", "IJ"),
    "strains that reinfect": (
        STRAINS + "I -> J: I * J; *R -> I: R * I; R -> S: R; S -> V: S * I; V -> S: V",
        "IJ",
    ),
    "coinfection": (
        "*S -> I: S * (I + C); *S -> J: S * (J + C); I -> C: I * (J + C); J -> C: J * (I + C); "
        "I -> R: I; J -> R: J; C -> R: C",
        "IJC",
    ),
    "cross immunity": (
        "*S -> I: S * (I + K); *S -> J: S * (J + L); I -> A: I; J -> B: J; *A -> L: A * (J + L); "
        "*B -> K: B * (I + K); K -> R: K; L -> R: L",
        "IJKL",
    ),
    "mutation": (STRAINS + "I -> J: k * I", "IJ"),
    "vectors": (VECTORS + "-> M: g * (M + L + W)", "ILW"),
    "larvae": (VECTORS + "-> A: b * (M + L + W) * (1 - A / k); A -> M: k * A", "ILW"),
    "reservoir": ("*S -> I: b * S * W / (k + W); I -> R: g * I; -> W: k * I; W ->: g * W", "IW"),
    "burials": ("*S -> I: S * (I + k * D) / N; I -> R: g * I; I -> D: k * I; D -> B: D", "ID"),
    "vertical": (SIR + "*-> I: k * g * I; -> S: g * (N - k * I); S ->: g * S", "I"),
    "maternal immunity": (SIR + "-> M: g * R; -> S: g * (S + I); M -> S: k * M", "I"),
    "arrivals": (SIR + "-> I: 0.1; -> I: k * N; R -> S: k * R", "I"),
    "travellers": (SIR + "-> T: 0.1; T -> I: k * T", "I"),
    "spillover": (SIR + "*S -> I: k * S; R -> S: k * R", "I"),
    "imports for all": (IMPORTS + "*R -> E: g * (k + b * I / N) * R; E -> Q: k * E * I; Q -> R: Q", "EI"),
    "counter": (SIR.replace("N", "(S + I + R)") + "-> C: b * S * I / (S + I + R)", "I"),
    "relapse": (SIR + "R -> I: k * R", "IR"),
    "staff": ("*S -> E: b * S * I; E -> I: k * E * W; I -> R: g * I * W; W ->: k * W", "EI"),
    "at a distance": ("*S -> E: b * S * conv(K, I) / conv(K, N); E -> I: k * E; I -> R: g * I", "EI"),
    "window": ("*S -> I: where(100 < t < 101, b * S * I / N, 0); I -> R: g * I", "I"),
    "whole cases": ("*S -> I: b * S * (1 - exp(-k * I / N)) * (I >= 1); I -> R: g * I", "I"),
    "by difference": ("*S -> I: b * S * (1 - (S + R) / N); I -> R: g * I", "I"),
    "power": ("*S -> I: b * S * I**k / N; I -> R: g * I", "I"),
    "no disease": ("-> S: b * S * (1 - N / k); S -> R: g * S", ""),
}
DOUBTFUL = {
    "straight to immunity": (SIR + "S -> R: k * S * I / N", "I", "not counted"),
    "one quarantine": (SIR + "S -> Q: S * I; I -> Q: I; Q -> S: Q; Q -> R: Q", "I", "not counted"),
    "cases or doses": (SIR + "*S -> A: k * S * I / N; A -> R: g * A; S -> R: k * S", "I", "is counted"),
    "imitation": (SIR + "S -> V: k * S * V / N", "I", "taken for a behaviour"),
    "awareness": (SIR + "S -> A: S * A; A -> S: A; *A -> I: k * A * I", "I", "taken for a behaviour"),
    "dead-end hosts": (
        "*S -> I: b * S * I; I -> R: g * I; *H -> E: k * H * I; E -> C: k * E; C -> D: g * C",
        "IEC",
        "such in E, C",
    ),
    "counter in N": (SIR + "-> C: b * S * I / N", "I", '"N": "S + I + R"'),
}


def written(text, seed=None, **more):
    flows = [each.strip() for each in text.split(";") if each.strip()]
    ends = " ".join(each.lstrip("*").partition(":")[0].replace("->", " ") for each in flows)
    names, table = list(dict.fromkeys(ends.split())), {f"f{k}": each for k, each in enumerate(flows)}
    if seed is not None:
        random = np.random.default_rng(seed)
        names, table = (
            random.permutation(names).tolist(),
            {k: table[k] for k in random.permutation(list(table))},
        )
    model = ef.Model(
        names,
        {str(name): each.lstrip("*") for name, each in table.items()},
        {"b": 0.3, "g": 0.1, "k": 0.05},
        kernels={"K": "exp(-r)"} if "conv" in text else {},
        **more,
    )
    return model, {name for name, each in table.items() if each.startswith("*")}


@pytest.mark.parametrize("name", [*PLAIN, *DOUBTFUL])
def test_roles_in_any_order_of_writing(name):
    text, infected, *doubt = (PLAIN | DOUBTFUL)[name]
    for seed in (None, 1, 2, 3):
        model, infections = written(text, seed)
        found = roles(model)
        assert (set(found.infected), set(found.infections)) == (set(infected), infections)
        assert len(found.doubts) == len(doubt)
        assert seed or all(each in found.doubts[0] for each in doubt)


def test_named_compartments_settle_a_doubt():
    model, _ = written(DOUBTFUL["cases or doses"][0])
    assert roles(model.replace(infected=["I"])).infections == ("f0",)
    assert roles(model.replace(infected=["I", "A"])).infections == ("f0", "f2")
    assert not roles(model.replace(infected=["I"])).doubts


def test_a_relapse_is_no_infection_when_only_the_ill_are_named():
    assert roles(written(PLAIN["relapse"][0], infected=["I"])[0]).infections == ("f0",)


def test_terms_over_places_and_strata_are_read_as_local():
    met = Expr("met", (symbol("I"), Expr("total", (symbol("N"),))))
    assert as_local(Expr("contacts", (symbol("home"), met))) == parse("I / N")


def test_twenty_age_groups_by_hand():
    ages, flows = range(20), {}
    definitions = {f"N{a}": " + ".join(f"{c}{a}" for c in "SEIHR") for a in ages}
    for a in ages:
        force = " + ".join(f"{1 + (a == b)} * I{b} / N{b}" for b in ages)
        flows[f"infection{a}"] = f"S{a} -> E{a}: 0.01 * S{a} * (1e-6 + {force})"
        flows |= {f"{x}{y}{a}": f"{x}{a} -> {y}{a}: 0.1 * {x}{a}" for x, y in ("EI", "IR", "HR", "RS")}
        flows[f"admission{a}"] = f"I{a} -> H{a}: 0.1 * I{a} * (H{a} < 0.01 * N)"
        flows |= {f"age{c}{a}": f"{c}{a - 1} -> {c}{a}: 0.001 * {c}{a - 1}" for c in "SEIHR" if a}
    found = roles(ef.Model([f"{c}{a}" for c in "RHIES" for a in ages], flows, definitions=definitions))
    assert set(found.infected) == {f"{c}{a}" for c in "EI" for a in ages}
    assert found.infections == tuple(f"infection{a}" for a in ages)
    assert not found.doubts


def test_the_choice_is_shown_and_a_doubt_is_a_warning():
    model, mixed = written(DOUBTFUL["imitation"][0])[0], ef.Domain.well_mixed()
    assert "  infected\n    I\n  new infections\n    f0\n  in doubt" in repr(model)
    assert "new infections" in model._repr_html_()
    with pytest.warns(ef.EpifemWarning, match=r'behaviour.*infected=\["I"\]'):
        result = ef.simulate(model, mixed, {"S": 99, "I": 1}, t_end=1, dt=1, threads=1)
    for text in (repr(result), result._repr_html_()):
        assert "Infected: I. New infections: f0." in text
    with pytest.warns(ef.EpifemWarning, match="behaviour"):
        assert ef.r0(model, mixed, {"S": 99, "I": 1}).value == pytest.approx(3)


@pytest.mark.filterwarnings("ignore:.*(behaviour|at the start)")
@pytest.mark.parametrize(
    ("name", "expected"),
    [
        *((name, 3) for name in ("reinfection", "tracing", "superinfection", "media", "shielding")),
        *((name, 3) for name in ("travellers", "spillover", "imports for all", "counter")),
        *((name, 0.3 / 1.1) for name in ("traced cases", "lockdown")),
        ("free beds", 0.3 / 0.15),
        ("vertical", (0.3 + 0.005) / 0.1),
        ("dead-end hosts", 3),
    ],
)
def test_r0_follows_the_roles(name, expected):
    model = written((PLAIN | DOUBTFUL)[name][0])[0]
    assert ef.r0(model, ef.Domain.well_mixed(), {"S": 0.99, "I": 0.01}).value == pytest.approx(expected)
