import os
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def data():
    """The folder of real boundaries, rasters, meshes and case counts that is kept outside the project."""
    folder = os.environ.get("EPIFEM_TEST_DATA")
    if not folder:
        pytest.skip("set EPIFEM_TEST_DATA to the folder of outside test data")
    return Path(folder).resolve()


@pytest.fixture(scope="session")
def unstructured():
    """Makes the unit interval, square or cube from randomly displaced nodes, `count` cells along a side."""
    import numpy as np
    import skfem
    from scipy.spatial import Delaunay

    from epifem import Domain

    def make(dim, count, grading=1.0):
        axis = np.linspace(0, 1, count + 1)
        points = np.stack(np.meshgrid(*[axis] * dim), axis=-1).reshape(-1, dim)
        shift = np.random.default_rng(count).uniform(-0.25, 0.25, points.shape) / count
        points = (points + np.where((points > 0) & (points < 1), shift, 0)) ** grading
        if dim == 1:
            return Domain(skfem.MeshLine(points[:, 0]))
        mesh = skfem.MeshTri if dim == 2 else skfem.MeshTet
        return Domain(mesh(points.T.copy(), Delaunay(points).simplices.T.copy()))

    return make


@pytest.fixture(scope="session")
def sir():
    from epifem import Model

    flows = {"infection": "S -> I: beta * S * I / N", "recovery": "I -> R: gamma * I"}
    return Model(["S", "I", "R"], flows, {"beta": 0.3, "gamma": 0.1})


@pytest.fixture(scope="session")
def assert_mean():
    """Checks that samples along the first axis have the expected mean, within `errors` standard errors."""
    import numpy as np

    def check(samples, expected, errors=4.0):
        samples = np.asarray(samples, float)
        error = samples.std(axis=0, ddof=1) / np.sqrt(len(samples))
        score = np.max(np.abs(samples.mean(axis=0) - expected) / error)
        assert score < errors, (
            f"mean {samples.mean(axis=0)}, expected {expected}: {score:.1f} standard errors"
        )

    return check
