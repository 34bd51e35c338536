import numpy as np
import pytest
import shapely

import epifem as ef
from epifem.meshing import limits
from epifem.simulation.binding.problem import bind_problem
from epifem.simulation.settings import Settings

MIXED, START = ef.Domain.well_mixed(), {"S": 99, "I": 1}


def chain(length, order=list):
    links = [("a0", "0.1"), *((f"a{k}", f"a{k - 1} * (1 + S / 1000)") for k in range(1, length))]
    return ef.Model(
        ["S", "I"], {"recovery": f"I -> : I * a{length - 1} / 1.099**{length - 1}"}, {}, dict(order(links))
    )


def test_too_many_compartments_or_flows_are_refused():
    with pytest.raises(ef.EpifemError, match="2,001 compartments; the limit is 2,000"):
        ef.simulate(ef.Model([f"C{k}" for k in range(2001)]), MIXED, {}, t_end=1)
    with pytest.raises(ef.EpifemError, match="10,001 flows"):
        ef.simulate(ef.Model(["I"], {f"f{k}": "I -> : I" for k in range(10_001)}), MIXED, {}, t_end=1)


@pytest.mark.parametrize("order", [list, reversed])
def test_chains_of_definitions_bind_up_to_the_limit(order):
    assert bind_problem(chain(490, order), MIXED, START, Settings(1)).flows[0].rate.depth > 490
    with pytest.raises(ef.EpifemError, match="more than 500 operations deep"):
        ef.simulate(chain(3000, order), MIXED, START, t_end=1)


@pytest.mark.slow
def test_the_deepest_chain_runs():
    result = ef.simulate(chain(490, reversed), MIXED, START, t_end=1, dt=0.01)
    assert float(result.totals["I"][0, -1]) == pytest.approx(np.exp(-0.1), rel=1e-4)


@pytest.mark.parametrize("rate", [1e9, 1e300])
def test_switching_is_refused_by_its_count_and_not_by_its_fastest_rate(sir, rate):
    def bind(rates):
        return bind_problem(
            sir.with_parameters(beta=ef.Switching([0.1, 0.2], rates)), MIXED, START, Settings(10)
        )

    with pytest.raises(ef.EpifemError, match=r"beta would switch about 1e\+(10|301) times"):
        bind([rate, rate])
    assert len(bind([0.5, rate]).chains) == 1


def test_too_many_regions_are_refused_before_meshing(monkeypatch):
    features = [
        {
            "type": "Feature",
            "properties": {"name": f"r{k}"},
            "geometry": shapely.box(k, 0, k + 1, 1).__geo_interface__,
        }
        for k in range(4)
    ]
    monkeypatch.setattr(limits, "MAX_REGIONS", 3)
    monkeypatch.setattr("subprocess.run", lambda *_, **__: pytest.fail("gmsh was started"))
    with pytest.raises(ef.EpifemError, match="4 regions; the limit is 3"):
        ef.Domain.from_boundary({"type": "FeatureCollection", "features": features}, regions="name")
