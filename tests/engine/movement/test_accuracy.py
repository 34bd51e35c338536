"""The step against SciPy's sparse LU and the matrix exponential."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.linalg import expm

from epifem.engine.movement.chebyshev import ChebyshevSolver
from epifem.engine.movement.plan import plan_movement
from epifem.errors import EpifemError


def tolerance(problem):
    return 1e-9 if problem.iterative else 1e-11


@pytest.mark.parametrize("stretch", [1e-3, 1, 100])
@pytest.mark.parametrize("lanes", [1, 8, 16, 40])
def test_backward_euler_solves_the_true_matrix(problem, lanes, stretch):
    u = np.random.default_rng(1).random((problem.nodes, lanes))
    dt = stretch * problem.natural_dt
    assert_allclose(problem.step(u, dt, positive=False), problem.reference(u, dt), 0, tolerance(problem))


@pytest.mark.parametrize("lanes", [1, 16, 32])
def test_float32(problem, lanes):
    u = np.random.default_rng(2).random((problem.nodes, lanes))
    found = problem.step(u, problem.natural_dt, dtype=np.float32)
    assert_allclose(found, problem.reference(u, problem.natural_dt), 0, 3e-6)


@pytest.mark.parametrize("nodes", range(2, 14))
def test_tiny_meshes_with_many_lanes(make_problem, nodes):
    problem = make_problem(1, nodes)
    u = np.random.default_rng(3).random((nodes, 1000))
    assert_allclose(problem.step(u, 0.1), problem.reference(u, 0.1), 1e-13)


def test_one_node_does_not_move():
    plan = plan_movement(sparse.csr_matrix((1, 1)), np.zeros((1, 0)), explicit=True)
    u = np.arange(8.0)[None]
    plan.operator(sparse.csr_matrix((1, 1)), np.ones(1), 1.0).apply(u, plan.scratch(8, np.float64))
    assert u.tolist() == [list(range(8))]


@pytest.mark.parametrize("rough", [False, True])
def test_density_over_twelve_orders_of_magnitude(problem, rough):
    rng = np.random.default_rng(4)
    density = 10 ** (6 - 12 * (rng.random(problem.nodes) if rough else problem.points[:, 0]))
    options = {"matrix": problem.with_density(density), "density": density}
    dt = problem.natural_dt
    shares = rng.random((problem.nodes, 8))
    shares[:, 0] = 1
    found = problem.step(density[:, None] * shares, dt, positive=False, **options) / density[:, None]
    expected = problem.reference(density[:, None] * shares, dt, **options) / density[:, None]
    assert_allclose(found, expected, 0, 10 * tolerance(problem))
    assert_allclose(found[:, 0], 1, 1e-13)
    # People set down where nobody lives.
    u = rng.random((problem.nodes, 8))
    error = problem.step(u, dt, positive=False, **options) - problem.reference(u, dt, **options)
    assert (problem.weights @ abs(error)).max() < tolerance(problem)


@pytest.mark.parametrize(("second_order", "slope"), [(False, 1), (True, 2)])
def test_order_in_time(problem, second_order, slope):
    u = 2 + np.cos(np.pi * problem.points[:, :1])
    exact = expm(-0.05 * problem.stiffness.toarray() / problem.weights[:, None]) @ u
    errors = [
        problem.weights @ abs(problem.step(u, 0.05 / steps, steps=steps, second_order=second_order) - exact)
        for steps in (16, 32)
    ]
    assert np.log2(errors[0] / errors[1]) == pytest.approx(slope, abs=0.1)


def test_the_second_order_step_damps_stiff_modes(make_problem):
    problem = make_problem(2, 31)
    u = problem.spikes(1)
    level = problem.weights @ u / problem.weights.sum()
    assert_allclose(problem.step(u, 1e5, second_order=True, positive=False), level[0], 1e-3)


def test_dropping_shrinks_the_factor_within_its_bound(make_problem):
    problem = make_problem(2, 111)
    small, large = (problem.plan.operator(problem.stiffness, problem.weights, dt) for dt in (1e-6, 1.0))
    assert small.solver.multiplications < 0.7 * large.solver.multiplications
    u = problem.spikes(16)
    error = problem.step(u, 1e-6, positive=False) - problem.reference(u, 1e-6)
    assert (problem.weights @ abs(error) < 1e-11 * (problem.weights @ u)).all()


@pytest.mark.parametrize(("dtype", "leak"), [(np.float64, 1e-18), (np.float32, 1e-12)])
def test_a_leak_through_a_near_barrier_is_not_dropped(make_problem, dtype, leak):
    problem = make_problem(2, 31)
    x = problem.points[:, 0]
    for wall in (0.3, 0.4, 0.6, 0.7):
        in_wall = (abs(x - wall) < 0.017)[problem.basis.mesh.t].any(axis=0)
        matrix, beyond = problem.matrix(np.where(in_wall, leak, 1.0)), problem.weights * (x > wall + 0.02)
        u = (x < wall - 0.02)[:, None].astype(float)
        found = problem.step(u, 1e-2, matrix=matrix, dtype=dtype, positive=False)
        assert_allclose(beyond @ found, beyond @ problem.reference(u, 1e-2, matrix=matrix), 1e-4)


def test_large_solids_iterate_unless_the_step_is_stiff(make_problem):
    problem = make_problem(3, 9, True)
    solvers = [problem.plan.operator(problem.stiffness, problem.weights, dt).solver for dt in (0.01, 1e3)]
    assert [isinstance(solver, ChebyshevSolver) for solver in solvers] == [True, False]
    u = problem.spikes(8)
    assert_allclose(problem.step(u, 1e3), problem.reference(u, 1e3), 1e-9)


def test_a_stiff_step_is_iterated_when_no_factor_fits(make_problem, monkeypatch):
    monkeypatch.setattr("epifem.engine.movement.plan._MOST_ENTRIES", 0)
    problem = make_problem(3, 9, True)
    u = problem.spikes(8)
    assert_allclose(problem.step(u, 30.0), problem.reference(u, 30.0), 1e-8)
    with pytest.raises(EpifemError, match="smaller dt"):
        problem.step(u, 1e9)


def test_refusals(problem):
    u = problem.spikes(1)
    with pytest.raises(EpifemError, match="residence density is zero"):
        problem.step(u, 1.0, density=u[:, 0])
    with pytest.raises(EpifemError, match="not finite"):
        problem.step(u, 1e308, matrix=1e10 * problem.stiffness)
    with pytest.raises(EpifemError, match="no stable solution"):
        problem.step(u, 1.0, matrix=-problem.stiffness)
    density = 10 ** (-60 * problem.points[:, 0])
    with pytest.raises(EpifemError, match="use float64"):
        problem.step(u, 1e-3, matrix=problem.with_density(density), density=density, dtype=np.float32)
    operator = problem.plan.operator(problem.stiffness, problem.weights, 1.0)
    for state in (u[1:], u.astype(np.float32), problem.spikes(3), problem.spikes(16)[:, :8]):
        with pytest.raises(ValueError, match="match its operator"):
            operator.apply(state, problem.plan.scratch(1, np.float64))
