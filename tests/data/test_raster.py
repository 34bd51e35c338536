"""Raster."""

import numpy as np
import pyproj
import pytest
import rasterio
import shapely
from rasterio.transform import Affine

import epifem as ef
from epifem.domain.places import to_places

pytestmark = pytest.mark.filterwarnings("ignore::epifem.EpifemWarning")


@pytest.fixture
def tiff(tmp_path):
    def write(values, left, top, pixel, **profile):
        values = np.asarray(values, profile.pop("dtype", "float32"))
        bands = values.reshape(-1, *values.shape[-2:])
        shape = dict(zip(("count", "height", "width"), bands.shape, strict=True))
        transform = Affine(pixel, 0, left, 0, -pixel, top)
        with rasterio.open(
            tmp_path / "r.tif", "w", dtype=values.dtype, transform=transform, **shape, **profile
        ) as file:
            file.write(bands)
        return tmp_path / "r.tif"

    return write


def on_map(box, size):
    return ef.Domain.from_boundary(shapely.box(*box), size=size, crs="EPSG:4326")


@pytest.mark.parametrize("size", [40, 11, 2])
def test_counts_are_kept_on_coarser_and_finer_meshes_with_no_holes(tiff, size):
    domain = on_map((10, 0, 11, 1), size)
    density = domain.evaluate(ef.Raster(tiff(np.full((10, 10), 100), 10, 1, 0.1, crs="EPSG:4326"), "count"))
    assert domain.integrate(density) == pytest.approx(10_000, rel=1e-12)
    np.testing.assert_allclose(density, 10_000 / domain.measure, rtol=0.05)


@pytest.mark.parametrize("pixel", [0.02, 0.3, 1])
def test_counts_stay_where_they_are(tiff, pixel):
    side = int(10 / pixel)
    counts = np.random.default_rng(2).exponential(size=(side, side)) * np.arange(side)[:, None] ** 2
    domain = ef.Domain.rectangle(10, 10, 0.4)
    masses = domain.evaluate(ef.Raster(tiff(counts, 0, 10, pixel, dtype="float64"), "count")) * domain.weights
    rows, columns = (np.indices(counts.shape) + 0.5) * pixel
    assert masses.sum() == pytest.approx(counts.sum(), rel=1e-12)
    expected = np.average(columns, weights=counts), 10 - np.average(rows, weights=counts)
    np.testing.assert_allclose(masses @ domain.points / masses.sum(), expected, atol=0.02)


@pytest.mark.parametrize("pixel", [0.05, 0.7, 3])
def test_at_a_land_border_only_the_share_inside_counts(tiff, pixel):
    side = int(40 / pixel)
    domain = ef.Domain.disk(5, 0.5)
    with pytest.warns(ef.EpifemWarning, match=f"left out .* of {side**2:,}"):
        density = domain.evaluate(ef.Raster(tiff(np.ones((side, side)), -20, 20, pixel), "count"))
    assert domain.integrate(density) == pytest.approx(domain.measure / pixel**2, rel=0.005)


def test_coastal_pixels_count_in_full_and_a_far_island_does_not(tiff):
    x, y = (np.indices((60, 60)) + 0.5) * 0.5 - 15
    land = np.hypot(x, y) < 5.4
    counts = np.where(land, 10.0, -1.0)
    counts[0, 0] = 77
    domain = ef.Domain.disk(5, 0.5)
    with pytest.warns(ef.EpifemWarning, match="left out 77 of"):
        assert domain.integrate(ef.Raster(tiff(counts, -15, 15, 0.5, nodata=-1), "count")) == pytest.approx(
            10 * land.sum()
        )


def test_values_are_averaged_in_any_crs_and_nodata_is_not(tiff):
    east, north = np.meshgrid(np.arange(300) * 1e3 + 400_500, 1_099_500 - np.arange(300) * 1e3)
    values = (east + 2 * north) / 1e3
    values[::7, ::5] = np.nan
    domain = on_map((-3.5, 8, -2, 9), 5)
    found = domain.evaluate(ef.Raster(tiff(values, 400e3, 1100e3, 1e3, crs="EPSG:32630"), "value"))
    east, north = pyproj.Transformer.from_crs(4326, 32630, always_xy=True).transform(
        *to_places(domain, domain.points).T
    )
    error = np.abs(found - (east + 2 * north) / 1e3)
    assert (
        error.max() < 5 * np.sqrt(5) / 2
    )  # half an edge up the gradient, for one-sided means at the outline
    assert np.median(error) < 0.2


