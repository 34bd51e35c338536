"""Well-mixed counting processes against their exact laws."""

import numpy as np
import pytest
from scipy import integrate, sparse, stats
from scipy.sparse.linalg import expm_multiply

import epifem as ef


@pytest.mark.parametrize("people", [1e4, 5e6])
def test_one_infective_dies_out_with_probability_one_over_r0(count, sir, people, assert_mean):
    result = count(sir, None, {"S": people, "I": 1}, t_end=40, dt=4, save_every=40, paths=20_000)
    assert_mean(result.totals.I[:, -1] == 0, 1 / 3)


def test_one_infective_is_followed_exactly_while_millions_leap(count, sir, assert_mean):
    busy = sir.replace(flows={**sir.flows, "birth": "-> S: 1e6", "death": "S -> : 0.2 * S"})
    result = count(busy, None, {"S": 5e6, "I": 1}, t_end=10, dt=1, save_every=10, paths=20_000)
    growth = np.exp(0.2 * 10)
    assert_mean(result.totals.I[:, -1] == 0, 0.1 * (growth - 1) / (0.3 * growth - 0.1))
    assert_mean(result.totals.I[:, -1], growth)
    assert_mean((result.totals.S[:, -1] - 5e6) ** 2, 5e6 * (1 - np.exp(-4)))


def test_a_small_epidemic_obeys_the_master_equation_in_one_step(count, sir, assert_law):
    size = 31
    s, i = np.divmod(states := np.arange(size**2), size)
    generator = sparse.lil_matrix((size**2, size**2))
    for rates, shift in ((0.3 * s * i / 30, 1 - size), (0.1 * i, -1)):
        live = states[(rates > 0) & (s + i < size)]
        generator[live + shift, live] = rates[live]
    generator = generator.tocsr() - sparse.diags(np.ravel(generator.sum(axis=0)))
    law = expm_multiply(20 * generator, 1.0 * (states == 28 * size + 2))
    totals = count(sir, None, {"S": 28, "I": 2}, t_end=20, dt=20, save_every=20, paths=40_000).totals
    assert_law((totals.S * size + totals.I)[:, -1], law)


@pytest.mark.parametrize("start", [3, 60, 3000])
def test_birth_and_death_have_the_right_mean_and_variance(count, birth_death, start, assert_mean):
    final = count(birth_death, None, {"I": start}, t_end=20, dt=5, save_every=20, paths=4000).totals.I[:, -1]
    growth = np.exp(0.2 * 20)
    assert_mean(final, start * growth)
    assert_mean((final - start * growth) ** 2, start * 2 * growth * (growth - 1))


def test_leaps_have_none_of_eulers_bias_in_growth(count, birth_death):
    final = count(birth_death, None, {"I": 1e9}, t_end=50, dt=0.25, save_every=50).totals.I[0, -1]
    # A second-order step loses (r dt)^2 / 6 of each of the ten e-foldings; Euler's would lose 21% in all.
    assert np.log(final / 1e9) - 10 == pytest.approx(-10 * 0.05**2 / 6, abs=4e-4)


@pytest.mark.parametrize("scale", [1, 300])
def test_rates_may_change_within_a_step(count, scale, assert_law):
    flows = {"arrival": "-> I: k * (1 + sin(3 * t))", "death": "I -> : 0.5 * t * I"}
    result = count(
        ef.Model(["I"], flows, {"k": 4 * scale}), None, {}, t_end=3, dt=3, save_every=3, paths=8000
    )
    mean = integrate.quad(lambda t: 4 * scale * (1 + np.sin(3 * t)) * np.exp((t * t - 9) / 4), 0, 3)[0]
    assert_law(result.totals.I[:, -1], stats.poisson(mean).pmf(np.arange(20 * scale)))


def test_a_fast_compartment_of_few_between_two_of_many(count, assert_law):
    model = ef.Model(["A", "B", "C"], {"slow": "A -> B: 1e-4 * A", "fast": "B -> C: 100 * B"})
    result = count(model, None, {"A": 3e6}, t_end=1, dt=1, save_every=1, paths=4000)
    assert_law(result.totals.B[:, -1], stats.poisson(3).pmf(np.arange(30)))


def test_a_tenth_of_an_individual_is_whole_and_right_on_average(count, sir, assert_mean):
    totals = count(sir, None, {"S": 99.9, "I": 0.1}, t_end=10, save_every=5, dt=5, paths=4000).totals
    assert all(((each % 1 == 0) & (each >= 0)).all() for each in totals.values())
    assert (totals.S + totals.I + totals.R == 100).all()
    assert_mean(totals.I[:, 0], 0.1)


def test_nobody_leaves_an_empty_compartment(count):
    model = ef.Model(["S", "V"], {"doses": "S -> V: 4000"})
    totals = count(model, None, {"S": 10_000}, t_end=4, dt=1, paths=50).totals
    assert totals.S.min() == 0 and (totals.V[:, -1] == 10_000).all()


@pytest.mark.parametrize(
    ("parameters", "settings", "message"),
    [
        ({"d": "where(t < 2, 0.1, -1)"}, {}, r"flow 'death' is negative \(-\d.*at t = 2, .*path 0"),
        ({"d": "where(t < 2, 0.1, 1 / 0)"}, {}, "flow 'death' is infinite at t = 2"),
        ({"b": 20}, {}, "more than Demographic noise can count"),
        ({"b": 1e8, "d": 1e8}, {"dt": 4}, "1,000,000 leaps"),
        ({}, {"scheme": "milstein"}, "'milstein'.*Demographic"),
        ({}, {"dtype": "float32"}, "Demographic noise needs dtype='float64'"),
    ],
)
def test_refusals(count, birth_death, parameters, settings, message):
    with pytest.raises(ef.EpifemError, match=message):
        count(
            birth_death.with_parameters(**parameters), None, {"I": 1e8}, **{"t_end": 4, "dt": 1, **settings}
        )


def test_the_default_step_sees_the_peaks_of_short_chains(sir, assert_mean):
    """At R0 = 1 the infected walk at random, and so reach k before 0 with the chance 1 / k."""
    model = sir.with_parameters(beta=0.2, gamma=0.2).replace(noise=[ef.Demographic()])
    result = ef.simulate(model, ef.Domain.well_mixed(), {"S": 1e6, "I": 1}, t_end=300, paths=4000, seed=1)
    assert_mean(result.peaks["peak"].values[:, None] >= [2, 3], [1 / 2, 1 / 3])
