import pickle

import numpy as np
import pytest
import pyvista
import skfem

import epifem as ef
from epifem.domain.simplices import boundary_facets, facets, measures, row_keys
from epifem.scenario import read_scenario


def by_region(domain, values):
    return np.bincount(domain.node_regions + 1, domain.evaluate(values) * domain.weights)


def halves(domain):
    sides = {"west": lambda p: p[0] < 0.45, "east": lambda p: p[0] >= 0.45}
    return ef.Domain(domain.mesh.with_subdomains(sides))


@pytest.fixture(params=["line", "plane", "solid", "surface"])
def domain(request, unstructured):
    if request.param == "surface":
        return ef.Domain(pyvista.Icosphere(nsub=2))
    dim = ["line", "plane", "solid"].index(request.param) + 1
    return halves(unstructured(dim, [20, 8, 4][dim - 1]))


@pytest.mark.parametrize("share", [0.05, 0.4, 1])
def test_meshes_conform_and_counts_are_kept(domain, share):
    random = np.random.default_rng(1)
    people = random.lognormal(3, 2, len(domain.points)) * (random.random(len(domain.points)) < 0.7)
    fine = coarse = domain.with_fields(people=people, slope="x - 0.5", level=7)
    for _ in range(2):
        fine = fine.refined(np.arange(len(fine.points)) % round(1 / share) == 0)
    old = len(coarse.points)

    def skin(each):
        # A hanging node would leave a facet with one cell only, inside the domain.
        return measures(each.points, boundary_facets(each.cells)).sum()

    assert len(fine.points) > old
    assert skin(fine) == pytest.approx(skin(coarse), rel=1e-12)
    assert np.unique(row_keys(facets(fine.cells)), return_counts=True)[1].max() == 2
    assert fine.measure == pytest.approx(coarse.measure, rel=1e-12)
    assert np.array_equal(fine.points[:old], coarse.points)
    assert np.array_equal(fine.node_regions[:old], coarse.node_regions)
    assert fine.regions == coarse.regions
    assert by_region(fine, "people") == pytest.approx(by_region(coarse, "people"), rel=1e-11)
    assert fine.fields["people"].min() >= 0
    assert fine.fields["slope"] == pytest.approx(fine.evaluate("x - 0.5"), abs=1e-14)
    assert (fine.fields["level"] == 7).all()
    carried = pickle.loads(pickle.dumps(fine)).evaluate(people)
    assert fine.integrate(carried) == pytest.approx(coarse.integrate(people), rel=1e-12)
    assert fine.evaluate(coarse.points[:, 0]) == pytest.approx(fine.points[:, 0])


def test_everywhere_halves_every_edge(domain):
    fine = domain.refined()
    assert len(fine.points) == len(domain.points) + domain.quality().edges
    assert len(fine.cells) == len(domain.cells) * 2 ** (domain.cells.shape[1] - 1)


@pytest.mark.parametrize("start", [ef.Domain.rectangle(1, 1, 0.2), ef.Domain.box(1, 1, 1, 0.34)], ids=str)
def test_refining_a_corner_again_and_again_keeps_angles_and_stays_local(start):
    fine = start
    for level in range(6):
        fine = fine.refined(f"x + y + z < {0.3 / 2**level}")
    assert fine.weights.min() < start.weights.min() / 32**start.dim
    assert len(fine.points) < len(start.refined().refined().points)
    assert fine.quality().smallest_angle >= start.quality().smallest_angle / 2 - 1e-9


def test_a_country_keeps_its_people_areas_and_projection():
    coarse = ef.Domain.example("italy")
    for fine in (coarse.refined(), coarse.refined("population > 200").refined({"Lodi": 1})):
        assert by_region(fine, "population") == pytest.approx(by_region(coarse, "population"), rel=1e-11)
        # A node lies wholly in one region, so areas are kept to a node's weight.
        assert by_region(fine, 1) == pytest.approx(by_region(coarse, 1), abs=coarse.refined().weights.max())
        assert (fine.crs, fine.notes) == (coarse.crs, ())


def test_values_by_region_stay_so_and_only_densities_are_scaled(unstructured):
    given = {"rate": {"west": 0.3, "east": 0.1}, "zone": {"west": 1, "east": 2}}
    coarse = halves(unstructured(2, 8)).with_fields(people={"west": 500, "east": 20}, **given)
    fine = coarse.refined()
    for name, value in given.items():
        assert np.array_equal(fine.fields[name], fine.evaluate(value))
    assert by_region(fine, "people") == pytest.approx(by_region(coarse, "people"), rel=1e-11)
    assert "scaled 'people' by" in fine.notes[-1]


def test_nothing_to_refine():
    mixed, square = ef.Domain.well_mixed(), ef.Domain(skfem.MeshTri())
    assert mixed.refined() is mixed
    with pytest.warns(ef.EpifemWarning, match="true at no node"):
        assert square.refined("x > 2") is square
    with pytest.raises(ef.EpifemError, match="one value per row"):
        square.refined([True, False])


@pytest.mark.parametrize(
    ("refined", "nodes"), [("2", 17), ("true", 9), ("'near'", 6), ("['near', true]", 11), ("-1", None)]
)
def test_in_a_scenario(tmp_path, refined, nodes):
    path = tmp_path / "line.toml"
    path.write_text(
        f"format = 1\n[domain]\nshape = 'interval'\na = 0\nb = 4\nsize = 1\nfields.near = 'x < 1'\n"
        f"refined = {refined}\n[model]\npublished = 'sir'\n[initial]\nS = 1\n"
    )
    if nodes is None:
        with pytest.raises(ef.EpifemError, match="how often"):
            read_scenario(path)
    else:
        assert len(read_scenario(path).domain.points) == nodes
