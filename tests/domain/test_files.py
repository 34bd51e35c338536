import json
import warnings

import meshio
import netCDF4
import numpy as np
import pytest
import pyvista
import xarray as xr

from epifem import Domain, EpifemError, EpifemWarning
from epifem.domain.io import ugrid

SUFFIXES = [".nc", ".vtu", ".vtk", ".msh", ".xdmf"]
# Three unit squares. Two are in groups of one name, one is in no group, and an edge is tagged. The node
# tags are sparse, and the view lists them in another order.
MSH = """$MeshFormat
4.1 0 8
$EndMeshFormat
$PhysicalNames
3
1 1 "edge"
2 1 "Côte d'Or: est"
2 5 "Côte d'Or: est"
$EndPhysicalNames
$Entities
0 1 3 0
1 0 0 0 1 0 0 1 1 0
1 0 0 0 1 1 0 1 1 0
2 1 0 0 2 1 0 0 0
3 2 0 0 3 1 0 1 5 0
$EndEntities
$Nodes
1 8 1 18
2 1 0 8
1 2 3 4 15 16 17 18
0 0 0 1 0 0 2 0 0 3 0 0
0 1 0 1 1 0 2 1 0 3 1 0
$EndNodes
$Elements
4 5 1 5
1 1 1 1
1 1 2
2 1 3 1
2 1 2 16 15
2 2 2 2
3 2 3 17
4 2 17 16
2 3 3 1
5 3 4 18 17
$EndElements
$NodeData
1
"east"
0
3
0
1
8
18 3
17 2
16 1
15 0
1 0
2 1
3 2
4 3
$EndNodeData
"""


@pytest.mark.parametrize("suffix", [*SUFFIXES, ".VTU"])
def test_saved_domain_comes_back_exactly(tmp_path, country, assert_same, suffix):
    for domain in (
        country,
        country.extrude(2, 1),
        Domain.interval(0, 1, 0.3),
        Domain.read(pyvista.Icosphere(nsub=1)),
    ):
        path = domain.save(tmp_path / "dossier é" / f"a.b{suffix}")
        assert_same(Domain.read(path), domain)
        assert list(path.parent.iterdir()) == [path]


def test_saved_files_open_in_other_programs(tmp_path, country, assert_same):
    assert_same(Domain.read(pyvista.read(country.save(tmp_path / "a.vtu"))), country)
    assert country.regions[0] in meshio.read(country.save(tmp_path / "a.msh"), "gmsh").field_data
    with xr.open_dataset(country.save(tmp_path / "a.nc")) as dataset:
        assert dataset[dataset.mesh.face_node_connectivity].shape == country.cells.shape
        np.testing.assert_array_equal(dataset.mesh_node_x, country.points[:, 0])


def test_dataset_round_trip(tmp_path, country, assert_same):
    for domain in (country, Domain.well_mixed()):
        dataset = xr.load_dataset(domain.save(tmp_path / "saved.nc"))
        dataset.assign(population=("node", domain.weights)).to_netcdf(tmp_path / "a.nc")
        assert_same(Domain.read(tmp_path / "a.nc"), domain)


def test_domain_changed_by_another_program_is_still_a_mesh(tmp_path, country):
    grid = pyvista.read(country.save(tmp_path / "a.vtu"))
    grid.points[:, 2] = grid.points[:, 0]
    with pytest.warns(EpifemWarning, match="lost its CRS"):
        assert Domain.read(grid).measure == pytest.approx(np.sqrt(2) * country.measure)


def test_newer_format_is_refused(tmp_path, country):
    with netCDF4.Dataset(country.save(tmp_path / "a.nc"), "a") as file:
        file["mesh"].setncattr(ugrid.DESCRIPTION, json.dumps({"version": 2}))
    with pytest.raises(EpifemError, match=r"format 2.*Upgrade"):
        Domain.read(tmp_path / "a.nc")


def test_failed_save_leaves_the_old_file(tmp_path, country, monkeypatch, assert_same):
    def full_disk(domain):
        raise OSError(28, "No space left on device")

    path = country.save(tmp_path / "a.nc")
    monkeypatch.setattr(ugrid, "variables", full_disk)
    with pytest.raises(EpifemError, match="No space"):
        Domain.well_mixed().save(path)
    assert_same(Domain.read(path), country)
    assert list(tmp_path.iterdir()) == [path]


def test_formats_that_would_lose_something_are_refused(tmp_path, country):
    with pytest.raises(EpifemError, match=r"\.stl file cannot keep"):
        country.save(tmp_path / "a.stl")
    with pytest.raises(EpifemError, match="well-mixed"):
        Domain.well_mixed().save(tmp_path / "a.vtu")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.filterwarnings("ignore:.*not UTF-8")
def test_msh_with_untagged_entities_repeated_names_and_a_view(tmp_path, encoding):
    (tmp_path / "a.msh").write_text(MSH, encoding, newline="\r\n")
    domain = Domain.read(tmp_path / "a.msh")
    assert domain.measure == pytest.approx(3)
    assert domain.regions == ("Côte d'Or: est", "Côte d'Or: est (2)")
    assert domain.node_regions[[0, 4, 3, 7]].tolist() == [0, 0, 1, 1]
    np.testing.assert_array_equal(domain.fields["east"], domain.points[:, 0])


