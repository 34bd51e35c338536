"""The quadrature against integrals, and the fast methods against the direct sum."""

import numpy as np
import pytest
from scipy import integrate, special

import epifem as ef
from epifem.engine.nonlocal_terms.convolution import Convolution
from epifem.engine.nonlocal_terms.geometry import Geometry
from epifem.expressions import parse

slow = pytest.mark.slow


def errors(operator):
    """Against the direct sum, relative to the largest result: even, rough and signed densities, and
    single nodes where the mesh is finest and coarsest."""
    geometry, random = operator.geometry, np.random.default_rng(1)
    count = geometry.count
    densities = np.zeros((1, count, 5))
    densities[0, :, :3] = np.column_stack(
        [np.ones(count), random.lognormal(0, 2, count), random.normal(size=count)]
    )
    sources = [operator._order[find(geometry.weights)] for find in (np.argmin, np.argmax)]
    densities[0, sources, [3, 4]] = 1
    found = operator(densities)
    around = operator._order[geometry.tree.query(geometry.points[operator._places[sources]], 50)[1]]
    nodes = np.unique([*random.choice(count, 150), *around.ravel(), *np.abs(found[0]).argmax(axis=0)])
    exact = operator.reference(densities, nodes)[0]
    return np.abs(found[0, nodes] - exact).max(axis=0) / np.abs(exact).max(axis=0)


@pytest.mark.parametrize(
    ("text", "bound", "method"),
    [
        (ef.kernels.gaussian(60), 1e-5, "lattice"),
        (ef.kernels.gaussian(3), 1e-5, "neighbours"),
        ("exp(-dx**2 / 8000 - dy**2 / 4000 + dx * dy / 8000)", 1e-5, "lattice"),
        ("r**2", 1e-5, "lattice"),
        (ef.kernels.exponential(50), 1e-3, "lattice"),
        ("-log(r)", 1e-3, "lattice"),
        (ef.kernels.top_hat(40), 1e-3, "lattice"),
        (ef.kernels.bump(10), 1e-3, "neighbours"),
        pytest.param("1 / (1 + (r / 60)**2)**2", 1e-5, "lattice", marks=slow),
        pytest.param(ef.kernels.morse(2, 30, 1, 100), 1e-3, "lattice", marks=slow),
        pytest.param(ef.kernels.bump(400), 1e-3, "lattice", marks=slow),
        pytest.param(ef.kernels.top_hat(400), 1e-3, "lattice", marks=slow),
        pytest.param("exp(-abs(dx) / 80 - abs(dy) / 30)", 1e-3, "lattice", marks=slow),
        pytest.param("r**2 - 300 * r", 1e-3, "lattice", marks=slow),
        pytest.param("exp(-r / 80) / r**1.5", 1e-3, "lattice", marks=slow),
        pytest.param("cos(r / 20) * exp(-r / 200)", 1e-3, "lattice", marks=slow),
    ],
)
def test_fast_and_direct_agree_on_a_graded_coast(coast, convolution, text, bound, method):
    operator = convolution(coast, text)
    assert list(operator.methods.values()) == [method]
    assert errors(operator).max() < bound


@slow
@pytest.mark.filterwarnings("ignore::epifem.EpifemWarning")
def test_fast_and_direct_agree_among_fjords(data, convolution):
    norway = ef.Domain.from_boundary(data / "boundaries" / "norway_ne10m.geojson", nodes=8000)
    for text, bound in ((ef.kernels.gaussian(50), 1e-5), ("exp(-r / 50)", 1e-3), ("1 / r", 1e-3)):
        assert errors(convolution(norway, text)).max() < bound


@slow
@pytest.mark.parametrize(
    ("dim", "cells", "text", "bound"),
    [
        (1, 6000, "exp(-r**2 / 0.01)", 1e-5),
        (1, 6000, "r**2 - 0.5 * r", 1e-3),
        (1, 6000, "r**-0.5", 1e-3),
        (3, 19, "exp(-r**2 / 0.5)", 1e-5),
        (3, 19, "exp(-dx**2 - 2 * dy**2 - dz**2 + dx * dz)", 1e-5),
        (3, 19, "1 / r", 1e-3),
    ],
)
def test_fast_and_direct_agree_on_lines_and_solids(unstructured, convolution, dim, cells, text, bound):
    operator = convolution(unstructured(dim, cells, grading=1.3), text)
    assert list(operator.methods.values()) == ["lattice"]
    assert errors(operator).max() < bound


@slow
@pytest.mark.parametrize(("text", "tolerance"), [(ef.kernels.gaussian(60), 1e-9), ("exp(-r / 50)", 1e-6)])
def test_the_tolerance_can_be_tightened(coast, convolution, text, tolerance):
    assert (
        errors(convolution(coast, text, tolerance)).max() < tolerance < errors(convolution(coast, text)).max()
    )


