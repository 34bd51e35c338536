"""Reading GIS files and placing them on the plane. Nothing here needs gmsh."""

import json
import shutil
import zipfile
from pathlib import Path

import geopandas as gpd
import numpy as np
import pyproj
import pytest
import shapely

from epifem import EpifemError, EpifemWarning
from epifem.meshing.territory import territory
from epifem.readers.features import read_attributes, read_features
from epifem.readers.projection import distortion, project, unproject

ISLAND = Path(__file__).parents[2] / "examples/data/districts.geojson"
NAMES = ["Rivière", "North Cape", "Port Royal", "Saint-Éloi"]


@pytest.fixture(scope="module")
def frame():
    return gpd.read_file(ISLAND)


def land_of(source, crs=None, **where):
    return territory(read_features(source, where, None), crs)


def zone(width, south, north):
    """The exact area, in km2, of `width` degrees of the ellipsoid between two parallels."""
    earth = pyproj.Geod(ellps="WGS84")
    e, sines = np.sqrt(earth.es), np.sin(np.radians([south, north]))
    integral = sines / (1 - (e * sines) ** 2) + np.arctanh(e * sines) / e
    return np.radians(width) * earth.b**2 / 2e6 * (integral[1] - integral[0])


def assert_island(source, frame, crs=None):
    features = read_features(source, None, "name")
    assert features.texts("name") == NAMES
    area = abs(pyproj.Geod(ellps="WGS84").geometry_area_perimeter(frame.union_all())[0]) / 1e6
    assert territory(features, crs).shape.area == pytest.approx(area, rel=1e-4)


@pytest.mark.parametrize(
    ("name", "crs"),
    [
        ("a.geojson", 4326),
        ("a.geojson", 3857),
        ("a.shp", 32627),
        ("a.gpkg", "+proj=utm +zone=27 +datum=WGS84 +units=us-ft"),
        ("a.kml", 4326),
    ],
)
def test_every_format_and_unit_gives_the_same_island(frame, tmp_path, name, crs):
    raised = frame.set_geometry(frame.force_3d(12.0)).to_crs(crs)
    raised.to_file(tmp_path / name, driver="KML" if name.endswith("kml") else None)
    assert_island(tmp_path / name, frame)


def test_objects_are_read_like_files(frame):
    for source in (frame, frame.set_index("name"), frame.set_index("name").geometry, frame.__geo_interface__):
        assert_island(source, frame)


def test_a_shapely_geometry_is_planar_unless_it_is_given_a_crs():
    box = shapely.box(0, 0, 1, 2)
    assert (land_of(box).crs_wkt, land_of(box).shape.area) == (None, 2)
    assert land_of(box, 4326).shape.area == pytest.approx(zone(1, 0, 2), rel=1e-6)
    assert land_of(ISLAND, "planar").crs_wkt is None


def test_topojson_layers_are_chosen_by_attribute_or_by_name(tmp_path):
    square = {"type": "Polygon", "arcs": [[0]]}
    objects = {
        "land": {"type": "GeometryCollection", "geometries": [square]},
        "states": {"type": "GeometryCollection", "geometries": [{**square, "properties": {"name": "A"}}]},
    }
    arcs = [[[0, 0], [0, 1], [1, 1], [1, 0], [0, 0]]]
    path = tmp_path / "a.json"
    path.write_text(json.dumps({"type": "Topology", "objects": objects, "arcs": arcs}))
    with pytest.raises(EpifemError, match=r'several layers.*where=\{"layer"'):
        land_of(path)
    for land in (land_of(path, name="A"), land_of(path, layer="land")):
        assert land.shape.area == pytest.approx(zone(1, 0, 1), rel=1e-6)
        assert "taken as degrees" in land.notes[0]


