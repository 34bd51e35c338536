"""Spot, Points and Table."""

import json

import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely

import epifem as ef
from epifem.domain.places import to_plane

SQUARE = ef.Domain.rectangle(10, 10, 0.5)


@pytest.fixture(scope="module")
def provinces():
    return geopandas.GeoDataFrame(
        {"name": ["Vallée", "Côte d'Or", "Lacs"], "code": ["012", "013", "108"], "people": [1000, 20.5, 0]},
        geometry=[shapely.box(-6 + k, 8, -5 + k, 9) for k in range(3)],
        crs=4326,
    )


@pytest.fixture(scope="module")
def country(provinces):
    return ef.Domain.from_boundary(provinces, size=10, regions="name")


def by_region(domain, value):
    return np.bincount(domain.node_regions, domain.evaluate(value) * domain.weights)


def centre(domain, density):
    return (density * domain.weights) @ domain.points / domain.integrate(density)


@pytest.mark.parametrize(
    "domain", [ef.Domain.interval(0, 10, 0.3), SQUARE, ef.Domain.box(10, 10, 10, 2)], ids=["1D", "2D", "3D"]
)
def test_a_spot_keeps_its_count_at_any_radius(domain):
    random = np.random.default_rng(1)
    for radius in [0, *10 ** random.uniform(-3, 2, 30)]:
        density = domain.evaluate(ef.Spot(random.uniform(0, 10, domain.dim), 7, radius))
        assert density.min() >= 0
        assert domain.integrate(density) == pytest.approx(7, rel=1e-13)


def test_a_spot_is_where_it_was_put():
    np.testing.assert_allclose(centre(SQUARE, SQUARE.evaluate(ef.Spot((3.3, 4.1), 1, 0.01))), (3.3, 4.1))
    wide = SQUARE.evaluate(ef.Spot((3.3, 4.1), 1, 3))
    distance = np.linalg.norm(SQUARE.points - (3.3, 4.1), axis=1)
    np.testing.assert_array_equal(wide > 0, distance < 3)
    assert SQUARE.integrate(wide * distance**2) == pytest.approx(3**2 / 4, rel=0.01)  # the biweight's moment
    assert np.count_nonzero(SQUARE.evaluate(ef.Spot(SQUARE.points[30], 1, 0))) == 1
    assert ef.Domain.well_mixed().evaluate(ef.Spot((1, 2), 5, 1)) == [5]


def test_a_spot_just_off_the_coast_lands_and_one_far_off_is_refused(country):
    assert by_region(country, ef.Spot((-5.5, 7.98), 3, 1)) == pytest.approx([3, 0, 0])
    with pytest.raises(ef.EpifemError, match=r"outside the domain.*swapped"):
        country.evaluate(ef.Spot((8.5, -5.5), 3, 1))
    for at in [(-5.5, 7), (100, 120), (174.5, -8.5)]:
        with pytest.raises(ef.EpifemError, match=r"outside the domain.*lon -6 to -3"):
            country.evaluate(ef.Spot(at, 3, 500))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: ef.Spot("Abidjan", 1, 1), "as numbers"),
        (lambda: ef.Spot((0, 0), -1, 1), "count"),
        (lambda: ef.Spot((0, 0), 1, np.nan), "radius"),
        (lambda: SQUARE.evaluate(ef.Spot(1, 1, 1)), "2 coordinate"),
        (lambda: ef.Table("t.csv", "a", "b", "counts"), "Did you mean 'count'"),
        (lambda: ef.Table("t.csv", "a", "b", "value", proportional_to="x"), "Only counts"),
        (lambda: SQUARE.evaluate(ef.Table({"a": ["x"], "b": [1]}, "a", "b", "count")), "no regions"),
    ],
)
def test_bad_descriptions(make, message):
    with pytest.raises(ef.EpifemError, match=message):
        make()


def test_towns_near_the_outline_are_kept_and_far_ones_reported(country, csv):
    path = csv("Towns\nLatitude;Longitude;people\n8,5;-5,5;1 000\n7,98;-4,5;20\n6;-4;300\nSource: made up\n")
    for radius in (0, 20):
        with pytest.warns(ef.EpifemWarning, match="left out 1 place.* 300 of 1,320.*row 5"):
            assert by_region(country, ef.Points(path, "people", radius=radius)) == pytest.approx(
                [1000, 20, 0]
            )


@pytest.mark.parametrize("form", ["frame", "gpkg", "projected table"])
def test_towns_in_another_crs(country, tmp_path, form):
    towns = geopandas.GeoDataFrame(
        {"n": [5, 9]}, geometry=shapely.points([(-4.2, 8.3), (0, 0)]), crs=4326
    ).to_crs(32630)
    options = {"where": {"n": 5}}
    if form == "gpkg":
        towns.to_file(tmp_path / "towns.gpkg")
        towns = tmp_path / "towns.gpkg"
    elif form == "projected table":
        towns = pd.DataFrame({"n": towns.n, "east": towns.geometry.x, "north": towns.geometry.y})
        with pytest.raises(ef.EpifemError, match="not degrees"):
            country.evaluate(ef.Points(towns, "n", coordinates=["east", "north"]))
        options |= {"coordinates": ["east", "north"], "crs": "EPSG:32630"}
    density = country.evaluate(ef.Points(towns, "n", radius=30, **options))
    assert country.integrate(density) == pytest.approx(5)
    assert np.linalg.norm(centre(country, density) - to_plane(country, (-4.2, 8.3))) < 1


