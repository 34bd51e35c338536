"""Seeded random models. One seed picks the flows, which cost a compilation, and another their numbers."""

from dataclasses import dataclass, field

import numpy as np
import pytest

import epifem as ef

DOSES = (
    "v * S",
    "v * S * (V < cap)",
    "v * S * max(0, 1 - V / cap)",
    "doses * (S > 0) * (first < t < last)",
    "30 * v * S * (t % 30 < 1)",
    "20 * v * S * I / N",
)
ADMISSIONS = ("a * I", "a * I * (H < beds)", "a * I * max(0, 1 - H / beds)", "min(a * I, max(0, beds - H))")
CONTACTS = (
    "",
    " * (1 - cut * (first < t < last))",
    " * (1 + season * cos(2 * pi * t / 90))",
    " / (1 + care * I / N)",
)


@dataclass
class Case:
    """A model as its author knows it. Rates are valid Python, so that references need not use epifem."""

    flows: dict = field(default_factory=dict)  # name -> (source, target, rate)
    infected: list = field(default_factory=list)
    infections: list = field(default_factory=list)
    others: list = field(default_factory=list)  # compartments that hold no people
    interventions: list = field(default_factory=list)
    parameters: dict = field(default_factory=dict)
    start: dict = field(default_factory=dict)
    t_end: float = 0.0

    def add(self, name, source, target, rate, *, infects=False):
        self.flows[name] = (source, target, rate)
        self.infections += [name] * infects

    @property
    def compartments(self):
        return list(dict.fromkeys(end for flow in self.flows.values() for end in flow[:2] if end))

    @property
    def people(self):
        return [name for name in self.compartments if name not in self.others]

    def model(self, **more):
        flows = {name: f"{a or ''} -> {b or ''}: {rate}" for name, (a, b, rate) in self.flows.items()}
        everyone = {"N": " + ".join(self.people)}
        return ef.Model(
            self.compartments, flows, self.parameters, everyone, interventions=self.interventions, **more
        )


def add_transmission(case, random):
    latent, route = random.random() < 0.5, random.choice(["direct", "direct", "strains", "vectors", "water"])
    first = "E" if latent else "I"
    exposure = {"vectors": "W / N", "water": "(I + W) / N"}.get(route, "I / N")
    force = f"beta * {exposure}{random.choice(CONTACTS)}"
    case.infected += ["E", "I"] if latent else ["I"]
    case.add("infection", "S", first, f"S * {force}", infects=True)
    if latent:
        case.add("onset", "E", "I", "k * E")
    case.add("recovery", "I", "R", "g * I")
    if route == "strains":
        case.infected.append("J")
        case.add("variant", "S", "J", "rival * S * J / N", infects=True)
        case.add("takeover", "I", "J", "leak * rival * I * J / N")
        case.add("end", "J", "R", "g * J")
    if route == "vectors":
        case.add("feeding", "M", "W", "0.2 * M * I / N", infects=True)
        case.add("hatching", None, "M", "0.1 * (M + W)")
        case.add("death_M", "M", None, "0.1 * M")
    if route == "water":
        case.add("shedding", None, "W", "0.05 * I")
    if route in ("vectors", "water"):
        case.add("decay", "W", None, "0.1 * W")
        case.infected.append("W")
        case.others += ["M", "W"]
    return first, force


def add_features(case, random, first, force):
    def sometimes(share):
        return random.random() < share

    if sometimes(0.5):
        case.add("waning", "R", "S", "w * R")
    if sometimes(0.3):
        case.add("reinfection", "R", first, f"leak * R * {force}", infects=True)
    if sometimes(0.6):
        case.add("vaccination", "S", "V", random.choice(DOSES))
        case.add("lapse", "V", "S", "lapse_rate * V")
        if sometimes(0.4):
            case.add("breakthrough", "V", first, f"leak * V * {force}", infects=True)
    if sometimes(0.5):
        case.add("admission", "I", "H", random.choice(ADMISSIONS))
        case.add("discharge", "H", "R", "0.08 * H")
    if sometimes(0.25):
        case.add("quarantine", "S", "Q", "q * S * I / N")
        case.add("release", "Q", "S", "Q / 14")
        case.add("tracing", first, "R", f"q * {first} * I / N")
    if sometimes(0.4):
        for name in case.people:
            case.add(f"death_{name}", name, None, f"mu * {name}")
        case.add("birth", None, "S", "mu * (N - vertical * I)")
        case.add("inherited", None, "I", "mu * vertical * I", infects=True)


def draw_numbers(case, random, people):
    def spread(low, high, off=0.0):
        return float(np.exp(random.uniform(np.log(low), np.log(high)))) * (random.random() >= off)

    g, first, people = spread(0.05, 0.5), spread(5, 60), round(spread(*people))
    case.parameters = {
        **{"g": g, "beta": g * spread(0.8, 8), "rival": g * spread(0.8, 6), "k": spread(0.1, 2)},
        **{
            "w": spread(1e-3, 0.05, 0.2),
            "lapse_rate": spread(1e-3, 0.02, 0.5),
            "mu": spread(1e-4, 0.01, 0.1),
        },
        **{
            "v": spread(1e-3, 0.05, 0.1),
            "cap": people * spread(0.1, 0.8),
            "doses": people * spread(1e-3, 0.03),
        },
        **{
            "a": g * spread(0.02, 1, 0.1),
            "beds": np.ceil(people * spread(1e-3, 0.05)),
            "q": spread(0.1, 3, 0.2),
        },
        **{"leak": spread(0.05, 0.8, 0.2), "vertical": spread(0.1, 0.9, 0.3), "care": spread(1, 100)},
        **{
            "first": first,
            "last": first + spread(1, 90),
            "cut": spread(0.3, 1),
            "season": spread(0.1, 0.8, 0.3),
        },
    }
    seeds = round(spread(2, 20))
    start = {"S": people, "I": seeds, "J": 3, "M": 2 * people, "R": round(people * spread(0.05, 0.5, 0.7))}
    case.start = {name: start.get(name, 0) for name in case.compartments}
    case.t_end = round(spread(80, 1500 if people > 2e4 else 150))
    when = spread(2, 70)
    case.interventions = [
        ef.Change("beta", start=when, end=when + spread(3, 100), factor=spread(0.1, 2, 0.1)),
        ef.Arrival("I", spread(2, 70), round(spread(1, 30))),
        ef.Transfer("S", "R", spread(2, 70), fraction=spread(0.05, 0.6, 0.6)),
    ]


@pytest.fixture(scope="session")
def random_case():
    def make(structure, draw, people=(1e4, 1e7)):
        case, random = Case(), np.random.default_rng(structure)
        add_features(case, random, *add_transmission(case, random))
        draw_numbers(case, np.random.default_rng([structure, draw]), people)
        return case

    return make