def test_all_folders_of_a_kml_file_are_read(frame, tmp_path):
    def folder(name, polygon):
        text = " ".join(f"{x},{y}" for x, y in polygon.exterior.coords)
        ring = (
            f"<outerBoundaryIs><LinearRing><coordinates>{text}</coordinates></LinearRing></outerBoundaryIs>"
        )
        return f"<Folder><Placemark><name>{name}</name><Polygon>{ring}</Polygon></Placemark></Folder>"

    body = "".join(map(folder, NAMES, frame.geometry))
    text = f'<kml xmlns="http://www.opengis.net/kml/2.2"><Document>{body}</Document></kml>'
    (tmp_path / "a.kml").write_text(f'<?xml version="1.0" encoding="ISO-8859-1"?>{text}', "latin-1")
    assert_island(tmp_path / "a.kml", frame)


def test_a_shapefile_zipped_on_a_mac(frame, tmp_path):
    frame.to_file(tmp_path / "a.shp", encoding="cp1252")
    files = list(tmp_path.iterdir())
    with zipfile.ZipFile(tmp_path / "my maps.zip", "w") as archive:
        for file in files:
            archive.writestr(f"__MACOSX/île/._{file.name}", b"\0\5\x16\7")
            archive.write(file, f"île/{file.name}")
    assert_island(tmp_path / "my maps.zip", frame)


@pytest.mark.parametrize("stated", [None, "UTF-8", "1252"])
@pytest.mark.parametrize("encoding", ["utf-8", "ISO-8859-1"])
@pytest.mark.filterwarnings("ignore::epifem.EpifemWarning")
def test_names_survive_a_missing_or_wrong_code_page(frame, tmp_path, encoding, stated):
    frame.to_file(tmp_path / "a.shp", encoding=encoding)
    (tmp_path / "a.cpg").unlink()
    if stated:
        (tmp_path / "a.cpg").write_text(stated)
    assert_island(tmp_path / "a.shp", frame)


@pytest.mark.parametrize(("stated", "zipped"), [("1251", False), ("1251", True), ("ANSI 1251", False)])
def test_a_stated_code_page_is_used_and_a_guessed_one_is_noted(frame, tmp_path, stated, zipped):
    folder = tmp_path / "in"
    folder.mkdir()
    frame[:1].assign(name="Київ").to_file(folder / "a.shp", encoding="cp1251")
    (folder / "a.cpg").write_text(stated)
    source = shutil.make_archive(tmp_path / "a", "zip", folder) if zipped else folder / "a.shp"
    assert read_features(source, None, None).texts("name") == ["Київ"]
    (folder / "a.cpg").unlink()
    with pytest.warns(EpifemWarning, match="code page"):
        read_features(folder / "a.shp", None, None)
    assert list(read_attributes(folder / "a.shp", None, "cp1251")[0]["name"]) == ["Київ"]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.filterwarnings("ignore::epifem.EpifemWarning")
def test_geojson_as_windows_saves_it(frame, tmp_path, encoding):
    (tmp_path / "a.geojson").write_text(ISLAND.read_text("utf-8"), encoding, newline="\r\n")
    assert_island(tmp_path / "a.geojson", frame)


def test_metres_without_a_crs_are_refused_until_it_is_given(frame, tmp_path):
    bare = frame.to_crs(32627).set_crs(None, allow_override=True)
    with pytest.warns(UserWarning, match="crs"):
        for name in ("a.shp", "a.gpkg", "a.geojson"):
            bare.to_file(tmp_path / name)
    for source in (bare, tmp_path / "a.shp", tmp_path / "a.gpkg", tmp_path / "a.geojson"):
        with pytest.raises(EpifemError, match="Give it as `crs`"):
            land_of(source)
        assert_island(source, frame, "EPSG:32627")


def test_where_takes_values_as_people_type_them():
    assert read_features(ISLAND, {"Name": "riviere"}, None).texts("code") == ["01"]
    assert read_features(ISLAND, {"code": [2, 4]}, None).texts("name") == NAMES[1::2]
    with pytest.raises(EpifemError, match="Did you mean 'Port Royal'"):
        land_of(ISLAND, name="Port Royale")
    with pytest.raises(EpifemError, match="Did you mean 'name'"):
        land_of(ISLAND, nmae="Port Royal")
    with pytest.raises(EpifemError, match="no feature"):
        read_features(ISLAND, {"name": "Port Royal", "code": 1}, None)


