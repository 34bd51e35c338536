"""Where the residence map is zero, nothing passes and nothing counts."""

import numpy as np
import pytest
import skfem

import epifem as ef
from epifem.domain.operators import diffusion_matrix

LINE = ef.Domain.interval(0, 8, 1)
SQUARE = ef.Domain(skfem.MeshTri.init_tensor(np.arange(9.0), np.arange(9.0)))
# Each is a domain and a signed distance from the gap, which is one node wide.
GAPS = {
    "line": (LINE, "x - 4"),
    "rectangle": (ef.Domain.rectangle(8, 8, 1), "x - 4"),
    "diagonal": (SQUARE, "x - y"),
    "other diagonal": (SQUARE, "x + y - 8"),
    "box": (ef.Domain.box(8, 2, 2, 1), "x - 4"),
}


@pytest.fixture(scope="module")
def model(sir):
    return sir.replace(diffusion=dict.fromkeys("SIR", 1.0), residence="people")


@pytest.mark.parametrize("counted", [False, True])
@pytest.mark.parametrize("gap", GAPS)
def test_nothing_crosses_a_gap_of_one_node(model, gap, counted):
    domain, side = GAPS[gap]
    domain = domain.with_fields(people=f"1000 * (abs({side}) > 0.5)")
    start = {"S": "people", "I": f"10 * ({side} < -0.5)"}
    model = model.replace(noise=[ef.Demographic()] * counted)
    end = ef.simulate(model, domain, start, t_end=600, dt=1, seed=1, threads=1).mean.isel(time=-1)
    near = domain.evaluate(side) < -0.5
    assert end.R.values[near].mean() > 900
    assert not (end.I + end.R).values[~near].any()
    assert not end.S.values[domain.fields["people"] == 0].any()


def test_those_who_start_or_arrive_on_empty_land_stay_there(model):
    domain = LINE.with_fields(people="1000 * (abs(x - 4) > 1.5)")
    model = model.replace(interventions=[ef.Arrival("I", 2, ef.Spot(5, count=3, radius=0.1))])
    with pytest.warns(ef.EpifemWarning, match="100% of the .* is on empty land") as notes:
        result = ef.simulate(
            model, domain, {"S": "people", "I": ef.Spot(4, count=7, radius=0.1)}, t_end=50, threads=1
        )
    assert len(notes) == 2
    assert (result.mean.I + result.mean.R).values[-1] == pytest.approx([0, 0, 0, 0, 7, 3, 0, 0, 0])


def test_aggregation_leads_nobody_onto_empty_land():
    domain = ef.Domain.interval(0, 8, 0.25).with_fields(people="1 * (abs(x - 4) > 0.1)")
    model = ef.Model(["S"], aggregation={"S": {"S": "-exp(-r**2)"}}, residence="people")
    end = ef.simulate(model, domain, {"S": "2 < x < 3.9"}, t_end=3, threads=1).mean.S.values[-1]
    assert end.max() > 1.5
    assert not end[domain.points[:, 0] > 3.9].any()


@pytest.mark.parametrize("dim", [2, 3])
def test_scattered_empty_nodes_leave_movement_stable(unstructured, dim):
    domain, random = unstructured(dim, 5), np.random.default_rng(dim)
    people = random.uniform(0.1, 1, len(domain.points)) * (random.random(len(domain.points)) < 0.6)
    for diffusivity in (1.0, np.eye(dim) + 5):
        matrix = diffusion_matrix(domain, diffusivity, people).toarray()
        assert not matrix[people == 0].any()
        assert np.linalg.eigvalsh(matrix)[0] > -1e-12
        assert matrix.sum(axis=0) == pytest.approx(0, abs=1e-12)


def test_a_road_one_node_wide_conducts_as_a_line():
    road = SQUARE.points[:, 1] == 3
    matrix = diffusion_matrix(SQUARE, 1.0, 1.0 * road)
    assert (matrix @ SQUARE.points[:, 0] ** 2)[road][1:-1] == pytest.approx(-2)


@pytest.mark.parametrize("moving", ["", "I", "SIR"])
def test_empty_land_has_no_part_in_r0_or_the_growth_rate(model, moving):
    domain = LINE.with_fields(people="1000 * (abs(x - 4) > 1.5)")
    rates = {"beta": "where(people > 0, 0.3, 5)", "gamma": "0.1 * (people > 0)"}
    model = model.replace(parameters=rates, diffusion=dict.fromkeys(moving, 1.0))
    start = {"S": "people", "I": 1}
    found = ef.r0(model, domain, start)
    assert found.value == pytest.approx(3)
    assert not found.map[3:6].any()
    assert not found.local[3:6].any()
    assert ef.growth_rate(model, domain, start, threads=1).value == pytest.approx(0.2, rel=0.01)
