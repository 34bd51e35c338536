"""Wiener noise and jumps on whole individuals, against closed forms."""

import numpy as np
import pytest

import epifem as ef

pytestmark = pytest.mark.filterwarnings("error::epifem.EpifemWarning")
LINE = ef.Domain.interval(0, 3, 1)


def counts(result, name):
    return np.rint(result.fields[name][:, -1].values * result.domain.weights)


@pytest.mark.parametrize("dt", [0.5, 0.01])
def test_each_node_has_its_own_variance_beside_a_crowd(count, assert_mean, dt):
    start = np.array([1, 3, 30, 10_000])
    model, settings = ef.Model(["I"], noise=[ef.Wiener("I", 0.2)]), {"paths": 20_000, "keep": 20_000}
    final = counts(
        count(model, LINE, {"I": start / LINE.weights}, t_end=2, dt=dt, save_every=2, **settings), "I"
    )
    assert_mean(final, start)
    assert_mean((final - start) ** 2, start**2 * np.expm1(0.2**2 * 2))
    # However short the step, a few dozen follow the same Brownian path as the crowd.
    assert np.corrcoef(final[:, 2], final[:, 3])[0, 1] > 0.99


@pytest.mark.filterwarnings("ignore::epifem.EpifemWarning")
@pytest.mark.parametrize("dt", [0.5, 0.05])
def test_an_imported_case_dies_out_whatever_goes_on_elsewhere(count, birth_death, assert_mean, dt):
    model, start = birth_death.replace(noise=[ef.Wiener("I", 0.1)]), np.array([1, 0, 0, 200])
    result = count(
        model, LINE, {"I": start / LINE.weights}, t_end=25, dt=dt, save_every=25, paths=3000, keep=3000
    )
    assert_mean(counts(result, "I")[:, 0] == 0, (0.1 + 0.005) / (0.3 + 0.005))


def test_a_resumed_run_keeps_the_remainders(count, tmp_path, monkeypatch):
    from epifem.engine.batch import Batch

    model, advance = ef.Model(["I"], noise=[ef.Wiener("I", 0.2)]), Batch.advance
    settings = {"t_end": 8, "dt": 0.1, "save_every": 1, "paths": 16, "threads": 1}

    def failing(batch, step):
        if step > 45:
            raise ZeroDivisionError
        advance(batch, step)

    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr("epifem.simulation.store.checkpoint.LEAST_SECONDS", 0)
        patch.setattr("epifem.simulation.store.checkpoint.PATIENCE", 0)
        patch.setattr(Batch, "advance", failing)
        count(model, LINE, {"I": 6}, store=tmp_path, **settings)
    whole = count(model, LINE, {"I": 6}, **settings)
    monkeypatch.setattr(Batch, "begin", lambda batch: pytest.fail("a path started again"))
    assert count(model, LINE, {"I": 6}, store=tmp_path, resume=True, **settings).totals.equals(whole.totals)


def bursts(flow, rate, size, compensated):
    flows = {"imports": "-> I: a", "recovery": "I -> : 0.2 * I"}
    return ef.Model(
        ["I"], flows, {"a": flow}, noise=[ef.Jumps("imports", rate, size, compensated=compensated)]
    )


@pytest.mark.parametrize("dt", [0.5, 10])
def test_jumps_on_a_flow_are_unbiased_at_any_step(count, assert_mean, dt):
    result = count(bursts(1e-9, 1, 5e9, False), None, {"I": 25}, t_end=20, dt=dt, save_every=20, paths=8000)
    assert_mean(result.totals.I[:, -1], 25)


def test_compensation_slows_the_flow_and_needs_nobody_to_take_back(count, assert_mean):
    result = count(bursts(0.1, 0.03, 30, True), None, {}, t_end=20, dt=1, save_every=20, paths=20_000)
    assert_mean(result.totals.I[:, -1], 0.5 * (1 - np.exp(-4)))


def test_jumps_on_a_compartment_are_unbiased_too(count, assert_mean):
    model = bursts(10, 1, 1, False).replace(noise=[ef.Jumps("I", 0.4, -0.5, compensated=False)])
    result = count(model, None, {"I": 25}, t_end=20, dt=0.5, save_every=20, paths=8000)
    assert_mean(result.totals.I[:, -1], 10 / (0.2 + 0.4 * 0.5))


@pytest.mark.parametrize("counted", [False, True])
def test_jumps_on_a_flow_of_a_continuum_or_in_one_step_compound(count, assert_mean, counted):
    flows = {"birth": "-> I: 0.2 * I", "imports": "-> J: 1", "recovery": "J -> : 0.2 * J"}
    noise = [ef.Jumps(flow, 2, 1, compensated=False) for flow in ("birth", "imports")]
    model = ef.Model(["I", "J"], flows, noise=noise + [ef.Demographic()] * counted)
    settings = {"t_end": 5, "dt": 0.25, "save_every": 5, "paths": 20_000, "seed": 1}
    final = ef.simulate(model, ef.Domain.well_mixed(), {"I": 100, "J": 15}, **settings).totals.isel(time=-1)
    assert_mean(final.I, 100 * np.exp(0.6 * 5))
    assert_mean(final.J, 15)


@pytest.mark.parametrize("counted", [False, True])
def test_compensation_that_is_clipped_is_reported_with_its_size(counted):
    model = bursts(1, 0.1, 50, True)
    model = model.replace(noise=[*model.noise] + [ef.Demographic()] * counted)
    with pytest.warns(ef.EpifemWarning, match="take back more than I holds.*compensated=False") as caught:
        result = ef.simulate(model, ef.Domain.well_mixed(), {}, t_end=50, dt=0.25, paths=4000, seed=1)
    words = str(caught[0].message).split()
    assert float(words[words.index("moved") + 1]) == pytest.approx(
        result.totals.imports.sum("time").mean().item(), 0.01
    )
    assert float(words[words.index("move") + 1].rstrip(".")) == pytest.approx(
        50, abs=4 * 50 * (5 / 4000) ** 0.5
    )
