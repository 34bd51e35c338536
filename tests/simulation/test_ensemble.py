"""Live paths can be advanced in pieces, read, set and reordered."""

import dataclasses

import numpy as np
import pytest

import epifem as ef
from epifem.engine.system import State
from epifem.simulation.binding.problem import bind_problem
from epifem.simulation.ensemble import Ensemble
from epifem.simulation.run import Run
from epifem.simulation.settings import Settings

MODEL = ef.Model(
    ["X", "Y"],
    {"tally": "-> Y: on"},
    {"on": ef.Switching([0.0, 1.0], [0.5, 0.5])},
    diffusion={"X": 0.1},
    noise=[ef.Jumps("X", ef.Hawkes(0.2, 0.5, 1.0), 0.01, compensated=False, name="hawkes")],
)
LINE = ef.Domain.interval(0, 1, 0.05)
START = {"X": "1 + x"}


def begun(**settings):
    ensemble = Ensemble(Run(bind_problem(MODEL, LINE, START, Settings(4, 0.05, seed=2, **settings))))
    ensemble.begin()
    return ensemble


def test_a_run_in_pieces_equals_simulate():
    ensemble = begun(paths=20, threads=2)
    for time in (0.35, 1, 4):
        ensemble.advance(time)
        ensemble.reorder(np.arange(20))
    whole = ef.simulate(MODEL, LINE, START, t_end=4, dt=0.05, seed=2, paths=20, keep=20)
    assert np.array_equal(ensemble.state().densities[:, 0], whole.fields["X"][:, -1])
    assert ensemble.take_amounts()[:, 0] @ LINE.weights == pytest.approx(whole.totals["tally"].sum("time"))


def test_reordering_moves_the_memory_with_the_densities():
    ensemble, parents = begun(paths=20, threads=2), np.random.default_rng(0).integers(20, size=20)
    ensemble.advance(2)
    before = ensemble.state()
    ensemble.reorder(parents)
    after = ensemble.state()
    assert set(before.memory) == {"hawkes", "on"}
    assert np.array_equal(after.densities, before.densities[parents])
    for name, values in before.memory.items():
        assert np.ptp(values) > 0
        assert np.array_equal(after.memory[name], values[parents])


def test_sources_go_on_from_the_memory_that_they_are_given(assert_mean):
    paths, ensemble = 4000, begun(paths=4000)
    ensemble.advance(1)
    memory = {"hawkes": np.full((paths, 1), 3.0), "on": np.ones((paths, 1))}
    ensemble.set_state(State(np.ones((paths, 2, len(LINE.weights))), memory))
    ensemble.advance(3)
    jumps, on = ensemble.state().densities[:, :, 0].T
    # The mean intensity relaxes from 3.2 to 0.4 at the rate 0.5, and the chain from 1 to 1/2 at the rate 1.
    assert_mean(np.log(jumps) / np.log(1.01), 0.4 * 2 + 2.8 * (1 - np.exp(-1)) / 0.5)
    assert_mean(on - 1, 1 + 0.5 * (1 - np.exp(-2)))


def test_a_problem_cannot_be_changed():
    problem = bind_problem(MODEL, LINE, START, Settings(4))
    with pytest.raises(dataclasses.FrozenInstanceError):
        problem.flows = ()
    assert (problem.with_settings(t_end=2).settings.t_end, problem.settings.t_end) == (2, 4)
