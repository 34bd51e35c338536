import numpy as np
import pytest
from scipy import stats

import epifem as ef

MIXED = ef.Domain.well_mixed()
START = {"S": 1.0, "I": 0.01}


def assert_covers(found, exact, width):
    assert found.lower < exact < found.upper
    assert found.upper - found.lower < width


def test_without_noise_it_is_the_leading_eigenvalue(sir):
    domain = ef.Domain.interval(0, 1, 0.02)
    model = sir.replace(parameters={"beta": "1 + 0.8 * cos(pi * x)", "gamma": 1.2}, diffusion={"I": 0.01})
    beta = domain.evaluate(model.parameters["beta"])
    operator = np.diag(beta - 1.2) - 0.01 * domain.stiffness.toarray() / domain.weights[:, None]
    found = ef.growth_rate(model, domain, START)
    assert_covers(found, np.linalg.eigvals(operator).real.max(), 2e-3)
    assert found.verdict == "persists"


def test_a_seasonal_rate_is_averaged_over_many_periods(sir):
    model = sir.with_parameters(beta="0.08 * (1 + 0.9 * cos(2 * pi * t / 365))")
    found = ef.growth_rate(model, MIXED, START)
    assert_covers(found, -0.02, 2e-4)
    assert found.verdict == "dies out"


@pytest.mark.parametrize(
    ("noise", "shift"),
    [
        (ef.Wiener("I", sigma=0.4), -0.08),
        (ef.Wiener("infection", sigma=1.0), -0.045),
        (ef.Jumps("I", rate=1.0, size=0.5), np.log(1.5) - 0.5),
        (ef.Jumps("I", rate=0.5, size=stats.uniform(0, 1)), 0.5 * (2 * np.log(2) - 1 - 0.5)),
        (ef.Jumps("I", ef.Hawkes(0.1, 0.5, 1.0), size=0.5, compensated=False), 0.2 * np.log(1.5)),
        (ef.Jumps("I", ef.Hawkes(0.3, 0.5, 1.0), size=0.5), 0.6 * (np.log(1.5) - 0.5)),
    ],
)
def test_closed_forms(sir, noise, shift):
    found = ef.growth_rate(sir.replace(noise=[noise]), MIXED, START, paths=256, seed=1, level=0.999)
    assert_covers(found, 0.2 + shift, 0.016)


def test_switching_averages_the_regimes(sir):
    model = sir.with_parameters(beta=ef.Switching([0.05, 0.35], [0.1, 0.2]))
    assert_covers(ef.growth_rate(model, MIXED, START, t_end=1000, paths=256, seed=1, level=0.999), 0.05, 0.01)


def test_noise_drives_extinct_what_r0_says_should_spread(sir):
    model = sir.replace(noise=[ef.Wiener("I", sigma=0.8)], diffusion={"I": 0.1})
    domain = ef.Domain.interval(0, 1, 0.1)
    assert ef.r0(model, domain, START).value == pytest.approx(3)
    found = ef.growth_rate(model, domain, START, paths=64, seed=1, level=0.999)
    assert found.verdict == "dies out"
    assert_covers(found, -0.12, 0.1)


def test_at_the_threshold_it_is_undecided(sir):
    assert ef.growth_rate(sir.with_parameters(beta=0.1), MIXED, START).verdict == "undecided"


@pytest.mark.slow
def test_intervals_cover_the_truth_as_often_as_they_say(sir):
    model = sir.replace(noise=[ef.Wiener("I", sigma=0.4)])
    found = [
        ef.growth_rate(model, MIXED, START, t_end=32, dt=0.25, paths=16, seed=k, level=0.8)
        for k in range(100)
    ]
    assert 68 <= sum(each.lower < 0.12 < each.upper for each in found) <= 92


def test_demographic_noise_is_refused_by_name(sir):
    with pytest.raises(ef.EpifemError, match="Demographic"):
        ef.growth_rate(sir.replace(noise=[ef.Demographic()]), MIXED, START)


def test_the_rate_is_that_after_a_late_intervention(sir):
    model = sir.with_parameters(beta=0.3, gamma=0.1)
    model = model.replace(interventions=[ef.Change("beta", start=3000, factor=0.1)])
    assert ef.growth_rate(model, ef.Domain.well_mixed(), {"S": 1}).value == pytest.approx(-0.07, rel=2e-3)
