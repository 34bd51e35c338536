import copy
import pickle
import subprocess
import sys

import numpy as np
import pytest
import shapely
import skfem
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

from epifem import Domain, EpifemError
from epifem.domain.simplices import boundary_facets, edge_lengths, measures

lengths = st.floats(0.05, 3)


@settings(derandomize=True, deadline=None, max_examples=40, database=None)
@given(lengths, lengths, lengths, st.floats(0.2, 4))
def test_shapes_fill_their_outline_with_no_wrong_sign(a, b, c, size):
    for domain, measure, outline in [
        (Domain.interval(-a, b, size), a + b, 2),
        (Domain.rectangle(a, b, size), a * b, 2 * (a + b)),
        (Domain.box(a, b, c, size), a * b * c, 2 * (a * b + b * c + a * c)),
    ]:
        quality = domain.quality()
        assert (quality.wrong_sign_edges, quality.pieces) == (0, 1)
        assert domain.measure == pytest.approx(measure, rel=1e-12)
        assert measures(domain.points, boundary_facets(domain.cells)).sum() == pytest.approx(outline)


@pytest.mark.parametrize("size", [5, 0.7, 0.31, 0.05])
def test_disk_is_an_inscribed_polygon(size):
    domain = Domain.disk(2, size)
    rim = np.unique(boundary_facets(domain.cells))
    np.testing.assert_allclose(np.linalg.norm(domain.points[rim], axis=1), 2)
    assert domain.measure == pytest.approx(2 * len(rim) * np.sin(2 * np.pi / len(rim)))
    assert domain.quality().wrong_sign_edges == 0
    assert domain.quality().smallest_angle > 29


def test_edges_are_near_the_size_asked():
    for domain in (Domain.interval(0, 3, 0.1), Domain.rectangle(3, 2, 0.1), Domain.disk(2, 0.1)):
        assert edge_lengths(domain.points, domain.cells).mean() == pytest.approx(0.1, rel=0.05)


def test_ball():
    domain = Domain.ball(2, 0.4)
    assert np.linalg.norm(domain.points, axis=1).max() == pytest.approx(2)
    assert 0.97 < domain.measure / (32 / 3 * np.pi) < 1


def test_from_solid(tmp_path):
    import pyvista

    pyvista.Box((0, 1, 0, 2, 0, 3), quads=False).save(tmp_path / "brick.stl")
    assert Domain.from_solid(tmp_path / "brick.stl", size=0.5).measure == pytest.approx(6)


def test_from_boundary():
    domain = Domain.from_boundary(shapely.box(0, 0, 3, 2), size=0.25)
    assert domain.measure == pytest.approx(6, rel=1e-3)
    assert domain.crs is None


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Domain.interval(1, 1, 0.1), "empty"),
        (lambda: Domain.interval(0, np.inf, 0.1), "b is inf"),
        (lambda: Domain.interval(0, 1, 1e-320), "nodes"),
        (lambda: Domain.rectangle(1, -1, 0.1), "height is -1"),
        (lambda: Domain.rectangle(1, 1, "0.1"), "size is '0.1'"),
        (lambda: Domain.rectangle(1000, 1000, 0.001), "nodes"),
        (lambda: Domain.disk(1, 1e-6), "nodes"),
        (lambda: Domain.box(1, 1, 1, 1e-4), "nodes"),
        (lambda: Domain.ball(1, 0), "size is 0"),
        (lambda: Domain.disk(1, 0.1).extrude(1, 1e-7), "nodes"),
        (lambda: Domain.interval(0, 1, 0.1).extrude(1, 1), "2D"),
        (lambda: Domain("mesh.msh"), "Domain.read"),
        (lambda: Domain(shapely.box(0, 0, 1, 1)), "from_boundary"),
        (lambda: Domain(skfem.MeshLine(np.array([0, 2, 1, 3.0]))), "overlap"),
        (lambda: Domain.example("../ivory_coast"), "no example"),
        (lambda: Domain.well_mixed().with_fields(x=1), "cannot be called"),
    ],
)
def test_refusals(make, message):
    with pytest.raises(EpifemError, match=message):
        make()