@pytest.mark.parametrize("name", ["a.geojson", "a.gpkg", "a.kml", "a.shp", "a.zip"])
def test_a_file_that_is_cut_short_is_refused(frame, tmp_path, name):
    path = tmp_path / name
    frame.to_file(
        path.with_suffix(".shp") if name == "a.zip" else path, driver="KML" if name == "a.kml" else None
    )
    if name == "a.zip":
        with zipfile.ZipFile(path, "w") as archive:
            archive.write(path.with_suffix(".shp"))
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 2 // 3])
    with pytest.raises(EpifemError, match=name):
        land_of(path)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"Feature"', '"feature"', "only 3 have"),
        ("10.4]", "null]", "feature 1"),
        ("10.0]", "NaN]", "feature 1"),
    ],
)
def test_a_damaged_feature_is_not_left_out(tmp_path, old, new, message):
    (tmp_path / "a.geojson").write_text(ISLAND.read_text("utf-8").replace(old, new, 1), "utf-8")
    with pytest.raises(EpifemError, match=message):
        land_of(tmp_path / "a.geojson")


@pytest.mark.parametrize(
    ("source", "crs", "message"),
    [
        (shapely.Point(0, 0), None, "encloses no area"),
        (shapely.Polygon([(0, 0), (1, 1), (2, 2)]), None, "encloses no area"),
        (shapely.box(0, 0, np.inf, 1), None, "not finite"),
        (shapely.box(0, 0, 1, 1), "EPSG:0", "not a known coordinate system"),
        (shapely.box(30, 130, 40, 140), 4326, "swapped"),
        (shapely.box(-180, -90, 180, 90), 4326, "hemisphere.*where="),
        (shapely.box(-180, -60, 180, 75), 4326, "hemisphere"),
        (shapely.box(-2e7, -8e6, 2e7, 8e6), 3857, "hemisphere"),
        (42, None, "cannot be 42"),
        ("nowhere.shp", None, "no file"),
    ],
)
def test_refusals(source, crs, message):
    with pytest.raises(EpifemError, match=message):
        land_of(source, crs)


def test_closed_lines_are_outlines():
    land = land_of(shapely.box(0, 0, 2, 3).exterior)
    assert land.shape.area == 6 and "closed lines" in land.notes[0]


def test_a_hole_across_the_antimeridian():
    hole = [(-179.5, 51), (179.5, 51), (179.5, 52), (-179.5, 52)]
    land = land_of(shapely.Polygon([(179, 50), (-179, 50), (-179, 53), (179, 53)], [hole]), 4326)
    assert land.shape.area == pytest.approx(zone(2, 50, 53) - zone(1, 51, 52), rel=1e-5)


@pytest.mark.parametrize(
    "ring",
    [
        [(lon, -70) for lon in range(-180, 180, 30)],
        [(lon, -70) for lon in range(-180, 181, 30)],
        [*((lon, -70) for lon in range(-180, 181, 30)), (180, -90), (-180, -90)],
        [(-180, -70), (180, -70), (180, -90), (-180, -90)],
    ],
)
def test_a_polar_cap_however_it_is_drawn(ring):
    assert land_of(shapely.Polygon(ring), 4326).shape.area == pytest.approx(zone(360, -90, -70), rel=1e-5)


def test_a_wide_country_gets_a_conic_projection():
    wkt = land_of(shapely.box(30, 50, 170, 70), 4326).crs_wkt
    places = np.array([[31.0, 50], [100, 60], [170, 70]])
    assert "Albers" in pyproj.CRS(wkt).name and distortion(wkt, places).max() < 0.02
    np.testing.assert_allclose(unproject(wkt, project(wkt, places)), places, atol=1e-7)


def test_distortion_is_that_of_the_azimuthal_projection():
    wkt = land_of(shapely.box(-1, -1, 1, 1), 4326).crs_wkt
    lon = np.array([0.0, 30, 60])
    stretch = distortion(wkt, np.column_stack([lon, 0 * lon]))
    np.testing.assert_allclose(stretch, 1 / np.cos(np.radians(lon / 2)) - 1, atol=2e-3)  # on a sphere
