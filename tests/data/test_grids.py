"""NetCDF and xarray as rasters, fill values, projections that are cut, and rasters in time."""

import gc
import pickle
import tracemalloc
import zipfile

import numpy as np
import pandas as pd
import pyproj
import pytest
import rasterio
import shapely
import xarray as xr

import epifem as ef
from epifem.data.layers import layers_of

pytestmark = pytest.mark.filterwarnings("ignore::epifem.EpifemWarning")
SQUARE = ef.Domain.rectangle(4, 4, 1)
AXIS = np.arange(0.25, 4, 0.5)


@pytest.fixture(scope="module")
def islands():
    return ef.Domain.from_boundary(shapely.box(179, -17, 181, -16), size=12, crs="EPSG:4326")


def grid(values, **coords):
    return xr.DataArray(values, coords | {"y": AXIS, "x": AXIS}, name="v")


@pytest.mark.parametrize("order", [("lat", "lon"), ("lon", "lat")])
@pytest.mark.parametrize("lon", ["0 to 360", "two strips", "uneven", "global"])
def test_the_grid_is_taken_from_the_coordinates(islands, tmp_path, order, lon):
    even = np.arange(177.025, 183, 0.05)
    east = {"uneven": 180 + np.sinh(np.linspace(-2, 1.5, 150)), "global": np.arange(0.025, 360, 0.05)}.get(
        lon, even
    )
    north = np.arange(-14.025, -19, -0.05)
    stored = east if lon in ("0 to 360", "uneven") else (east + 180) % 360 - 180
    array = xr.DataArray(east + 2 * north[:, None], {"lat": north, "lon": stored}).sortby("lon")
    array.transpose(*order).to_dataset(name="v").to_netcdf(tmp_path / "é.nc")
    error = islands.evaluate(ef.Raster(tmp_path / "é.nc", "value")) - islands.evaluate("lon % 360 + 2 * lat")
    assert np.median(np.abs(error)) < 0.005
    assert np.abs(error).max() < np.sqrt(5) * 12 / 111 / 2  # half an edge up the gradient, at the outline


