import json
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
from shapely import Polygon, box

import epifem as ef
from epifem import Domain, EpifemError
from epifem.meshing import triangulate

pytestmark = pytest.mark.filterwarnings("ignore::epifem.EpifemWarning")
DATA = Path(__file__).parents[2] / "examples/data"
ISLAND = DATA / "districts.geojson"


def region_areas(domain):
    return dict(zip(domain.regions, np.bincount(domain.node_regions + 1, domain.weights)[1:], strict=True))


def edge_near(domain, point, radius):
    near = np.linalg.norm(domain.points - point, axis=1) < radius
    return np.sqrt(np.median(domain.weights[near]) / (np.sqrt(3) / 2))


def named(**polygons):
    return gpd.GeoDataFrame({"name": list(polygons)}, geometry=list(polygons.values()))


def test_repeated_vertices():
    ring = [(0, 0), (1, 0), (1, 0), (1, 1), (1 - 1e-9, 1), (0, 1)]
    domain = Domain.from_boundary(Polygon(ring), size=0.1)
    assert domain.measure == pytest.approx(1, rel=1e-8)
    assert domain.quality().smallest_angle > 30 and domain.notes == () and domain.crs is None
    assert edge_near(domain, (0.5, 0.5), 0.4) == pytest.approx(0.1, rel=0.1)


def test_polygons_that_touch_at_points_share_no_node():
    left = Polygon([(0, 0), (2, 0), (1, 1), (2, 2), (0, 2)])
    right = Polygon([(2, 0), (4, 0), (4, 2), (2, 2), (3, 1)])
    domain = Domain.from_boundary([left, right], size=0.1)
    assert domain.measure == pytest.approx(6, rel=1e-4) and domain.quality().pieces == 2


def test_a_bow_tie_is_repaired_with_a_note():
    with pytest.warns(ef.EpifemWarning, match=r"Repaired 1 invalid polygon \(area 0.5\)"):
        domain = Domain.from_boundary(Polygon([(0, 0), (1, 1), (1, 0), (0, 1)]), size=0.05)
    assert domain.measure == pytest.approx(0.5, rel=1e-3)


def test_a_sliver_far_from_the_origin():
    ring = [(0, 0), (1000, 0), (1000, 500), (1500, 500), (1000, 500 + 1e-6), (1000, 1000), (0, 1000)]
    domain = Domain.from_boundary(Polygon(np.add(ring, (440_000, 6_330_000))), size=0.1, crs="EPSG:32632")
    assert domain.measure == pytest.approx(1, rel=1e-3)  # UTM's own scale is 0.9996
    assert domain.quality().smallest_angle > 30


@pytest.mark.parametrize(
    "shape",
    [
        Polygon([(179, 50), (-179, 50), (-179, 52), (179, 52)]),
        shapely.MultiPolygon([box(179, 50, 180, 52), box(-180, 50, -179, 52)]),
        box(179, 50, 181, 52),
    ],
)
def test_the_antimeridian_in_every_convention(shape):
    domain = Domain.from_boundary(shape, size=15, crs=4326)
    assert domain.measure == pytest.approx(31_230, rel=1e-3) and domain.quality().pieces == 1
    assert domain.integrate(ef.Spot((-179.5, 51), 7, 20)) == pytest.approx(7)


def test_what_is_too_fine_is_reported_with_its_area():
    land = box(0, 0, 10, 10) - box(2, 2, 4, 4) - box(6, 6, 6.05, 6.1)
    domain = Domain.from_boundary([land, box(12, 0, 14, 2), box(20, 0, 20.1, 0.02)], size=0.5)
    assert domain.measure == pytest.approx(100) and domain.quality().pieces == 2
    assert domain.notes == (
        "Dropped 1 island too small for the mesh (area 0.002).",
        "Filled 1 hole too narrow for the mesh (area 0.005).",
    )


def test_an_isthmus_is_kept_and_a_sliver_between_neighbours_is_closed():
    shapes = [box(0, 0, 10, 10), box(10, 5, 11, 5.1), box(11, 0, 21, 10), box(21.001, 0, 30, 10)]
    domain = Domain.from_boundary(shapes, size=1)
    assert domain.quality().pieces == 1 and domain.quality().smallest_angle > 15
    assert any("Closed 1 gap" in note for note in domain.notes)


