import meshio
import numpy as np
import pytest
import pyvista
import skfem

from epifem import Domain, EpifemError, EpifemWarning
from epifem.domain.simplices import boundary_facets, measures

SQUARE = [[0, 0], [1, 0], [1, 1], [0, 1.0]]


def read(points, *blocks, **data):
    return Domain.read(meshio.Mesh(np.array(points, float), list(blocks), **data))


def outline(domain):
    """Faces that do not match would count as boundary."""
    return measures(domain.points, boundary_facets(domain.cells)).sum()


def region_measures(domain):
    return np.bincount(domain.node_regions + 1, domain.weights)[1:]


def test_unused_node_is_dropped_with_its_data():
    points = [[np.nan, 9], *SQUARE]
    domain = read(points, ("triangle", [[1, 2, 3], [1, 3, 4]]), point_data={"u": [9, 0, 1, 2, 3]})
    assert (domain.points.tolist(), domain.fields["u"].tolist()) == (SQUARE, [0, 1, 2, 3])
    assert domain.notes == ("Dropped 1 node that no cell uses.",)
    assert Domain(skfem.MeshTri(np.array(points).T, np.array([[1, 2, 3]]).T)).weights.min() > 0


def test_triangles_quads_and_polygons_keep_the_whole_area():
    points = [*SQUARE, [2, 0.5], [0, 3], [0.5, 1.5], [1, 3]]
    domain = read(points, ("triangle", [[1, 4, 2]]), ("quad", [[0, 1, 2, 3]]), ("polygon", [[3, 2, 7, 6, 5]]))
    assert domain.measure == pytest.approx(0.5 + 1 + 1.25)


@pytest.mark.parametrize("start", range(4))
def test_concave_quad_is_cut_inside_and_a_crossed_one_refused(start):
    order = np.roll([[0, 1, 2, 3]], start)
    assert read([[0, 0], [4, 0], [1, 1], [0, 4]], ("quad", order)).measure == pytest.approx(4)
    with pytest.raises(EpifemError, match="crosses itself"):
        read([[0, 0], [1, 0], [0, 1], [1.2, 1]], ("quad", order))


@pytest.mark.parametrize("seed", range(8))
def test_mixed_solids_conform_under_any_numbering(seed):
    random = np.random.default_rng(seed)
    grid = pyvista.ImageData(dimensions=(4, 4, 4)).cast_to_structured_grid().cast_to_unstructured_grid()
    points, bricks = np.array(grid.points, float), grid.cells_dict[12]
    points += random.uniform(-0.25, 0.25, points.shape) * ((points > 0) & (points < 3))
    # One column is wedges, and one brick is six pyramids round its centre.
    wedges = bricks[::9][:, [[0, 1, 2, 4, 5, 6], [0, 2, 3, 4, 6, 7]]].reshape(-1, 6)
    faces = bricks[2][[[0, 1, 2, 3], [4, 5, 6, 7], [0, 1, 5, 4], [1, 2, 6, 5], [2, 3, 7, 6], [3, 0, 4, 7]]]
    pyramids = np.column_stack([faces, np.full(6, len(points))])
    points = np.vstack([points, points[bricks[2]].mean(axis=0)])
    blocks = {"hexahedron": np.delete(bricks, [0, 9, 18, 2], axis=0), "wedge": wedges, "pyramid": pyramids}
    order = random.permutation(len(points))
    renumbered = [(kind, order.argsort()[cells]) for kind, cells in blocks.items()]
    domain = read(points[order], *renumbered, point_data={"east": points[order, 0]})
    assert (domain.measure, outline(domain)) == pytest.approx((27, 54))
    np.testing.assert_allclose(domain.fields["east"], domain.points[:, 0])


def test_warped_brick_is_cut_from_its_centre_and_a_twisted_one_refused():
    cube = np.array([[*corner, z] for z in (0, 1) for corner in SQUARE])
    with pytest.raises(EpifemError, match="folds"):
        read(cube, ("hexahedron", [[0, 1, 2, 3, 4, 5, 7, 6]]))
    cube = np.array(
        [[0, 11, 12, 3, -3, 12, 7, 0], [3, -2, 10, 13, -1, 1, 13, 10], [-2, -1, -1, -1, 8, 10, 7, 8]]
    ).T
    domain = read(cube, ("hexahedron", [range(8)]), point_data={"east": cube[:, 0]})
    skin = pyvista.PolyData.from_regular_faces(domain.points, boundary_facets(domain.cells))
    assert len(domain.points) == 9
    assert domain.measure == pytest.approx(skin.compute_normals().volume)
    np.testing.assert_allclose(domain.fields["east"], domain.points[:, 0])


def test_collapsed_cells():
    assert read(SQUARE, ("quad", [[0, 1, 2, 2], [0, 0, 2, 3]])).measure == pytest.approx(1)
    cube = [[*corner, z] for z in (0, 1) for corner in SQUARE]
    assert read(cube, ("hexahedron", [[0, 1, 2, 2, 4, 5, 6, 6]])).measure == pytest.approx(0.5)


