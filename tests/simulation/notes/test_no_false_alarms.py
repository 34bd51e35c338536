"""The shipped scenarios get no note. Scripts and the manual are held to the same where they are run."""

from pathlib import Path

import pytest

import epifem as ef
from epifem.scenario import read_scenario

EXAMPLES = Path(__file__).parents[3] / "examples"


@pytest.mark.slow
@pytest.mark.parametrize("name", sorted(path.name for path in EXAMPLES.glob("*.toml")))
def test_scenarios(name):
    scenario = read_scenario(EXAMPLES / name)
    settings = scenario.settings("run") | {"paths": 1}
    assert ef.simulate(scenario.model, scenario.domain, scenario.initial, **settings).notes == ()