def test_distortion_is_noted():
    assert "distorts distances" in Domain.from_boundary(box(-55, -50, 55, 50), nodes=300, crs=4326).notes[-1]


def test_regions_have_their_areas_and_are_joined_by_code():
    domain = Domain.from_boundary(ISLAND, nodes=1500, regions="name")
    assert len(domain.points) == pytest.approx(1500, rel=0.15) and domain.notes == ()
    frame = gpd.read_file(ISLAND).to_crs(domain.crs)
    for name, area in zip(frame["name"], frame.area, strict=True):
        assert abs(region_areas(domain)[name] - area) < domain.weights.max()
    own = frame.geometry.values[domain.node_regions]
    assert shapely.distance(own, shapely.points(domain.points)).max() < 0.6 * np.sqrt(domain.weights.max())
    table = pd.DataFrame({"code": [4, 3, 2, 1], "n": [40, 30, 20, 10]})
    values = domain.evaluate(ef.Table(table, "code", "n", "value"))
    np.testing.assert_allclose(values, 10 * (domain.node_regions + 1))


def test_every_region_keeps_a_node_and_its_name(tmp_path):
    speck, town = box(5, 5, 5.001, 5.001), box(2, 2, 2.5, 2.5)
    shapes = {"Côte-d'Or: Est": box(0, 0, 10, 10) - speck - town, "Αθήνα": speck, "NA": town}
    shapes["Rock"] = box(30, 0, 30.01, 0.01)
    domain = Domain.from_boundary(named(**shapes), size=1, regions="name", crs="planar")
    areas = region_areas(Domain.read(domain.save(tmp_path / "a.nc")))
    assert list(areas) == list(shapes) and min(areas.values()) > 0
    assert areas["Rock"] == pytest.approx(1e-4) and areas["NA"] == pytest.approx(0.25, rel=0.25)
    assert np.abs(domain.points[domain.node_regions == 1] - 5).max() < 0.25
    assert "'Αθήνα' is" in domain.notes[-1]


def test_repeated_names_are_joined_and_missing_ones_left_out():
    table = {"name": ["A", "B", "A", None], "id": [1, 2, 3, 4], "area": [1.25, 2.5, 1.25, 3.5]}
    frame = gpd.GeoDataFrame(table, geometry=[box(i, 0, i + 1, 1) for i in range(4)])
    domain = Domain.from_boundary(frame, size=0.1, regions="name", crs="planar")
    assert region_areas(domain) == pytest.approx({"A": 2, "B": 1}, abs=0.01)
    assert "such as 'id'" in domain.notes[0] and "without a 'name' (area 1)" in domain.notes[1]
    assert domain._region_codes == {}


def test_a_size_function_is_followed():
    domain = Domain.from_boundary(box(0, 0, 10, 10), size=lambda x, y: 0.1 + 0.05 * x)
    for x in (1, 5, 8):
        assert edge_near(domain, (x, 5), 1) == pytest.approx(0.1 + 0.05 * x, rel=0.15)
    assert domain.measure == pytest.approx(100) and domain.quality().smallest_angle > 25


@pytest.mark.parametrize(
    "people",
    [
        ef.Points(DATA / "towns.csv", "people", radius=5),
        [(-19.7, 9.8, 10), (-20.38, 10.18, 4), (100, 50, 1e9)],
        pytest.param(ef.Raster(DATA / "population.tif", "count"), marks=pytest.mark.slow),
    ],
)
def test_refinement_where_people_live(people):
    from epifem.domain.places import to_plane

    domain = Domain.from_boundary(ISLAND, nodes=2000, refine=people)
    city, country = to_plane(domain, [(-19.7, 9.8), (-20.05, 10.25)])
    assert edge_near(domain, city, 3) < 0.5 * edge_near(domain, country, 8)
    assert len(domain.points) == pytest.approx(2000, rel=0.15) and domain.quality().smallest_angle > 20


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"size": 0.001}, r"about [\d,]{13,} nodes; the limit is"),
        ({"size": 1e-200}, "the limit is"),
        ({"nodes": 10**9}, "the limit is"),
        ({"size": -1}, "above 0"),
        ({"size": float("nan")}, "above 0"),
        ({"nodes": "many"}, "`nodes` is 'many'"),
        ({"size": 5, "nodes": 100}, "Leave one out"),
        ({"regions": "names"}, "Did you mean 'name'"),
    ],
)
def test_bad_options_are_refused_before_meshing(monkeypatch, options, message):
    monkeypatch.delattr(triangulate, "run_gmsh")
    with pytest.raises(EpifemError, match=message):
        Domain.from_boundary(ISLAND, **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"size": "0.001 + 0 * x"}, "the limit is"),
        ({"size": "x"}, "positive"),
        ({"size": 9, "refine": "x"}, "negative"),
    ],
)
def test_bad_refinement_is_refused(options, message):
    with pytest.raises(EpifemError, match=message):
        Domain.from_boundary(ISLAND, **options)