def test_flat_and_repeated_cells_leave_no_crack():
    cells = [[0, 2, 3], [0, 1, 4], [1, 2, 4], [0, 4, 2], [1, 1, 2], [4, 1, 0]]
    domain = read([*SQUARE, [0.3, 0.3]], ("triangle", cells))
    assert (domain.measure, outline(domain), len(domain.cells)) == pytest.approx((1, 4, 4))


@pytest.mark.parametrize("scale", [1e-9, 1, 1e6])
def test_triangle_soup_is_welded_at_any_scale(scale):
    disk = Domain.disk(scale, 0.3 * scale)
    soup = disk.points[disk.cells].reshape(-1, 2)
    soup += np.random.default_rng(0).normal(0, 1e-8 * scale, soup.shape)
    domain = read(soup, ("triangle", np.arange(len(soup)).reshape(-1, 3)))
    assert (len(domain.points), domain.quality().pieces) == (len(disk.points), 1)


def test_fine_cells_of_a_graded_mesh_are_not_welded():
    axis = np.concatenate([[0], np.geomspace(1e-8, 1, 12)])
    assert len(Domain.read(skfem.MeshTri.init_tensor(axis, axis)).points) == 169


def test_folded_mesh_gets_a_warning():
    with pytest.warns(EpifemWarning, match="overlap"):
        read(SQUARE, ("triangle", [[0, 1, 2], [0, 1, 3]]))


@pytest.mark.parametrize(
    "mesh",
    [
        skfem.MeshLine().refined(2),
        skfem.MeshQuad().refined(2),
        skfem.MeshHex().refined(1),
        skfem.MeshTri().refined(1) * skfem.MeshLine(),
        *(
            kind.from_mesh(base().refined(1))
            for kind, base in [
                (skfem.MeshTri2, skfem.MeshTri),
                (skfem.MeshQuad2, skfem.MeshQuad),
                (skfem.MeshTet2, skfem.MeshTet),
                (skfem.MeshHex2, skfem.MeshHex),
            ]
        ),
        pyvista.Plane(),
        pyvista.Plane().triangulate().strip(),
        pyvista.Line(resolution=5),
        pyvista.ImageData(dimensions=(3, 3, 1), spacing=(0.5,) * 3),
        pyvista.ImageData(dimensions=(3, 3, 3), spacing=(0.5,) * 3),
        pyvista.MultiBlock([pyvista.Plane(center=(x, 0, 0), i_size=0.5) for x in (0, 0.5)]),
    ],
    ids=lambda mesh: type(mesh).__name__,
)
def test_objects_of_unit_measure(mesh):
    domain = Domain.read(mesh)
    assert (domain.measure, outline(domain), domain.quality().pieces) == pytest.approx((1, 2 * domain.dim, 1))


def test_point_data_get_names_that_expressions_can_use():
    data = {
        "Temperature [K]": np.full(4, 300),
        "x": np.ones(4),
        "wind": np.tile([3, 4], (4, 1)),
        "id": list("abcd"),
    }
    domain = read(SQUARE, ("quad", [[0, 1, 2, 3]]), point_data=data)
    assert domain.integrate("Temperature_K + x_ + wind_0 * wind_1") == pytest.approx(313)


@pytest.mark.parametrize("dim", [2, 3])
def test_regions_keep_their_measure_within_one_node(jittered, dim):
    mesh = jittered(dim, 8)
    bands = np.digitize(mesh.p[0, mesh.t].mean(axis=0), [0.25, 0.375, 0.75])
    names = ["a:b", "Côte-d'Or", "c"]
    domain = Domain(mesh.with_subdomains({name: np.flatnonzero(bands == i) for i, name in enumerate(names)}))
    exact = np.bincount(bands, measures(mesh.p.T, mesh.t.T))[:3]
    assert domain.regions == tuple(names)
    assert np.abs(region_measures(domain) - exact).max() < domain.weights.max()


def test_every_region_keeps_a_node():
    mesh = skfem.MeshTri().refined(2)
    domain = Domain(mesh.with_subdomains({f"cell {i}": np.array([i]) for i in range(24)}))
    assert (region_measures(domain) > 0).sum() == 24
    with pytest.raises(EpifemError, match="32 regions and only 25 nodes"):
        Domain(mesh.with_subdomains({f"cell {i}": np.array([i]) for i in range(32)}))


def test_smaller_of_two_overlapping_groups_wins():
    mesh = (
        skfem.MeshTri().refined(3).with_subdomains({"west": lambda x: x[0] < 0.25, "all": lambda x: x[0] < 2})
    )
    with pytest.warns(EpifemWarning, match="'all' overlaps"):
        domain = Domain(mesh)
    np.testing.assert_allclose(region_measures(domain), [0.25, 0.75], atol=domain.weights.max())


@pytest.mark.parametrize(
    ("points", "block", "message"),
    [
        (SQUARE, ("vertex", [[0]]), "no line, surface or volume"),
        (SQUARE, ("triangle", [[0, 1, 7]]), "not among"),
        (SQUARE, ("triangle", [[0, 1, 1]]), "zero measure"),
        ([[0, 0], [1, 0], [np.inf, 1]], ("triangle", [[0, 1, 2]]), "finite"),
    ],
)
def test_refusals(points, block, message):
    with pytest.raises(EpifemError, match=message):
        read(points, block)
