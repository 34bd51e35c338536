import re

import numpy as np
import pytest

import epifem as ef
from epifem.simulation.binding.problem import bind_problem
from epifem.simulation.notes.barriers import thin_barrier
from epifem.simulation.run import Run
from epifem.simulation.settings import Settings

SQUARE, LINE = ef.Domain.rectangle(100, 100, 4), ef.Domain.interval(0, 100, 4)


def notes(diffusion, domain=SQUARE, **more):
    model = ef.Model(["I"], diffusion={"I": diffusion}, **more)
    return list(thin_barrier(Run(bind_problem(model, domain, {"I": 1}, Settings(10, dt=1)))))


@pytest.mark.parametrize(
    ("diffusion", "domain", "width"),
    [
        ("where(abs(y - 50.3) < 0.5, 0, 20)", SQUARE, 1),
        ("where(abs(y - 50.3) < 0.02, 0, 20)", SQUARE, 0.04),
        ("20 * (abs(y - x - 3) > 1)", SQUARE, 1.4),
        ("20 * (abs(sqrt((x - 50)**2 + (y - 50)**2) - 20) > 0.5)", SQUARE, 1),
        ("20 * (abs(y - 50.3) > 0.5 or abs(x - 50) < 5)", SQUARE, 1),
        ("20 * (abs(x - 50) > 0.5)", LINE, 1),
        ("20 * (abs(x - 5) > 0.25)", ef.Domain.box(12, 8, 8, 2), 0.5),
        (lambda x, y: np.where(abs(y - 50.3) < 0.5, 0, 20), SQUARE, 1),
        ([["20 * (abs(y - 50.3) > 0.5)", 0], [0, "5 * (abs(y - 50.3) > 0.5)"]], SQUARE, 1),
    ],
    ids=["river", "fence", "oblique", "ring", "bridge", "line", "solid", "function", "tensor"],
)
def test_a_missed_barrier_is_found_and_measured(diffusion, domain, width):
    (note,) = notes(diffusion, domain)
    assert float(re.search(r"about ([\d.]+) wide", note)[1]) == pytest.approx(width, rel=0.35)
    assert "holds nobody back" in note


def test_a_leaky_barrier_and_a_later_one():
    (note,) = notes("where(abs(x - 50) < 0.5, 0.2, 20)", LINE)
    assert f"{(3 + 1 * 100) / 4:.2g} times as many" in note
    assert notes(20, interventions=ef.Change("diffusion", start=5, factor="abs(y - 50.3) > 0.5"))


@pytest.mark.parametrize(
    "diffusion",
    [
        "20 * (abs(y - 50) > 3)",
        "20 * ((x - 50)**2 + (y - 50)**2 > 400)",
        "20 * (abs(x - 41) > 14 or abs(y - 52) > 9)",
        "1 + 19 * (x + y > 77)",
        "1.1 + sin(x / 5) * cos(y / 7)",
        "20 * exp(-((x - 50)**2 + y**2) / 200)",
        lambda x, y: np.random.default_rng().random(len(x)),
        lambda x, y: np.arange(len(SQUARE.points)),
    ],
    ids=["wide", "lake", "block", "step", "waves", "bell", "random", "nodal"],
)
def test_what_the_mesh_holds_gets_no_note(diffusion):
    assert notes(diffusion) == []


def test_refining_as_told_makes_the_barrier_hold():
    model = ef.Model(["I"], diffusion={"I": "20 * (abs(y - 50.3) > 0.75)"})

    def beyond(domain):
        result = ef.simulate(model, domain, {"I": "y < 40"}, t_end=50, dt=1)
        return domain.integrate(result.mean.I[-1].values * (domain.points[:, 1] > 52)), result.notes

    with pytest.warns(ef.EpifemWarning, match="barrier"):
        assert beyond(SQUARE)[0] > 100
    assert beyond(SQUARE.refined("abs(y - 50.3) < 4").refined("abs(y - 50.3) < 2")) == (0, ())