@pytest.mark.parametrize("width", [1e-9, 1e-15])
def test_a_hairline_is_refused(width):
    with pytest.raises(EpifemError, match=r"thin|sliver"):
        Domain.from_boundary(Polygon([(0, 0), (1, 1), (1, 1 + width)]))


def test_meshing_from_threads_leaves_the_callers_gmsh_model_alone():
    import gmsh

    gmsh.initialize(interruptible=False)
    try:
        gmsh.model.add("mine")
        gmsh.model.geo.addPoint(1, 2, 3)
        gmsh.model.geo.synchronize()
        with ThreadPoolExecutor(2) as pool:
            first, second = pool.map(lambda _: Domain.from_boundary(ISLAND, size=10), range(2))
        assert (gmsh.model.getCurrent(), gmsh.model.getEntities()) == ("mine", [(0, 1)])
    finally:
        gmsh.finalize()
    assert np.array_equal(first.points, second.points) and np.array_equal(first.cells, second.cells)


@pytest.mark.parametrize(
    ("code", "message"),
    [("import os; os._exit(139)", "exit status 139"), ("import time; time.sleep(60)", "stopped after")],
)
def test_a_gmsh_that_dies_or_hangs_is_an_error(monkeypatch, tmp_path, code, message):
    import gmsh  # noqa: F401 (so that only the child finds the false one)

    (tmp_path / "gmsh.py").write_text(code)
    monkeypatch.syspath_prepend(tmp_path)
    if "sleep" in code:
        monkeypatch.setattr(triangulate, "time_limit", lambda nodes: 0.5)
    with pytest.raises(EpifemError, match=message):
        Domain.from_boundary(box(0, 0, 1, 1), size=0.5)


def test_a_missing_library_gives_the_install_line(monkeypatch, tmp_path):
    (tmp_path / "gmsh.py").write_text("raise OSError('libGLU.so.1: cannot open shared object file')")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "gmsh", raising=False)
    assert Domain.example("italy").integrate(ef.Spot((9.19, 45.46), 5, 10)) == pytest.approx(5)
    with pytest.raises(EpifemError, match="apt-get install libglu1-mesa"):
        Domain.from_boundary(ISLAND)