@pytest.mark.parametrize("crs", ["EPSG:3857", "ESRI:54009", "ESRI:54008", "EPSG:6933", "EPSG:3832"])
def test_across_the_cut_of_any_projection(islands, tmp_path, crs):
    forward = pyproj.Transformer.from_crs(4326, crs, always_xy=True)
    lon, lat = np.array([179.5, -179.5]), np.array([-16.5, -16.5])
    x, y = forward.transform(lon, lat)
    counts, top = np.zeros((80, 8400), "float32"), y[0] + 200e3
    counts[((top - y) // 5e3).astype(int), ((x + 21e6) // 5e3).astype(int)] = [100, 300]
    transform = rasterio.Affine(5e3, 0, -21e6, 0, -5e3, top)
    with rasterio.open(tmp_path / "r.tif", "w", "GTiff", 8400, 80, 1, crs, transform, "float32") as file:
        file.write(counts, 1)
    people = islands.evaluate(ef.Raster(tmp_path / "r.tif", "count")) * islands.weights
    assert people.sum() == pytest.approx(400)
    assert people @ islands.evaluate("lon % 360") / 400 == pytest.approx(180.25, abs=0.05)


def test_variables_bands_and_archives(tmp_path):
    ones = np.ones((8, 8))
    dataset = xr.Dataset({"t2m": grid(ones), "tp": grid([2 * ones, 3 * ones], level=[850, 500])})
    dataset.to_netcdf(tmp_path / "c.nc")
    with zipfile.ZipFile(tmp_path / "c.zip", "w") as archive:
        archive.write(tmp_path / "c.nc", "download/c.nc")
    for source in (dataset, tmp_path / "c.nc", tmp_path / "c.zip"):
        assert SQUARE.integrate(ef.Raster(source, "count", variable="t2m")) == pytest.approx(64)
        assert SQUARE.evaluate(ef.Raster(source, "value", variable="tp", band=2)) == pytest.approx(3)
        with pytest.raises(ef.EpifemError, match="several variables: 't2m', 'tp'"):
            SQUARE.evaluate(ef.Raster(source, "value"))
        with pytest.raises(ef.EpifemError, match="2 layers along 'level'"):
            SQUARE.evaluate(ef.Raster(source, "value", variable="tp"))
    with pytest.raises(ef.EpifemError, match="file or an xarray object"):
        ef.Raster(ones, "value")


def test_a_classic_file_that_is_cut_short(tmp_path):
    xr.DataArray(np.ones((80, 80)), {"y": np.arange(80.0), "x": np.arange(80.0)}).to_netcdf(
        tmp_path / "c.nc", format="NETCDF3_CLASSIC"
    )
    (tmp_path / "c.nc").write_bytes((tmp_path / "c.nc").read_bytes()[:30_000])
    with pytest.raises(ef.EpifemError, match="cut short"):
        SQUARE.evaluate(ef.Raster(tmp_path / "c.nc", "value"))


@pytest.mark.parametrize("scale", [1, 0.1])
@pytest.mark.parametrize(
    ("dtype", "fill"),
    [
        ("i2", -9999),
        ("i2", -999),
        ("i2", 32767),
        ("u2", 65535),
        ("i4", 2**31 - 1),
        ("f4", 1e20),
        ("f4", -999.9),
    ],
)
def test_undeclared_fills_are_refused_with_advice_that_works(dtype, fill, scale):
    values = np.full((8, 8), 250, dtype)
    values[3, 3] = fill
    array = grid(values).assign_attrs(scale_factor=scale)
    for source in [array, *[xr.decode_cf(array.to_dataset())] * (dtype != "f4")]:
        with pytest.raises(ef.EpifemError, match="nodata=") as refusal:
            SQUARE.evaluate(ef.Raster(source, "value"))
        advice = float(str(refusal.value).split("nodata=")[1].split(",")[0])
        assert SQUARE.evaluate(ef.Raster(source, "value", nodata=advice)) == pytest.approx(250 * scale)


def test_data_that_only_looks_like_a_fill(notes):
    depths = np.linspace(-999, -400, 64).reshape(8, 8)
    assert SQUARE.integrate(ef.Raster(grid(depths), "value")) / 16 == pytest.approx(depths.mean(), rel=1e-3)
    assert not notes()
    assert SQUARE.evaluate(ef.Raster(grid(255 * np.eye(8, dtype="u1")), "value")).max() > 0
    assert "nodata=255" in notes()


def decay(rate, **options):
    return ef.Model(["A"], flows={"loss": "A -> : k * A"}, parameters={"k": rate}, **options)


def rain(times):
    """The rate is 0.01, 0.02 or 0.03 by turns, and twice that where x > 2."""
    return grid(
        0.01 * (1 + np.arange(len(times)) % 3)[:, None, None] * np.ones((8, 1)) * (1 + (AXIS > 2)), time=times
    )


def hazards(rate, start_date, t_end, **settings):
    result = ef.simulate(
        decay(rate), SQUARE, {"A": 1}, t_end=t_end, start_date=start_date, threads=1, **settings
    )
    return -np.log(result.mean["A"].values[-1][[0, -1]])


def test_each_layer_holds_through_its_interval(tmp_path, notes):
    months = rain(pd.date_range("2021-01-01", periods=3, freq="MS") + pd.Timedelta(days=14))
    months.to_netcdf(
        tmp_path / "m.nc", encoding={"time": {"calendar": "noleap", "units": "days since 2021-01-01"}}
    )
    exact = np.array([1, 2]) * (0.31 + 0.56 + 0.03)
    assert hazards(ef.Raster(tmp_path / "m.nc", "value"), "2021-01-01", 60, dt=0.25) == pytest.approx(
        exact, rel=1e-4
    )
    days = ef.Raster(rain(pd.date_range("2021-01-01", periods=99))[::-1], "value")
    assert hazards(days, "2021-01-02", 90, dt=0.25) == pytest.approx([1.8, 3.6], rel=1e-4)
    assert "Raster" not in notes()
    hazards(days, "2021-04-01", 20, dt=1)
    assert "last layer holds" in notes()
    for start, message in [(None, "need a calendar"), ("2030-01-01", "ends before the run starts")]:
        with pytest.raises(ef.EpifemError, match=message):
            hazards(days, start, 5)
    with pytest.raises(ef.EpifemError, match="99 times"):
        SQUARE.evaluate(days)


def test_a_climatology_repeats():
    normals = ef.Raster(rain(np.arange(1, 13)).rename(time="month"), "value")
    assert hazards(normals, "2024-02-01", 30, dt=0.25)[0] == pytest.approx(29 * 0.02 + 0.03, rel=1e-4)


def test_whole_people_follow_the_layers():
    model = decay(ef.Raster(rain(pd.date_range("2021-01-01", periods=9)), "value"), noise=[ef.Demographic()])
    result = ef.simulate(model, SQUARE, {"A": 1e6}, t_end=9, start_date="2021-01-01", seed=1, threads=1)
    left, survival = result.mean["A"].values[-1][[0, -1]] / 1e6, np.exp([-0.18, -0.36])
    assert np.all(
        np.abs(left - survival) < 4 * np.sqrt(survival * (1 - survival) / (1e6 * SQUARE.weights[[0, -1]]))
    )


def test_a_result_names_its_layers_and_a_resume_notices_others(tmp_path):
    days = rain(pd.date_range("2021-01-01", periods=9))
    days.to_netcdf(tmp_path / "d.nc")
    raster = ef.Raster(tmp_path / "d.nc", "value")
    hazards(raster, "2021-01-01", 5, store=tmp_path / "run")
    assert ef.load(tmp_path / "run").model.parameters["k"].path == str(tmp_path / "d.nc")
    layers = layers_of(raster, SQUARE)
    np.testing.assert_array_equal(layers.nodal(4), pickle.loads(pickle.dumps(layers)).nodal(4))
    (2 * days).to_netcdf(tmp_path / "d.nc")
    with pytest.raises(ef.EpifemError):
        hazards(raster, "2021-01-01", 5, store=tmp_path / "run", resume=True)


def test_memory_does_not_grow_with_the_layers(tmp_path):
    domain = ef.Domain.rectangle(4, 4, 0.1)
    rain(pd.date_range("2021-01-01", periods=200)).to_netcdf(tmp_path / "d.nc")
    layers = layers_of(ef.Raster(tmp_path / "d.nc", "value"), domain)
    size = layers.nodal(0).nbytes
    tracemalloc.start()
    for layer in range(200):
        layers.nodal(layer)
    gc.collect()
    held = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert held < 10 * size
