import numpy as np
import pytest

import epifem as ef

MIXED = ef.Domain.well_mixed()
INFLOW = ef.Model(["R"], {"inflow": "-> R: rate"}, {"rate": 1})


@pytest.mark.parametrize(
    ("rate", "total"),
    [
        ("exp(-(t - 50.6)**2 / 0.02)", np.sqrt(0.02 * np.pi)),
        (ef.Series([50, 50.25, 50.5], [0, 1, 0], "linear"), 0.25),
    ],
)
def test_the_chosen_step_resolves_a_brief_peak(rate, total):
    result = ef.simulate(INFLOW.with_parameters(rate=rate), MIXED, {}, t_end=365)
    assert float(result.totals["R"][0, -1]) == pytest.approx(total, rel=0.02)


def test_a_brief_change_that_steps_land_on_leaves_the_step_long():
    model = INFLOW.replace(interventions=[ef.Change("rate", start=50, end=50.25, value=5)])
    result = ef.simulate(model, MIXED, {}, t_end=365)
    assert result.dt > 1
    assert float(result.totals["R"][0, -1]) == pytest.approx(366)


@pytest.mark.parametrize("unit", ["D", "ns"])
@pytest.mark.parametrize("name", ["t_end", "save_every", "paths"])
def test_a_numpy_duration_is_no_number(name, unit):
    with pytest.raises(ef.EpifemError, match=name):
        ef.simulate(INFLOW, MIXED, {}, **{"t_end": 10, name: np.timedelta64(5, unit)})
