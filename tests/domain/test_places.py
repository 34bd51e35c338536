import meshio
import numpy as np
import pyproj
import pytest
import pyvista
import shapely
import skfem
from scipy.spatial import Delaunay

from epifem import Domain, EpifemError
from epifem.domain.places import describe_node, distance_outside, interpolation, to_places, to_plane


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_own_nodes_far_from_the_origin_give_nodal_values(jittered, dim):
    domain = Domain(jittered(dim, 6).translated((500_000.1,) * dim))
    values = np.random.default_rng(0).normal(size=len(domain.points))
    np.testing.assert_array_equal(interpolation(domain, domain.points) @ values, values)


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_interpolation_equals_scikit_fem_and_distance_that_of_a_cube(jittered, dim):
    mesh, random = jittered(dim, 4), np.random.default_rng(dim)
    domain, inside, anywhere = Domain(mesh), random.random((200, dim)), random.uniform(-2, 3, (5000, dim))
    assert abs(interpolation(domain, inside) - skfem.Basis(mesh, mesh.elem()).probes(inside.T)).max() < 1e-12
    exact = np.linalg.norm(anywhere - anywhere.clip(0, 1), axis=1)
    np.testing.assert_allclose(distance_outside(domain, anywhere), exact, rtol=1e-9)


@pytest.mark.parametrize("seed", range(4))
def test_graded_mesh_with_holes_agrees_with_shapely(seed):
    random = np.random.default_rng(seed)
    points = random.normal(size=(300, 2)) * 10 ** random.uniform(-3, 0, (300, 1))
    cells = Delaunay(points).simplices
    domain = Domain.read(meshio.Mesh(points, [("triangle", cells[random.random(len(cells)) < 0.7])]))
    probes = random.normal(size=(2000, 2)) * 10 ** random.uniform(-3, 1, (2000, 1))
    exact = shapely.distance(
        shapely.union_all(shapely.polygons(domain.points[domain.cells])), shapely.points(probes)
    )
    np.testing.assert_allclose(distance_outside(domain, probes), exact, atol=1e-12)
    np.testing.assert_allclose(interpolation(domain, probes[exact == 0]) @ domain.points, probes[exact == 0])


def test_places_snap_to_a_surface():
    domain = Domain.read(pyvista.Box((0, 1, 0, 1, 0, 1), level=3))
    snapped = interpolation(domain, [[0.3, 0.6, 1.01], [0.02, 0.4, 0.45]]) @ domain.points
    np.testing.assert_allclose(snapped, [[0.3, 0.6, 1], [0, 0.4, 0.45]], atol=1e-12)
    assert distance_outside(domain, [0.5, 0.5, 0.4]) == pytest.approx([0.4])


def test_near_places_snap_and_far_ones_are_refused():
    domain = Domain.rectangle(1, 1, 0.1)
    np.testing.assert_allclose(interpolation(domain, (1.03, 0.42)) @ domain.points, [[1, 0.42]])
    for place, message in [
        ((1.5, 0.4), r"x 1.5, y 0.4 is 0.5 outside"),
        ((np.nan, 0), "outside"),
        ((1, 2, 3), "x, y"),
    ]:
        with pytest.raises(EpifemError, match=message):
            interpolation(domain, place)
    assert interpolation(domain, []).shape == (0, len(domain.points))


def test_geographic_places(country):
    place = (-5.0, 7.9)
    exact = pyproj.Transformer.from_crs(4326, country.crs, always_xy=True).transform(*place)
    np.testing.assert_allclose(to_plane(country, place), [exact])
    np.testing.assert_allclose(to_places(country, interpolation(country, place) @ country.points), [place])
    np.testing.assert_allclose(to_plane(country.extrude(1, 1), (*place, 0.5)), [(*exact, 0.5)])
    assert describe_node(country, -1) == f"lon -4.13, lat 8.41 in {country.regions[2]}"
    with pytest.raises(EpifemError, match="swapped"):
        interpolation(country, place[::-1])
    with pytest.raises(EpifemError, match="outside"):
        interpolation(country, (500, 600))


def test_every_place_is_in_a_well_mixed_domain():
    assert interpolation(Domain.well_mixed(), [(1, 2), (3, 4)]).toarray().tolist() == [[1], [1]]
