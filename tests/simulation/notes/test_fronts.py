import re

import numpy as np
import pytest

import epifem as ef

pytestmark = pytest.mark.filterwarnings("ignore::epifem.EpifemWarning")


def said(result):
    """The excess speed that the note gives, or None."""
    found = re.search(r"runs about (\d+)% too fast", " ".join(result.notes))
    return found and int(found[1]) / 100


def speed(result, first, last):
    x, arrival = result.domain.points[:, 0], result.maps.arrival_time.values
    between = (x > first) & (x < last)
    return 1 / np.polyfit(x[between], arrival[between], 1)[0]


def run(model, domain, t_end, start="x < 1e-9", **more):
    return ef.simulate(model, domain, {"S": 1000, "I": start}, t_end=t_end, dt=0.1, threads=1, **more)


@pytest.mark.parametrize(
    "domain",
    [ef.Domain.interval(0, 600, 5), ef.Domain.interval(0, 600, 12), ef.Domain.rectangle(600, 40, 8)],
    ids=str,
)
def test_the_excess_is_that_of_the_run(domain):
    result = run(ef.models.sir(diffusion=1.0), domain, 600, save_every=1)
    excess = speed(result, 300, 500) / (2 * np.sqrt(0.2)) - 1
    assert excess > 0.1
    assert said(result) == pytest.approx(excess, rel=0.2)


def test_a_latent_stage_counts_and_the_remedy_works():
    model, coarse = ef.models.seir(diffusion=1.0), ef.Domain.interval(0, 600, 10)
    result = run(model, coarse, 1000, save_every=1)
    growth = np.linalg.eigvals([[-0.2, 0.3], [0.2, -0.1]]).max()
    assert said(result) == pytest.approx(speed(result, 300, 500) / (2 * np.sqrt(growth)) - 1, rel=0.2)
    edge = float(re.search(r"Edges of (\S+) would", result.notes[0])[1])
    fine = run(model, ef.Domain.interval(0, 600, edge), 1000, save_every=1)
    assert not fine.notes
    assert speed(fine, 300, 500) == pytest.approx(2 * np.sqrt(growth), rel=0.02)


def test_a_mild_epidemic_and_one_that_starts_later_are_seen():
    line = ef.Domain.interval(0, 400, 20)
    mild = run(ef.models.sir(diffusion=1.0, beta=0.112), line, 3000)
    assert mild.maps.arrival_time[1:].isnull().all()
    assert said(mild) > 0.1
    later = ef.models.sir(diffusion=1.0).replace(interventions=ef.Arrival("I", 50, ef.Spot(0, 10, 1)))
    assert said(run(later, line, 200, start=0)) > 0.5


@pytest.mark.parametrize(
    ("diffusion", "start", "beta"),
    [(25.0, "x < 1", 0.3), (1.0, "1 + x / 400", 0.3), (1.0, "x < 1", 0.05), (0.0, "x < 1", 0.3)],
    ids=["resolved", "seeded everywhere", "dies out", "nobody moves"],
)
def test_no_note_without_an_unresolved_front(diffusion, start, beta):
    model = ef.models.sir(diffusion=diffusion, beta=beta)
    assert run(model, ef.Domain.interval(0, 400, 10), 200, start).notes == ()


def test_no_note_where_contact_at_a_distance_carries_the_front():
    flows = {"infection": "S -> I: 0.3 * S * conv(k, I) / 1000", "recovery": "I -> R: 0.1 * I"}
    model = ef.models.sir(diffusion=0.01).replace(flows=flows, kernels={"k": "exp(-r**2 / 800) / 50"})
    result = run(model, ef.Domain.interval(0, 400, 5), 120)
    assert result.maps.arrival_time.notnull().all()
    assert result.notes == ()


def test_notes_are_warned_stored_and_reported(tmp_path):
    with pytest.warns(ef.EpifemWarning, match="too coarse") as seen:
        result = run(ef.models.sir(diffusion=1.0), ef.Domain.interval(0, 200, 10), 100, store=tmp_path)
    assert ef.load(tmp_path).notes == result.notes == (str(seen[0].message),)
    assert "1 note" in repr(result)
    assert "too coarse" in result._repr_html_()
