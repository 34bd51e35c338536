"""Totals, signs and the repair of undershoots."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from epifem.engine.movement.plan import MovementPlan
from epifem.engine.numbering import banded, dissected


@pytest.mark.parametrize("second_order", [False, True])
@pytest.mark.parametrize("stretch", [1e-3, 100])
def test_totals_over_thousands_of_steps(any_problem, stretch, second_order):
    u = any_problem.spikes(8)
    steps = 200 if any_problem.iterative and stretch > 1 else 2000
    found = any_problem.step(u, stretch * any_problem.natural_dt, steps=steps, second_order=second_order)
    assert found.min() >= 0
    assert_allclose(any_problem.weights @ found, any_problem.weights @ u, 5e-15 * steps)


@pytest.mark.parametrize("stretch", [1e-2, 1, 100])
def test_float32_totals_drift_by_less_than_a_rounding_a_step(any_problem, stretch):
    u = np.random.default_rng(0).random((any_problem.nodes, 16)).astype(np.float32)
    found = any_problem.step(u, stretch * any_problem.natural_dt, steps=300, dtype=np.float32)
    assert_allclose(any_problem.weights @ found, any_problem.weights @ u, 300 * 2.0**-24)


@pytest.mark.parametrize("dim", [2, 3])
def test_the_repair_is_local_and_no_larger_than_the_undershoot(make_problem, dim):
    problem = make_problem(dim, {2: 31, 3: 9}[dim])
    u = problem.spikes(512) + 1e-6
    dt = 0.02 * problem.natural_dt
    raw, repaired = (problem.step(u, dt, positive=positive) for positive in (False, True))
    undershoot = problem.weights @ np.maximum(-raw, 0)
    assert np.count_nonzero(undershoot) > 10
    assert repaired.min() >= 0
    assert_allclose(problem.weights @ repaired, problem.weights @ u, 1e-13)
    assert_allclose(problem.weights @ abs(repaired - raw), 2 * undershoot, 1e-9, 1e-18)
    near = (abs(problem.stiffness) @ (raw < 0)) > 0
    assert (problem.weights @ (abs(repaired - raw) * ~near)).sum() < 0.01 * undershoot.sum()
    assert_array_equal(repaired[:, undershoot == 0], raw[:, undershoot == 0])


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_nobody_crosses_a_barrier(any_problem, dtype):
    x = any_problem.points[:, 0]
    wall = abs(x - 0.45) < 0.08
    matrix = any_problem.matrix(1.0 * ~wall[any_problem.basis.mesh.t].any(axis=0))
    left, right = ~wall & (x < 0.45), ~wall & (x > 0.45)
    u = any_problem.spikes(16) * 1e6 + 1e-3 * np.random.default_rng(1).random((any_problem.nodes, 16))
    u[right, :4] = 0
    u = u.astype(dtype)
    found = any_problem.step(
        u, 3 * any_problem.natural_dt, matrix=matrix, steps=5, dtype=dtype, second_order=True
    )
    assert found.min() >= 0
    for side in (left, right):
        assert_allclose(
            (any_problem.weights * side) @ found, (any_problem.weights * side) @ u, 100 * np.finfo(dtype).eps
        )
    assert_allclose(found[wall], u[wall], 10 * np.finfo(dtype).eps)


def test_without_repair_a_signed_state_is_solved_as_it_is(problem):
    u = np.random.default_rng(2).normal(size=(problem.nodes, 8))
    u -= problem.weights @ u / problem.weights.sum()
    dt = problem.natural_dt
    assert_allclose(problem.step(u, dt, positive=False), problem.reference(u, dt), 0, 1e-9)


@settings(max_examples=60, deadline=None, derandomize=True, database=None)
@given(st.integers(0, 2**32), st.integers(2, 70), st.booleans())
def test_random_graphs(seed, nodes, iterative):
    """Sums of random rank-one cells: many pieces, isolated nodes and couplings of both signs."""
    rng = np.random.default_rng(seed)
    matrix = np.zeros((nodes, nodes))
    for _ in range(rng.integers(2 * nodes)):
        cell = rng.choice(nodes, min(3, nodes), replace=False)
        gradient = rng.normal(size=len(cell))
        matrix[np.ix_(cell, cell)] += np.outer(gradient - gradient.mean(), gradient - gradient.mean())
    weights, dt = rng.uniform(0.1, 1, nodes), 10 ** rng.uniform(-3, 2)
    pattern = sparse.csr_matrix(matrix)
    plan = MovementPlan(
        (banded if iterative else dissected)(pattern, rng.random((nodes, 2))), iterative=iterative
    )
    u = rng.random((nodes, 8)) * (rng.random((nodes, 8)) < 0.3)
    expected = np.linalg.solve(np.diag(weights) + dt * matrix, weights[:, None] * u)
    raw, repaired = u[plan.order], u[plan.order]
    for state, positive in ((raw, False), (repaired, True)):
        plan.operator(pattern, weights, dt, positive=positive).apply(state, plan.scratch(8, np.float64))
    assert_allclose(raw, expected[plan.order], 0, 1e-8)
    assert repaired.min() >= 0
    count, labels = sparse.csgraph.connected_components(pattern)
    by_piece = weights * (labels == np.arange(count)[:, None])
    assert_allclose(by_piece[:, plan.order] @ repaired, by_piece @ u, 1e-12)