def test_values_where_there_is_no_data(tiff):
    values = np.full((10, 10), 3.0)
    values[:, 5:] = np.nan
    path, domain = tiff(values, 0, 10, 1), ef.Domain.rectangle(10, 10, 0.5)
    with pytest.raises(ef.EpifemError, match=r"no data near.*`missing`"):
        domain.evaluate(ef.Raster(path, "value"))
    found = domain.evaluate(ef.Raster(path, "value", missing=-1))
    np.testing.assert_allclose(found[domain.points[:, 0] < 5.6], 3)
    np.testing.assert_allclose(found[domain.points[:, 0] > 8], -1)


@pytest.mark.parametrize("left", [-180, 0])
def test_across_the_antimeridian(tiff, left):
    lon = (left + (np.arange(720) + 0.5) / 2) % 360
    counts = np.where(np.abs(lon - 180) < 1, np.where(lon < 180, 1, 3), 0) * np.ones((4, 1))
    domain = on_map((179, 50, -179, 52), 10)
    density = domain.evaluate(ef.Raster(tiff(counts, left, 52, 0.5, crs="EPSG:4326"), "count"))
    assert domain.integrate(density) == pytest.approx(32)
    east = domain.evaluate("lon") % 360 - 180
    for side, count in ((east < -0.2, 8), (east > 0.2, 24)):
        assert density[side] == pytest.approx(count / (domain.measure / 2), rel=0.05)


def test_only_the_window_of_a_huge_raster_is_read(tmp_path):
    # Ten billion pixels, of which the file stores one tile.
    profile = {"tiled": True, "sparse_ok": True, "bigtiff": "yes", "blockxsize": 1024, "blockysize": 1024}
    with rasterio.open(
        tmp_path / "r.tif",
        "w",
        width=10**5,
        height=10**5,
        count=1,
        dtype="uint8",
        transform=Affine(0.1, 0, -5000, 0, -0.1, 5010),
        **profile,
    ) as file:
        file.write(np.ones((100, 100), "uint8"), 1, window=((50_000, 50_100), (50_000, 50_100)))
    with pytest.warns(ef.EpifemWarning, match="10,000 are in the domain"):
        assert ef.Domain.rectangle(10, 10, 1).integrate(
            ef.Raster(tmp_path / "r.tif", "count")
        ) == pytest.approx(10_000)


def test_scale_band_and_undeclared_nodata(tiff):
    counts = np.full((2, 10, 10), 4)
    counts[1, 4, 4] = -9999
    path, domain = tiff(counts, 0, 10, 1, dtype="int16"), ef.Domain.rectangle(10, 10, 1)
    with rasterio.open(path, "r+") as file:
        file.scales = (0.5, 1)
    assert domain.integrate(ef.Raster(path, "count", band=1)) == pytest.approx(200)
    assert domain.integrate(ef.Raster(path, "count", band=2, nodata=-9999)) == pytest.approx(396)
    for raster, message in [
        (ef.Raster(path, "count"), "2 band"),
        (ef.Raster(path, "value", band=2), "nodata=-9999"),
    ]:
        with pytest.raises(ef.EpifemError, match=message):
            domain.evaluate(raster)


def test_refusals(tiff):
    domain = on_map((10, 0, 11, 1), 30)
    with pytest.raises(ef.EpifemError, match="no data in the domain"):
        domain.evaluate(ef.Raster(tiff(np.ones((3, 3)), 50, 1, 1, crs="EPSG:4326"), "count"))
    path = tiff(np.ones((300, 300)), 600e3, 120e3, 1e3)
    with pytest.raises(ef.EpifemError, match="Give it as `crs`"):
        domain.evaluate(ef.Raster(path, "value"))
    np.testing.assert_allclose(domain.evaluate(ef.Raster(path, "value", crs="EPSG:32632")), 1)
    with pytest.raises(ef.EpifemError, match="2D"):
        ef.Domain.interval(0, 1, 0.5).evaluate(ef.Raster(path, "value"))
    path.write_bytes(path.read_bytes()[:2000])
    with pytest.raises(ef.EpifemError, match="Cannot read"):
        domain.evaluate(ef.Raster(path, "value", crs="EPSG:32632"))


@pytest.mark.parametrize("nodes", [300, 8000])
def test_a_real_island_keeps_its_coastal_people(data, nodes):
    domain = ef.Domain.from_boundary(data / "rasters" / "sao_miguel_concelhos.gpkg", nodes=nodes)
    raster = ef.Raster(data / "rasters" / "sao_miguel_gpw_v411_count_2020.tif", "count")
    assert domain.integrate(raster) == pytest.approx(145_602.97, rel=1e-6)


def test_a_real_country_takes_none_of_its_neighbours_people(data):
    domain = ef.Domain.from_boundary(
        data / "boundaries" / "geoBoundaries-COD-ADM1_simplified.geojson", nodes=8000
    )
    # The reference weights each pixel by its exact overlap with the unsimplified outline.
    assert domain.integrate(ef.Raster(data / "rasters" / "afripop2020.tif", "count")) == pytest.approx(
        288_553.8, rel=0.01
    )
