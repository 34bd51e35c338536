import math

import numpy as np
import pandas as pd
import pytest
import skfem
from scipy.interpolate import RegularGridInterpolator

from epifem import Domain, EpifemError
from epifem.domain.places import to_places

SQUARE = Domain.rectangle(1, 2, 0.4)
X, Y = SQUARE.points.T


@pytest.mark.parametrize(
    "value",
    [
        "x + 2 * y",
        X + 2 * Y,
        list(X + 2 * Y),
        lambda x, y: x + 2 * y,
        lambda y, x: x + 2 * y,
        lambda a, b, slope=2: a + slope * b,
        lambda x, y, z: x + 2 * y + z,
        lambda *p: p[0] + 2 * p[1],
        lambda p: p[0] + 2 * p[1],
        lambda p: p[:, 0] + 2 * p[:, 1],
        lambda p: p @ [1, 2],
        lambda p: np.sum(p * [1, 2]),
        lambda x, y: math.fsum([x, y, y]),
        lambda x, y: x + 2 * y if x >= 0 else 0,
        np.vectorize(lambda x, y: x + 2 * y),
        RegularGridInterpolator(([0, 1], [0, 2]), [[0, 4], [1, 5]]),
    ],
)
def test_every_form_gives_the_same_values(value):
    np.testing.assert_allclose(SQUARE.evaluate(value), X + 2 * Y, atol=1e-14)


def test_a_reduction_is_not_broadcast():
    np.testing.assert_allclose(SQUARE.evaluate(lambda p: np.linalg.norm(p)), np.hypot(X, Y))
    np.testing.assert_allclose(SQUARE.evaluate(lambda x, y: np.max([x, y])), np.maximum(X, Y))
    assert set(SQUARE.evaluate(lambda p: 3)) == {3}


@pytest.mark.parametrize("steps", [1, 7])
@pytest.mark.parametrize("function", [np.cos, math.cos, lambda x: np.cos(x[0]), lambda x: np.cos(x[:, 0])])
def test_functions_on_a_line(function, steps):
    line = Domain.interval(1, 2, 1 / steps)
    np.testing.assert_allclose(line.evaluate(function), np.cos(line.points[:, 0]))


def test_conventions_are_told_apart_with_as_many_nodes_as_coordinates():
    import meshio

    facet = Domain.read(meshio.Mesh([[1, 2, 3], [4, 0, 0], [7, 5, 1.0]], [("triangle", [[0, 1, 2]])]))
    for function in (lambda p: p[0], lambda p: p[:, 0]):
        assert facet.evaluate(function).tolist() == [1, 4, 7]


def test_ambiguous_function_on_a_line_is_refused():
    with pytest.raises(EpifemError, match="different values"):
        Domain.interval(1, 2, 0.1).evaluate(lambda x: x[0] * np.ones_like(x))


def test_longitude_and_latitude_by_name(country):
    lon, lat = to_places(country, country.points).T
    for value in ("lon - lat", lambda lat, lon: lon - lat):
        np.testing.assert_allclose(country.evaluate(value), lon - lat)


def test_well_mixed_takes_every_form():
    values = [2, "2 + x", [2], lambda x, y: 2 + x, lambda p: 2 + p[0], {"*": 2}]
    assert [Domain.well_mixed().evaluate(value).tolist() for value in values] == [[2]] * 6


def test_expressions_see_time_fields_and_parameters():
    domain = SQUARE.with_fields(height="y")
    found = domain.evaluate("a * t + height", t=3, parameters={"a": "2 * b", "b": X, "unused": object()})
    np.testing.assert_allclose(found, 6 * X + Y)
    with pytest.raises(EpifemError, match="a -> b -> a"):
        domain.evaluate("a", parameters={"a": "b", "b": "a"})


@pytest.mark.filterwarnings("ignore:.*matched to the regions")
def test_dict_by_region(country):
    first, second, third = country.regions
    regions, x = country.node_regions, country.points[:, 0]
    expected = np.select([regions == 0, regions == 1], [1, x], 9)
    for value, missing in [
        ({first: 1, second: "x", "*": 9}, 5),
        ({first.upper().replace("É", "E"): 1, second: x}, 9),
        (pd.Series({second: "x", first: 1, third: 9}), 9),
        ({"007": 1, "12": "x"}, 9),
    ]:
        np.testing.assert_array_equal(country.evaluate(value, missing=missing), expected)
    with pytest.raises(EpifemError, match=r"nodes in no region.*Ñuble"):
        country.evaluate({first: 1})
    with pytest.raises(EpifemError, match="same region"):
        country.evaluate({first: 1, first.lower(): 2, "*": 0})


def test_misspelt_region_gets_a_suggestion():
    domain = Domain(skfem.MeshTri().refined(2).with_subdomains({"west": lambda x: x[0] < 0.5}))
    with pytest.raises(EpifemError, match="Did you mean 'west'"):
        domain.evaluate({"wets": 1})


@pytest.mark.parametrize(
    ("value", "message"),
    [
        ("1 / x", "inf at x 0, y 0"),
        ("xx", "Unknown name 'xx'"),
        (np.ones(3), "shape"),
        (np.ones(1), "shape"),
        (np.ma.masked_less(X, 0.5), "nan at"),
        (None, "Cannot use"),
        (1j, "Cannot use"),
        ({"north": 1}, "no regions"),
        (lambda p: p, "shape"),
        (lambda x, t: x * t, "takes the time"),
        (lambda x, y: x + 1j, "complex"),
        (lambda x, y: 1 // 0, "ZeroDivisionError"),
    ],
)
def test_refusals(value, message):
    with pytest.raises(EpifemError, match=message):
        SQUARE.evaluate(value)
