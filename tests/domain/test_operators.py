import numpy as np
import pytest
import pyvista
import skfem
from scipy import sparse
from scipy.sparse.linalg import eigsh, spsolve
from scipy.spatial.transform import Rotation
from skfem.helpers import dot, grad, mul
from skfem.models import laplace, mass

from epifem import Domain, EpifemError
from epifem.domain.operators import diffusion_matrix


def assert_close(found, expected):
    assert abs(found - expected).max() <= 1e-12 * abs(expected).max()


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_matrices_equal_a_plain_assembly(jittered, dim):
    mesh = jittered(dim, 5)
    domain, basis = Domain(mesh), skfem.Basis(mesh, mesh.elem())
    assert_close(domain.stiffness, laplace.assemble(basis))
    assert_close(domain.mass, mass.assemble(basis))
    assert_close(domain.weights, mass.assemble(basis) @ np.ones(basis.N))


def test_assembly_in_several_chunks(jittered):
    mesh = jittered(2, 140)
    assert_close(Domain(mesh).stiffness, laplace.assemble(skfem.Basis(mesh, mesh.elem())))


@pytest.mark.parametrize(("dim", "steps"), [(1, (100, 400)), (2, (16, 64)), (3, (10, 20))])
def test_neumann_problem_converges_with_slope_two(jittered, dim, steps):
    errors = []
    for count in steps:
        domain = Domain(jittered(dim, count))
        exact = np.cos(np.pi * domain.points).prod(axis=1)
        shift = 50
        matrix = domain.stiffness + shift * sparse.diags(domain.weights)
        found = spsolve(matrix, domain.weights * (dim * np.pi**2 + shift) * exact, "MMD_AT_PLUS_A")
        errors.append(np.sqrt(domain.integrate((found - exact) ** 2)))
    assert np.log(errors[0] / errors[1]) / np.log(steps[1] / steps[0]) == pytest.approx(2, abs=0.15)


def test_sphere_has_the_spectrum_of_laplace_beltrami():
    domain = Domain.read(pyvista.Icosphere(radius=2, nsub=4))
    assert (domain.dim, domain.cells.shape[1]) == (3, 3)
    values = eigsh(domain.stiffness, 9, domain.mass, sigma=-0.1, v0=np.cos(np.arange(len(domain.points))))[0]
    np.testing.assert_allclose(np.sort(values) * 4, [0] + [2] * 3 + [6] * 5, rtol=5e-3, atol=1e-9)


@pytest.mark.parametrize("dim", [1, 2])
def test_a_tilted_mesh_has_the_operators_of_the_flat_one(jittered, dim):
    import meshio

    flat = Domain(jittered(dim, 4))
    turn = Rotation.from_rotvec([0.3, 0.9, -0.4]).as_matrix()
    tilted = Domain.read(
        meshio.Mesh(flat.points @ turn[:, :dim].T, [(("line", "triangle")[dim - 1], flat.cells)])
    )
    tensor = np.array([[2, 0.5, 0], [0.5, 1, 0], [0, 0, 7]])
    assert tilted.dim == 3
    assert_close(tilted.mass, flat.mass)
    assert_close(diffusion_matrix(tilted, turn @ tensor @ turn.T), diffusion_matrix(flat, tensor[:dim, :dim]))


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_varying_coefficients_follow_their_averaging_rules(jittered, dim):
    mesh = jittered(dim, 4)
    domain, basis, random = Domain(mesh), skfem.Basis(mesh, mesh.elem()), np.random.default_rng(dim)
    nodal, density = random.uniform(0.1, 3, (2, basis.N))
    roots = random.normal(size=(basis.N, dim, dim))
    tensors = roots @ roots.transpose(0, 2, 1)
    traces = np.trace(tensors, axis1=1, axis2=2)[mesh.t]
    for given, per_cell in [
        (nodal, np.eye(dim)[..., None] / (1 / nodal[mesh.t]).mean(0)),
        (tensors, tensors[mesh.t].mean(0).T / (1 / traces).mean(0) / traces.mean(0)),
    ]:
        coefficient = (per_cell * density[mesh.t].mean(0))[..., None]
        form = skfem.BilinearForm(lambda u, v, _, c=coefficient: dot(mul(c, grad(u)), grad(v)))
        assert_close(diffusion_matrix(domain, given, density), form.assemble(basis))


@pytest.mark.parametrize("tensor", [False, True])
def test_zero_is_a_barrier_and_keeps_the_pattern(tensor):
    domain = Domain.box(1, 1, 1, 0.25)
    wall = domain.points[:, 0] == 0.5
    values = np.where(wall, np.copysign(0, domain.points[:, 1] - 0.5), 3.0)
    matrix = diffusion_matrix(domain, values[:, None, None] * np.eye(3) if tensor else values)
    assert np.abs(matrix @ (domain.points[:, 0] < 0.5)).max() < 1e-14
    assert abs(matrix[wall]).max() == 0 < abs(matrix[~wall]).max()
    for each in (matrix, diffusion_matrix(domain, 0), domain.mass):
        np.testing.assert_array_equal(each.indices, domain.stiffness.indices)
        np.testing.assert_array_equal(each.indptr, domain.stiffness.indptr)
    assert all((np.diff(row) > 0).all() for row in np.split(matrix.indices, matrix.indptr[1:-1]))


def test_changing_a_result_does_not_change_the_next():
    domain = Domain.box(1, 1, 1, 0.5)
    first = diffusion_matrix(domain, 2.0)
    first.data[:] = 0
    first.eliminate_zeros()
    assert_close(diffusion_matrix(domain, 2.0), 2 * domain.stiffness)


def test_well_mixed_has_no_movement():
    domain = Domain.well_mixed()
    assert domain.mass.toarray().tolist() == [[1]]
    for matrix in (
        domain.stiffness,
        diffusion_matrix(domain, [3.0], [2.0]),
        diffusion_matrix(domain, np.eye(2)),
    ):
        assert matrix.toarray().tolist() == [[0]]


@pytest.mark.parametrize(
    ("value", "message"),
    [
        (-1, "is -1"),
        (np.nan, "is nan"),
        ([1, 2], "shape"),
        (np.eye(3), "shape"),
        ([[1, 0.5], [0, 1]], "not symmetric"),
        ([[1, 2], [2, 1]], "negative in one direction"),
    ],
)
def test_bad_diffusivity_is_refused(value, message):
    with pytest.raises(EpifemError, match=message):
        diffusion_matrix(Domain.rectangle(1, 1, 0.5), value)
