import warnings

import numpy as np
import pytest
import shapely

import epifem as ef
from epifem.engine.nonlocal_terms.convolution import Convolution
from epifem.engine.nonlocal_terms.geometry import Geometry
from epifem.expressions import parse


@pytest.fixture(scope="session")
def convolution():
    """Makes the operator of one kernel."""

    def make(domain, text, tolerance=None):
        geometry = Geometry(domain.points, domain.weights, domain.cells)
        return Convolution(geometry, [((parse(text), 0),)], tolerance)

    return make


@pytest.fixture(scope="session")
def coast():
    """Italy and its islands, with small triangles along the coast and large ones inland."""
    italy = ef.Domain.example("italy")
    edges = italy.points[italy.mesh.facets[:, italy.mesh.boundary_facets()].T]
    outline = shapely.build_area(shapely.multilinestrings(edges))
    with warnings.catch_warnings(action="ignore", category=ef.EpifemWarning):
        mesh = ef.Domain.from_boundary(outline, size=20).mesh
    for _ in range(3):
        mesh = mesh.refined(np.flatnonzero(np.isin(mesh.t, mesh.boundary_nodes()).any(axis=0)))
    domain = ef.Domain(mesh)
    assert len(domain.weights) > 5000 and domain.weights.max() > 100 * domain.weights.min()
    return domain


@pytest.fixture(scope="session")
def hump():
    """A smooth density of the given mass within `radius` of `centre`."""

    def make(domain, radius, mass=1.0, centre=0.0):
        values = np.maximum(1 - ((domain.points - centre) ** 2).sum(axis=1) / radius**2, 0) ** 2
        return mass * values / domain.integrate(values)

    return make
