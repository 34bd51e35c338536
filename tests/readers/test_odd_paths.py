import shutil

import geopandas
import numpy as np
import pytest
import rasterio
import shapely

import epifem as ef
from epifem.readers.gis_files import layers

ODD = ["!maps/b", "old.zip!/a!b", "a;b #1 %20 é/c;d"]


@pytest.mark.parametrize("name", ODD)
@pytest.mark.parametrize("suffix", [".gpkg", ".shp", ".fgb", ".gdb", ".geojson", ".zip"])
def test_a_boundary_is_read_whatever_its_path(name, suffix, tmp_path):
    (plain := tmp_path / "plain").mkdir()
    frame = geopandas.GeoDataFrame({"name": ["é"]}, geometry=[shapely.box(0, 8, 2, 10)], crs=4326)
    frame.to_file(
        plain / f"b{suffix.replace('.zip', '.shp')}", driver="OpenFileGDB" if suffix == ".gdb" else None
    )
    (tmp_path / name).parent.mkdir()
    if suffix == ".zip":
        shutil.make_archive(tmp_path / name, "zip", plain)
    for file in list(plain.iterdir()):
        file.rename(tmp_path / f"{name}{file.suffix}")
    (layer,) = layers(tmp_path / f"{name}{suffix}")
    table, shapes, crs = layer.read()
    assert (list(table["name"]), shapes[0].area, crs) == (["é"], pytest.approx(4), "EPSG:4326")


@pytest.mark.parametrize("name", ODD)
def test_a_raster_is_read_whatever_its_path(name, tmp_path):
    place = rasterio.Affine(1, 0, -1, 0, -1, 3)
    with rasterio.open(tmp_path / "a.tif", "w", "GTiff", 4, 4, 1, None, place, "float32") as raster:
        raster.write(np.full((1, 4, 4), 7, "float32"))
    (tmp_path / name).parent.mkdir()
    path = (tmp_path / "a.tif").rename(tmp_path / f"{name}.tif")
    np.testing.assert_allclose(ef.Domain.rectangle(2, 2, 1).evaluate(ef.Raster(path, "value")), 7)