def test_a_line_list_counts_rows_and_swapped_columns_are_refused(country):
    cases = {"lon": [-5.5, -5.5, -3.5], "lat": [8.5, 8.5, 8.5]}
    assert by_region(country, ef.Points(cases, None)) == pytest.approx([2, 0, 1])
    with pytest.raises(ef.EpifemError, match="swapped"):
        country.evaluate(ef.Points(cases, None, coordinates=["lat", "lon"]))


@pytest.mark.filterwarnings("ignore::epifem.EpifemWarning")
@pytest.mark.parametrize(
    "text",
    [
        "key,people\nLacs,0\nVallée,1000\nCôte d'Or,20.5",
        "Census\n\nKEY;People\nNorth;\n VALLEE ;1.000\nCôte-d’Or;20,5\nlacs;0\n"
        "Ensemble;1.020,5\nSource: none",
        "key,people\n12,1000\n13,20.5\n108,0\nTotal,1021",
    ],
)
def test_a_tables_counts_come_back_by_region(country, csv, text):
    table = ef.Table(csv(text, "cp1252"), "key", "people", "count")
    np.testing.assert_allclose(by_region(country, table), [1000, 20.5, 0], rtol=1e-13)


def test_tables_from_gis_attributes(country, provinces, tmp_path):
    provinces.to_file(tmp_path / "p.shp")
    for source in (provinces, tmp_path / "p.shp"):
        values = country.evaluate(ef.Table(source, "code", "people", "value"))
        np.testing.assert_array_equal(values, np.array([1000, 20.5, 0])[country.node_regions])


def test_counts_spread_in_proportion(country, provinces):
    shape = np.where(country.node_regions == 1, 0, np.exp(country.points[:, 1] / 30))
    table = ef.Table(provinces, "name", "people", "count", proportional_to="light")
    with pytest.warns(ef.EpifemWarning, match="zero throughout .Côte d'Or"):
        density = country.with_fields(light=shape).evaluate(table)
    np.testing.assert_allclose(by_region(country, density), [1000, 20.5, 0], rtol=1e-13)
    first = country.node_regions == 0
    np.testing.assert_allclose(density[first] / shape[first], 1000 / (shape * country.weights)[first].sum())


@pytest.mark.filterwarnings("ignore::epifem.EpifemWarning")
@pytest.mark.parametrize(
    ("rows", "message", "option", "totals"),
    [
        (
            "Lacs,3\nLaks,4",
            r"row 5, column 'key': 'Laks' is not a region.*'Lacs'",
            {"unmatched": "skip"},
            [1, 2, 3],
        ),
        (
            "Lac,3",
            "'Lac' is not a region. Did you mean 'Lacs'",
            {"unmatched": "skip", "missing": 9},
            [1, 2, 9],
        ),
        ("Lacs,3\nLACS,4", "row 5.*already in row 4", {"repeats": "sum"}, [1, 2, 7]),
        ("", "no row for 'Lacs'", {"missing": 0}, [1, 2, 0]),
        ("Lacs,", "row 4, column 'n' has no number", {"missing": 5}, [1, 2, 5]),
        ("Lacs,3.500", "may mean 3500 or 3.5", {"decimal": "."}, [1, 2, 3.5]),
    ],
)
def test_what_is_in_doubt_is_refused_and_has_an_option(country, csv, rows, message, option, totals):
    path = csv(f"key,n\nVallée,1\nCôte d'Or,2\n{rows}")
    with pytest.raises(ef.EpifemError, match=message):
        country.evaluate(ef.Table(path, "key", "n", "count"))
    assert by_region(country, ef.Table(path, "key", "n", "count", **option)) == pytest.approx(totals)


@pytest.mark.filterwarnings("ignore::epifem.EpifemWarning")
def test_lombardy(data):
    folder = data / "lombardy"
    features = json.loads((folder / "provinces.geojson").read_text(encoding="utf-8"))["features"]
    people = {each["properties"]["prov_name"]: each["properties"]["population_2020"] for each in features}
    domain = ef.Domain.from_boundary(folder / "provinces.geojson", nodes=3000, regions="prov_name")
    towns = ef.Points(folder / "municipality_points.csv", "population_2011")
    assert domain.integrate(towns) == pytest.approx(9_704_151, rel=1e-12)
    for key in ("Provincia", "codice_provincia"):
        table = ef.Table(folder / "province_population.csv", key, "Totale", "count", proportional_to=towns)
        np.testing.assert_allclose(
            by_region(domain, table), [people[name] for name in domain.regions], rtol=1e-12
        )
