import numpy as np
import pytest
import skfem

from epifem import Domain
from epifem.domain.parts import Parts

# Côte d'Ivoire's neighbourhood, in km.
PROJECTION = "+proj=laea +lat_0=7.5 +lon_0=-5.5 +datum=WGS84 +units=km"
NAMES = ("Vallée d'Aoste: <b>nord</b> ?>", 'Ñuble "sud" & 東京', "a\\b --> $EndNodes")


@pytest.fixture(scope="session")
def jittered():
    """An unstructured mesh of the unit interval, square or cube: a lattice with its inner nodes moved."""

    def make(dim, steps, seed=0):
        kind = (skfem.MeshLine1, skfem.MeshTri1, skfem.MeshTet1)[dim - 1]
        axis = np.linspace(0, 1, steps + 1)
        mesh = skfem.MeshLine(axis) if dim == 1 else kind.init_tensor(*[axis] * dim)
        shifts = np.random.default_rng(seed).uniform(-0.2, 0.2, mesh.p.shape) / steps
        return kind(mesh.p + shifts * ((mesh.p > 0) & (mesh.p < 1)), mesh.t)

    return make


@pytest.fixture(scope="session")
def country():
    """A geographic 300 x 200 km rectangle: three awkwardly named strips, one in no region, codes, a field."""
    import pyproj

    plain = Domain.rectangle(300, 200, 25)
    return Domain._of(
        Parts(
            plain.points - [150.0, 100.0] + 1 / 3,
            plain.cells,
            pyproj.CRS(PROJECTION).to_wkt(),
            NAMES,
            np.digitize(plain.points[:, 0], [40, 120, 220]) - 1,
            {"code": ["007", "012", "130"]},
            {"population": np.pi + plain.points[:, 0], "densité": np.sin(plain.points[:, 1])},
            ["Dropped an island of 3 km²."],
        )
    )


@pytest.fixture(scope="session")
def assert_same():
    def check(found, expected):
        for name in ("points", "cells", "node_regions", "weights"):
            np.testing.assert_array_equal(getattr(found, name), getattr(expected, name), strict=True)
        for name in ("regions", "notes", "_region_codes", "crs"):
            assert getattr(found, name) == getattr(expected, name)
        assert list(found.fields) == list(expected.fields)
        for name, values in expected.fields.items():
            np.testing.assert_array_equal(found.fields[name], values, strict=True)

    return check