def test_extrusion_is_conforming_and_keeps_regions_and_fields(country):
    solid = country.extrude(10, 3)
    assert solid.measure == pytest.approx(600_000)
    assert measures(solid.points, boundary_facets(solid.cells)).sum() == pytest.approx(120_000 + 10_000)
    assert (solid.crs, solid.regions) == (country.crs, country.regions)
    np.testing.assert_allclose(solid.fields["population"], np.pi + solid.points[:, 0] + 150 - 1 / 3)
    inside = {country.regions[1]: 1, "*": 0}
    assert solid.integrate(inside) == pytest.approx(10 * country.integrate(inside), rel=0.02)


def test_quality_of_a_known_mesh():
    points = np.array([[0, 4, 2, 2, 9, 10, 9], [0, 0, 1, -1, 0, 0, 1.0]])
    quality = Domain(skfem.MeshTri(points, np.array([[0, 1, 2], [0, 1, 3], [4, 5, 6]]).T)).quality()
    assert (quality.nodes, quality.edges, quality.wrong_sign_edges, quality.pieces) == (7, 8, 1, 2)
    assert (quality.measure, quality.smallest_angle) == pytest.approx((4.5, np.degrees(np.arctan(0.5))))
    assert Domain.box(1, 1, 1, 1).quality().smallest_angle == pytest.approx(45)
    assert "1 connected piece" in str(Domain.well_mixed().quality())


def test_scikit_fem_mesh_keeps_its_numbering(jittered):
    mesh = jittered(2, 3)
    assert Domain(mesh).mesh is mesh
    domain = Domain.disk(1, 0.5)
    np.testing.assert_array_equal(domain.mesh.p.T, domain.points)


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda domain: pickle.loads(pickle.dumps(domain))])
def test_copies_are_equal_and_read_only(country, assert_same, duplicate):
    twin = duplicate(country)
    assert_same(twin, country)
    for each in (country, twin):
        arrays = each.points, each.cells, each.weights, each.node_regions, each.stiffness.data, each.mass.data
        assert not any(array.flags.writeable for array in (*arrays, *each.fields.values()))


def test_with_fields_copies(country):
    values = np.ones(len(country.points))
    changed = country.with_fields(population=values, double="2 * population")
    values[:] = 5
    assert set(changed.fields["double"]) == {2}
    assert "double" not in country.fields
    assert country.fields["population"].min() == np.pi


def test_integrate_keeps_leading_axes():
    domain = Domain.rectangle(2, 3, 0.5)
    x = domain.points[:, 0]
    assert [domain.integrate(value) for value in (x, "x", list(x), 1)] == pytest.approx([6] * 4)
    np.testing.assert_allclose(domain.integrate(np.outer([1, 2], x)), [6, 12])
    labelled = domain.integrate(xr.DataArray(np.outer(x, [1, 2]), {"time": [0, 5]}, ("node", "time")))
    assert labelled.sel(time=5) == pytest.approx(12)
    with pytest.raises(EpifemError, match="nodes"):
        domain.integrate(np.ones(3))


def test_descriptions(country):
    assert "area 60,000 km2, 3 regions, fields: population" in repr(country)
    assert "&lt;b&gt;nord" in country._repr_html_()
    assert "<b>" not in country._repr_html_()


def test_examples_load_no_heavy_library():
    script = """
import sys, epifem
domain = epifem.Domain.example("ivory_coast")
assert domain.geographic and domain.regions and domain.integrate("population") > 1e7
print(*{"gmsh", "meshio", "pyvista", "pyproj", "shapely"} & set(sys.modules))
"""
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert (run.stdout.strip(), run.returncode) == ("", 0), run.stderr