@pytest.mark.slow
def test_without_libglu_only_meshing_is_refused(tmp_path):
    (tmp_path / "gmsh.py").write_text("raise OSError('libGLU.so.1: cannot open shared object file')")
    script = f"""
import sys
sys.path.insert(0, {str(tmp_path)!r})
import epifem as ef
domain = ef.Domain.example("ivory_coast")
model = ef.Model(["I"], {{"death": "I -> : I"}}, diffusion={{"I": 1}})
ef.simulate(model, domain, {{"I": ef.Spot((-4.02, 5.35), 10, 10)}}, t_end=1, dt=1, progress=False)
try:
    ef.Domain.ball(1, 0.5)
except ef.EpifemError as error:
    print(error)
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, cwd=DATA.parents[1])
    assert "apt-get install libglu1-mesa" in done.stdout, done.stderr


@pytest.mark.parametrize(
    ("name", "area", "regions", "people", "city", "home"),
    [
        ("ivory_coast", 322_463, 19, 25_069_229, (-4.02, 5.35), "Lagunes"),
        ("dr_congo", 2_344_858, 11, 84_068_091, (15.35, -4.4), "Kinshasa"),
        ("italy", 301_340, 110, 60_431_283, (9.19, 45.46), "Milano"),
    ],
)
def test_the_shipped_meshes(name, area, regions, people, city, home):
    domain = Domain.example(name)
    assert domain.measure == pytest.approx(area, rel=0.01) and len(domain.regions) == regions
    assert domain.integrate("population") == pytest.approx(people) and domain.fields["population"].min() > 0
    node = domain.evaluate(ef.Spot(city, 1, 0)).argmax()
    assert domain.regions[domain.node_regions[node]] == home and domain.fields["population"][node] > 3000


def random_shape(random, kind):
    if kind == 0:  # a ring that crosses itself
        return [Polygon(random.random((random.integers(4, 30), 2)))]
    if kind == 1:  # spikes
        angles = np.sort(random.uniform(0, 2 * np.pi, random.integers(5, 60)))
        return [Polygon(np.c_[np.cos(angles), np.sin(angles)] * random.uniform(0.1, 1, (len(angles), 1)))]
    if kind == 2:  # squares that touch at corners
        return [box(i, j, i + 1, j + 1) for i in range(7) for j in range(7) if random.random() < 0.55]
    if kind == 3:  # an archipelago
        return shapely.buffer(shapely.points(random.random((50, 2))), random.lognormal(-4, 1.2, 50))
    cracks = shapely.buffer(
        shapely.linestrings(random.uniform(-0.2, 1.2, (6, 2, 2))), 10 ** random.uniform(-7, -2, 6)
    )
    return [box(0, 0, 1, 1) - shapely.union_all(cracks)]


@pytest.mark.parametrize(
    "seed", [*range(5), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(5, 50))]
)
def test_random_polygons_at_any_scale_keep_their_area(seed):
    random = np.random.default_rng(seed)
    scale, offset = 10 ** random.uniform(-4, 4), random.choice([0, 1e3, 1e6])
    shapes = shapely.transform(random_shape(random, seed % 5), lambda xy: (xy + offset) * scale)
    exact = shapely.union_all(shapely.make_valid(shapes, method="structure"))
    domain = Domain.from_boundary(shapes, size=np.sqrt(exact.area / 10 ** random.uniform(2, 3.3)))
    assert domain.measure == pytest.approx(exact.area, rel=0.005)
    covered = shapely.union_all(shapely.polygons(domain.points[domain.cells]))
    assert covered.area == pytest.approx(domain.measure)  # no triangles overlap
    assert covered.intersection(exact).area > 0.9 * exact.area
    assert domain.quality().smallest_angle > 3


@pytest.mark.slow
def test_real_boundaries_keep_their_area(data):
    facts = json.loads((data / "facts.json").read_text("utf-8"))
    files = {name: fact for name, fact in facts.items() if fact["kind"] == "vector" and "admin_0" not in name}
    assert len(files) > 10
    for name, fact in files.items():
        crs = "EPSG:26916" if "G_utm" in name else None
        domain = Domain.from_boundary(data / name, nodes=20_000, regions=fact.get("name_field"), crs=crs)
        area = fact["geodesic_area_km2"] or fact["planar_area_km2_if_metres"]
        assert domain.measure == pytest.approx(area, rel=0.01), name
        assert len(domain.points) == pytest.approx(20_000, rel=0.15), name
        assert domain.quality().smallest_angle > 10, name
        assert min(region_areas(domain).values(), default=1) > 0, name
        if "feature_area_km2" in fact:
            assert region_areas(domain) == pytest.approx(fact["feature_area_km2"], rel=0.01), name


@pytest.mark.slow
def test_the_world_is_refused_and_its_countries_are_not(data):
    world = data / "boundaries/ne_50m_admin_0_countries.zip"
    with pytest.raises(EpifemError, match="where="):
        Domain.from_boundary(world)
    frame = gpd.read_file(f"/vsizip/{world}/{world.stem}/{world.stem}.shp").set_index("NAME")
    areas = frame.segmentize(0.1).to_crs("+proj=cea +datum=WGS84 +units=km").area
    for name in ("Russia", "Kiribati", "Côte d'Ivoire", "Antarctica"):
        domain = Domain.from_boundary(world, nodes=5000, where={"NAME": name})
        assert domain.measure == pytest.approx(areas[name], rel=0.01), name
