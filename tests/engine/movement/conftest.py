from dataclasses import dataclass
from functools import cache

import numpy as np
import pytest
import skfem
from scipy import sparse
from scipy.sparse.linalg import splu
from scipy.spatial import Delaunay
from skfem.helpers import dot, grad

from epifem.engine.movement.plan import MovementPlan
from epifem.engine.numbering import banded, dissected


@dataclass
class Problem:
    """A mesh with wrong-sign couplings, assembled without epifem, and its plan."""

    basis: skfem.Basis
    iterative: bool
    explicit: bool = False

    def __post_init__(self):
        self.points = self.basis.mesh.p.T
        self.nodes, dim = self.points.shape
        self.weights = skfem.LinearForm(lambda v, _: v).assemble(self.basis)
        self.stiffness = self.matrix(np.ones(self.basis.nelems))
        numbering = (banded if self.iterative or self.explicit else dissected)(self.stiffness, self.points)
        self.plan = MovementPlan(numbering, explicit=self.explicit, iterative=self.iterative)
        self.natural_dt = self.nodes ** (-2 / dim)  # spreads by about one edge

    def matrix(self, by_cell):
        form = skfem.BilinearForm(lambda u, v, _: by_cell[:, None] * dot(grad(u), grad(v)))
        return form.assemble(self.basis)

    def with_density(self, density):
        return self.matrix(density[self.basis.mesh.t].mean(axis=0))

    def step(self, u, dt, *, matrix=None, steps=1, dtype=np.float64, **options):
        """Takes and returns (nodes, lanes) in the mesh's numbering."""
        matrix = self.stiffness if matrix is None else matrix
        operator = self.plan.operator(matrix, self.weights, dt, dtype=dtype, **options)
        state = np.ascontiguousarray(u[self.plan.order], dtype)
        scratch = self.plan.scratch(u.shape[1], dtype)
        for _ in range(steps):
            operator.apply(state, scratch)
        return state[np.argsort(self.plan.order)]

    def reference(self, u, dt, *, matrix=None, density=None):
        matrix = self.stiffness if matrix is None else matrix
        density = np.ones(self.nodes) if density is None else density
        system = sparse.diags(self.weights * density) + dt * matrix
        return density[:, None] * splu(system.tocsc()).solve(self.weights[:, None] * u)

    def spikes(self, lanes, seed=0):
        u = np.zeros((self.nodes, lanes))
        u[np.random.default_rng(seed).integers(self.nodes, size=lanes), np.arange(lanes)] = 1
        return u


def _basis(dim, side):
    rng = np.random.default_rng(dim)
    if dim == 1:
        return skfem.Basis(skfem.MeshLine(np.cumsum(0.2 + rng.random(side)) / side), skfem.ElementLineP1())
    axis = np.linspace(0, 1, side)
    lattice = (
        skfem.MeshTet.init_tensor(axis, axis, axis) if dim == 3 else skfem.MeshTri.init_tensor(axis, axis)
    )
    inside = (lattice.p > 0) & (lattice.p < 1)
    points = lattice.p + inside * rng.uniform(-0.2, 0.2, lattice.p.shape) / side
    if dim == 3:
        return skfem.Basis(skfem.MeshTet(points, lattice.t), skfem.ElementTetP1(), intorder=1)
    cells = Delaunay((points * [[1], [1.5]]).T).simplices.T.copy()  # stretched: some angles turn obtuse
    return skfem.Basis(skfem.MeshTri(points, cells), skfem.ElementTriP1(), intorder=1)


@cache
def _problem(dim, side, iterative=False, explicit=False):
    return Problem(_basis(dim, side), iterative, explicit)


_KINDS = {"line": (1, 203), "plane": (2, 31), "solid": (3, 9), "iterated solid": (3, 9, True)}


@pytest.fixture(scope="session")
def make_problem():
    return _problem


@pytest.fixture(params=list(_KINDS))
def problem(request):
    return _problem(*_KINDS[request.param])


_ALL_KINDS = _KINDS | {f"explicit {kind}": (*_KINDS[kind], False, True) for kind in ("plane", "solid")}


@pytest.fixture(params=list(_ALL_KINDS))
def any_problem(request):
    return _problem(*_ALL_KINDS[request.param])