@pytest.mark.parametrize(("cells", "tolerance"), [(20, None), (40, 0), pytest.param(71, 0, marks=slow)])
def test_the_direct_sum_is_the_nodal_rule(unstructured, convolution, cells, tolerance):
    domain = unstructured(2, cells)
    operator = convolution(domain, "exp(-dx**2 - 3 * dy**2 + dx * dy)", tolerance)
    assert list(operator.methods.values()) == ["direct"]
    u = np.random.default_rng(0).random(len(domain.weights))
    dx, dy = (axis[::9, None] - axis for axis in domain.points.T)
    exact = np.exp(-(dx**2) - 3 * dy**2 + dx * dy) @ (domain.weights * u)
    np.testing.assert_allclose(operator(u[None, :, None])[0, ::9, 0], exact, rtol=1e-12)


def segment_potential(r):
    return 2 * (np.sqrt(1 + r) + np.sqrt(1 - r))


@pytest.mark.parametrize(
    ("shape", "text", "exact", "bound"),
    [
        ((-1, 1, 0.02), "r**-0.5", segment_potential, 2e-3),
        (
            (-1, 1, 0.02),
            "exp(-r / 0.1)",
            lambda r: 0.2 - 0.2 * np.exp(-10) * np.cosh(10 * r),
            3.4e-3,
        ),  # h^2 / 12
        ((1, 0.07), "-log(r)", lambda r: np.pi * (1 - r**2) / 2, 3e-3),
        ((1, 0.07), "1 / r", lambda r: 4 * special.ellipe(np.minimum(r, 1) ** 2), 3e-3),
    ],
)
def test_singular_and_kinked_kernels_give_the_known_potentials(convolution, shape, text, exact, bound):
    domain = (ef.Domain.interval if len(shape) == 3 else ef.Domain.disk)(*shape)
    expected = exact(np.linalg.norm(domain.points, axis=1))
    found = convolution(domain, text)(np.ones((1, len(expected), 1)))[0, :, 0]
    assert np.abs(found - expected).max() < bound * expected.max()


def test_the_quadrature_of_a_singular_kernel_converges(unstructured, convolution):
    def exact(x):
        sides = [(0, x, (0, -0.5)), (x, 1, (-0.5, 0))]
        return sum(
            integrate.quad(lambda y: np.cos(5 * y), a, b, weight="alg", wvar=w)[0] for a, b, w in sides
        )

    found = []
    for cells in (50, 200):
        domain = unstructured(1, cells)
        x = domain.points[:, 0]
        result = convolution(domain, "r**-0.5")(np.cos(5 * x)[None, :, None])[0, :, 0]
        found.append(np.abs(result[1:-1] - [exact(each) for each in x[1:-1]]).mean())
    assert found[1] < found[0] / 4 and found[1] < 1e-3


@pytest.mark.parametrize("text", ["1 / r", "exp(-r / 0.02)", ef.kernels.top_hat(0.1)])
def test_the_matrix_is_symmetric_and_keeps_the_kernels_sign(unstructured, convolution, text):
    domain = unstructured(2, 14, grading=2)
    matrix = convolution(domain, text)(np.diag(1 / domain.weights)[None])[0]
    np.testing.assert_allclose(matrix, matrix.T, rtol=0, atol=1e-12 * matrix.max())
    assert matrix.min() >= 0


def test_a_path_is_the_same_in_any_batch(coast, convolution):
    densities = np.random.default_rng(0).lognormal(size=(1, len(coast.weights), 11))
    operator = convolution(coast, "exp(-r / 50)")
    together = operator(densities)
    for paths in (slice(3, 4), slice(2, 7), slice(9, 11)):
        np.testing.assert_array_equal(operator(densities[..., paths]), together[..., paths])


def test_equal_kernels_and_transforms_are_shared(coast, monkeypatch):
    wide, wider = parse(ef.kernels.gaussian(80)), parse(ef.kernels.gaussian(100))
    outputs = [((wide, 0), (wider, 1)), ((wider, 0), (wide, 1)), ((wide, 0),)]
    operator = Convolution(Geometry(coast.points, coast.weights, coast.cells), outputs, None)
    assert len(operator.spectra) == 2
    forward, calls = operator.lattice.forward, []
    monkeypatch.setattr(operator.lattice, "forward", lambda values: calls.append(1) or forward(values))
    densities = np.random.default_rng(0).random((2, len(coast.weights), 1))
    nodes = np.arange(0, len(coast.weights), 100)
    exact = operator.reference(densities, nodes)
    np.testing.assert_allclose(operator(densities)[:, nodes], exact, rtol=0, atol=1e-5 * exact.max())
    assert len(calls) == 2
