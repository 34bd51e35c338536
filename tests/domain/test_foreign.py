"""Meshes in degrees, and those of UGRID, Triangle and FreeFem."""

import gzip

import meshio
import numpy as np
import pyproj
import pytest
import xarray as xr

import epifem as ef

pytestmark = pytest.mark.filterwarnings("ignore::epifem.EpifemWarning")
CORNERS = np.array([[0.0, 0], [1, 0], [1, 1], [0, 1]])
HALVES = [("triangle", [[0, 1, 2], [0, 2, 3]])]


def km2(lon, lat):
    return abs(pyproj.Geod(ellps="WGS84").polygon_area_perimeter(lon, lat)[0]) / 1e6


@pytest.mark.parametrize("west", [10, 179.5])
def test_a_mesh_in_degrees(west, tmp_path):
    lon, lat = (CORNERS + np.array([west, 5])).T
    mesh = meshio.Mesh(np.column_stack([lon, lat, [-3, -20, -9, 0]]), HALVES)
    assert "degrees" in ef.Domain.read(mesh).notes[0]
    assert "degrees" not in str(ef.Domain.read(mesh, crs="planar").notes)
    saved = ef.Domain.read(mesh).save(tmp_path / "d.nc")
    for source in (mesh, saved):
        domain = ef.Domain.read(source, crs=4326)
        assert domain.measure == pytest.approx(km2(lon, lat), rel=1e-3)
        assert domain.evaluate("lon % 360") == pytest.approx(lon)
        assert domain.fields["elevation"].tolist() == [-3, -20, -9, 0]
    assert not ef.Domain.read(meshio.Mesh(CORNERS, HALVES)).notes


def test_a_mesh_in_a_projection():
    mesh = meshio.Mesh(CORNERS * 1000 + [500_000, 4_000_000], HALVES)
    assert ef.Domain.read(mesh, crs="EPSG:32630").measure == pytest.approx(1 / 0.9996**2, rel=1e-4)
    with pytest.raises(ef.EpifemError, match="cannot have"):
        ef.Domain.read(mesh, crs="EPSG:4326")


@pytest.mark.parametrize("form", ["NETCDF4", "NETCDF3_CLASSIC"])
@pytest.mark.parametrize("first", [0, 1])
def test_ugrid_with_mixed_faces(tmp_path, form, first):
    faces = np.where((found := np.array([[0, 1, 2, 3], [1, 4, 2, -1]])) < 0, -999, found + first)
    lon, lat = [10.0, 11, 11, 10, 12], [5.0, 5, 6, 6, 5]
    topology = {"cf_role": "mesh_topology", "topology_dimension": 2, "node_coordinates": "b a"}
    topology |= {"face_node_connectivity": "faces", "face_dimension": "face"}
    xr.Dataset(
        {
            "net": ((), 0, topology),
            "a": ("node", lon, {"units": "degrees_east"}),
            "b": ("node", lat, {"standard_name": "latitude"}),
            "net_depth": ("node", np.arange(5.0)),
            "faces": (("corner", "face"), faces.T, {"start_index": first, "_FillValue": -999}),
        }
    ).to_netcdf(tmp_path / "n.nc", format=form)
    domain = ef.Domain.read(tmp_path / "n.nc")
    assert domain.measure == pytest.approx(km2([10, 11, 12, 11, 10], [5, 5, 5, 6, 6]), rel=1e-3)
    assert domain.fields["depth"].tolist() == [0, 1, 2, 3, 4]


def test_a_grid_is_no_mesh(tmp_path):
    xr.Dataset({"v": ("x", [1.0])}).to_netcdf(tmp_path / "g.nc")
    with pytest.raises(ef.EpifemError, match="as a Raster"):
        ef.Domain.read(tmp_path / "g.nc")


FILES = {
    "s.node": "# a square\n4 2 1 1\n0 0 0 7 1\n1 2 0 7 1\n2 2 1 7 1\n\n3 0 1 7 1  # last\n",
    "s.ele": "2 3 1\n0 0 1 2 4\n1 0 2 3 5\n",
    "s.msh": "4 2 1\r\n0 0 1\r\n2 0 1\r\n2 1 1\r\n0 1 1\r\n1 2 3 4\r\n1 3 4 5\r\n1 2 1\r\n",
    "s.mesh": "MeshVersionFormatted 0\n\nDimension\n2\n\n"
    'Identifier\n"G=s;1, Date: none"\n\nGeometry\n"s.gmsh"\n\n'
    "Vertices\n4\n0 0 1\n2 0 1\n2 1 1\n0 1 1\nTriangles 2\n1 2 3 4\n1 3 4 "
    "5\nSubDomainFromMesh\n1\n3 1 1 0\nEnd\n",
}


@pytest.mark.parametrize("name", FILES)
def test_triangle_and_freefem(tmp_path, name):
    for each, text in FILES.items():
        (tmp_path / each).write_bytes(text.encode())
    domain = ef.Domain.read(tmp_path / name)
    assert (domain.measure, domain.regions) == (pytest.approx(2), ("4", "5"))
    (tmp_path / name).write_bytes(FILES[name][: len(FILES[name]) * 2 // 3].encode())
    with pytest.raises(ef.EpifemError, match="cut short"):
        ef.Domain.read(tmp_path / name)


def test_a_packed_mesh_and_a_lone_node_file(tmp_path):
    (tmp_path / "s.msh.gz").write_bytes(gzip.compress(FILES["s.msh"].encode()))
    assert ef.Domain.read(tmp_path / "s.msh.gz").measure == pytest.approx(2)
    (tmp_path / "s.node").write_text(FILES["s.node"])
    with pytest.raises(ef.EpifemError, match=r"s.ele is not beside"):
        ef.Domain.read(tmp_path / "s.node")