@pytest.mark.parametrize(
    ("version", "binary", "save_all"),
    [(2.2, 0, 0), (2.2, 1, 0), (4.0, 0, 1), (4.1, 0, 1), (4.1, 1, 1), (4.1, 1, 0)],
)
@pytest.mark.filterwarnings("ignore:.*overlaps")
def test_files_written_by_gmsh(tmp_path, version, binary, save_all):
    import gmsh

    gmsh.initialize(interruptible=False)
    try:
        options = {"MshFileVersion": version, "Binary": binary, "SaveAll": save_all, "MeshSizeMax": 0.2}
        gmsh.option.setNumber("General.Terminal", 0)
        for name, value in options.items():
            gmsh.option.setNumber(f"Mesh.{name}", value)
        gmsh.model.occ.addRectangle(0, 0, 0, 1, 1)
        gmsh.model.occ.addRectangle(1, 0, 0, 2, 1)
        gmsh.model.occ.synchronize()
        gmsh.model.addPhysicalGroup(1, [1], name="edge")
        gmsh.model.addPhysicalGroup(2, [1, 2], name="all")
        gmsh.model.addPhysicalGroup(2, [1], name="île: ouest")
        gmsh.model.mesh.generate(2)
        gmsh.model.mesh.setOrder(2)
        gmsh.write(str(tmp_path / "a.msh"))
    finally:
        gmsh.finalize()
    domain = Domain.read(tmp_path / "a.msh")
    assert (domain.measure, domain.regions) == (pytest.approx(3), ("all", "île: ouest"))
    assert domain.integrate({"île: ouest": 1, "*": 0}) == pytest.approx(1, abs=domain.weights.max())


def test_obj_with_textures_colours_and_relative_indices(tmp_path):
    vertices = "".join(f"v {x} {y} 0 1 1 1\n" for x, y in [(0, 0), (2, 0), (2, 1), (0, 1)])
    (tmp_path / "a.obj").write_text(vertices + "vt 0 0\nf 1/1 2/1 3/1\nf -4/1 -2/1 -1/1 # last")
    assert Domain.read(tmp_path / "a.obj").measure == pytest.approx(2)


@pytest.mark.parametrize("suffix", [".vtp", ".vtk", ".ply", ".stl"])
@pytest.mark.parametrize("binary", [False, True])
def test_surfaces_written_by_vtk(tmp_path, suffix, binary):
    pyvista.Box(level=1).triangulate().save(tmp_path / f"a{suffix}", binary=binary)
    assert Domain.read(tmp_path / f"a{suffix}").measure == pytest.approx(24)


@pytest.mark.parametrize(
    ("name", "kind", "options"),
    [
        ("a.msh", "gmsh", {}),
        ("a.msh", "gmsh22", {"binary": False}),
        ("a.msh", "ansys", {"binary": False}),
        ("a.ply", "ply", {}),
        ("a.ply", "ply", {"binary": False}),
        ("a.stl", "stl", {"binary": True}),
        ("a.vtk", "vtk", {"binary": False}),
        ("a.vtk", "vtk42", {}),
        *(
            (f"a.{suffix}", None, {})
            for suffix in ["stl", "vtu", "off", "mesh", "meshb", "xdmf", "dat", "mdpa", "vol", "avs"]
        ),
    ],
)
def test_truncated_file_is_refused_or_whole(tmp_path, name, kind, options):
    plain, path = Domain.rectangle(2, 1, 0.25), tmp_path / name
    mesh = meshio.Mesh(np.pad(plain.points, ((0, 0), (0, 1))), [("triangle", plain.cells.copy())])
    meshio.write(path, mesh, kind, **options)
    assert Domain.read(path).measure == pytest.approx(2)
    content = path.read_bytes()
    for length in [*range(0, len(content), len(content) // 12), 10, 30, len(content) - 2, len(content) - 30]:
        path.write_bytes(content[:length])
        try:
            with warnings.catch_warnings(action="ignore"):
                assert Domain.read(path).measure == pytest.approx(2), length
        except EpifemError as error:
            assert name in str(error)


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_truncated_saved_domain_is_refused(tmp_path, country, suffix):
    content = country.save(tmp_path / f"a{suffix}").read_bytes()
    for share in (0.1, 0.5, 0.9):
        (tmp_path / f"a{suffix}").write_bytes(content[: int(share * len(content))])
        with pytest.raises(EpifemError, match="cut short"):
            Domain.read(tmp_path / f"a{suffix}")


@pytest.mark.parametrize(
    ("name", "message"),
    [("a.geojson", "from_boundary"), ("a.step", "from_solid"), ("a.txt", "no mesh format")],
)
def test_other_kinds_of_file_get_directions(tmp_path, name, message):
    (tmp_path / name).write_text("{}")
    with pytest.raises(EpifemError, match=message):
        Domain.read(tmp_path / name)


def test_real_meshes_have_their_known_measure(data):
    facts = json.loads((data / "facts.json").read_text("utf-8"))
    paths = sorted((data / "meshes").iterdir())
    assert paths
    for path in paths:
        fact, domain = facts[f"meshes/{path.name}"], Domain.read(path)
        key = "volume" if "volume" in fact else "area"
        assert domain.measure == pytest.approx(fact.get(f"{key}_straight_sided", fact[key]), rel=1e-7), path
        assert (domain.dim, domain.quality().pieces) == (fact["geometric_dim"], 1), path
        groups = [
            name for name, group in fact["physical_groups"].items() if group["dim"] == fact["topological_dim"]
        ]
        assert set(groups) <= set(domain.regions), path
