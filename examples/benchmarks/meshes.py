"""The meshes of the workloads."""

import numpy as np
import shapely
import skfem
from cases import Case, outbreak

import epifem as ef


def case_on(domain: ef.Domain, population=80.0, **settings) -> Case:
    return Case(domain.points, domain.mesh.t.T, outbreak(domain.points, population), **settings)


def country(nodes: int | None = None, **settings) -> Case:
    """Côte d'Ivoire as shipped, with its population, or its outline meshed anew and evenly peopled."""
    domain = ef.Domain.example("ivory_coast")
    if nodes is None:
        return case_on(domain, domain.evaluate("population"), **settings)
    edges = domain.points[domain.mesh.facets[:, domain.mesh.boundary_facets()].T]
    outline = shapely.build_area(shapely.multilinestrings(edges))
    return case_on(ef.Domain.from_boundary(outline, nodes=nodes), **settings)


def italy(**settings) -> Case:
    domain = ef.Domain.example("italy")
    return case_on(domain, domain.evaluate("population"), **settings)


def square(nodes: int, side: float = 570.0, **settings) -> Case:
    """Nearly equilateral triangles on a square with the country's area."""
    return case_on(ef.Domain.rectangle(side, side, side / np.sqrt(0.866 * nodes)), **settings)


def cube(nodes: int, side: float = 190.0, **settings) -> Case:
    """Tetrahedra on a displaced lattice: as on any real solid, all edges couple, many with the wrong sign."""
    axis = np.linspace(0, side, round(nodes ** (1 / 3)))
    lattice = skfem.MeshTet.init_tensor(axis, axis, axis)
    shift = np.random.default_rng(0).uniform(-0.15, 0.15, lattice.p.shape) * axis[1]
    points = (lattice.p + shift * ((lattice.p > 0) & (lattice.p < side))).T
    return Case(points, lattice.t.T, outbreak(points, 80.0), **settings)


def centres(extent: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The centres of about `count` equal squares or cubes that fill a box, and simplices that join them."""
    spacing = (np.prod(extent) / count) ** (1 / len(extent))
    axes = [(np.arange(max(2, round(side / spacing))) + 0.5) * spacing for side in extent]
    mesh = (skfem.MeshTri if len(axes) == 2 else skfem.MeshTet).init_tensor(*axes)
    order = np.lexsort(mesh.p[::-1])
    return mesh.p.T[order], np.argsort(order)[mesh.t.T]
