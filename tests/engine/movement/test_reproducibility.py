"""A lane's bits depend on that lane alone."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from epifem.engine.compiler.simd import flush_subnormals, width
from epifem.engine.movement.plan import MovementPlan
from epifem.engine.numbering import dissected


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("second_order", [False, True])
def test_any_lane_count_and_any_neighbours(any_problem, dtype, second_order):
    vector = width(dtype)
    u = any_problem.spikes(6 * vector)
    options = {"dt": 0.05 * any_problem.natural_dt, "steps": 3, "dtype": dtype, "second_order": second_order}
    together = any_problem.step(u, **options)
    for lanes in (1, vector, 2 * vector, 3 * vector):
        few = u[:, 5 : 5 + lanes].copy()
        few[:, 2::3] = np.nan
        few[:, 1::3] *= 1e20
        assert_array_equal(any_problem.step(few, **options)[:, ::3], together[:, 5 : 5 + lanes : 3])


@pytest.mark.parametrize("count", [2, 3, 5])
def test_bundled_compartments(any_problem, count):
    dt, order = 0.05 * any_problem.natural_dt, any_problem.plan.order
    u = any_problem.spikes(8)
    states = [u[order, k : k + 1].copy() for k in range(count)]
    operator = any_problem.plan.operator(any_problem.stiffness, any_problem.weights, dt, second_order=True)
    operator.apply_each(states, any_problem.plan.scratch(1, np.float64))
    assert_array_equal(np.hstack(states), any_problem.step(u, dt, second_order=True)[order, :count])


@pytest.mark.parametrize("lanes", [1, 16])
@pytest.mark.parametrize("thresholds", [(1, 10**9), (1, 2, 3)])
def test_any_number_of_threads(make_problem, monkeypatch, lanes, thresholds):
    monkeypatch.setattr("epifem.engine.movement.dissection._PART_NODES", thresholds)
    monkeypatch.setattr("epifem.engine.movement.direct._WORTH_SHARING", 0)
    problem = make_problem(2, 31)
    monkeypatch.setattr(problem, "plan", MovementPlan(dissected(problem.stiffness, problem.points)))
    u = np.random.default_rng(0).random((problem.nodes, lanes))
    with flush_subnormals():
        one, two, three = (problem.step(u, 0.01, threads=threads) for threads in (1, 2, 3))
    assert_allclose(one, problem.reference(u, 0.01), 1e-11)
    assert_array_equal(one, two)
    assert_array_equal(one, three)


def test_threads_share_an_operator(any_problem):
    operator = any_problem.plan.operator(
        any_problem.stiffness, any_problem.weights, any_problem.natural_dt, second_order=True
    )

    def run(seed):
        u, scratch = any_problem.spikes(16, seed), any_problem.plan.scratch(16, np.float64)
        for _ in range(10):
            operator.apply(u, scratch)
        return u

    with ThreadPoolExecutor(4) as pool:
        assert_array_equal(list(pool.map(run, range(4))), [run(seed) for seed in range(4)])
