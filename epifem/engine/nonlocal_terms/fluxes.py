"""Conservative, positive transport along the edges of a mesh, down a potential that is held fixed.

The flux from node i to node j is c_ij (V_i - V_j) times a density on the edge, where c is minus the
stiffness matrix. That density is the donor's, raised to second order by a limited slope. Edges with
c < 0 are kept, since dropping them overstates speeds by a third in 3D; they carry nothing into or out
of an empty node, nor out of a spike. Compartments that feel the same potential move as their sum, which
therefore obeys the one-species equation exactly, and share each flux by their proportions on the edge.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from epifem.engine.compiler.jit import jit
from epifem.engine.nonlocal_terms.geometry import Geometry

# The share of a node's content that may leave in one stage at the donor's density. An edge's density
# is at most twice that, so the node stays positive.
COURANT = 0.45
_NEGLIGIBLE = 1e-14  # of the peak: emptier nodes do not shorten the step, and have their outflow capped
_EMPTY = 1e-280


class Edges(NamedTuple):
    ends: np.ndarray  # (edges, 2)
    conductance: np.ndarray
    vectors: np.ndarray  # (edges, dim), from the first end to the second
    fits: np.ndarray  # (edges, 2, dim): what the difference along an edge adds to the gradient at each end
    weights: np.ndarray  # of the nodes


def edges_of(geometry: Geometry, stiffness: sparse.sparray) -> Edges:
    upper = sparse.triu(stiffness, 1, format="csr").tocoo()
    diagonal = stiffness.diagonal()
    kept = np.abs(upper.data) > 1e-13 * np.minimum(diagonal[upper.row], diagonal[upper.col])
    ends = np.column_stack([upper.row[kept], upper.col[kept]]).astype(np.uint32)
    vectors = geometry.points[ends[:, 1]] - geometry.points[ends[:, 0]]
    scaled = vectors / (vectors**2).sum(axis=1, keepdims=True)
    normal = np.zeros((geometry.count, geometry.dim, geometry.dim))
    np.add.at(normal, ends, (scaled[:, :, None] * vectors[:, None, :])[:, None])
    fits = np.einsum("enab,eb->ena", np.linalg.pinv(normal, hermitian=True)[ends], scaled)
    return Edges(ends, -upper.data[kept], vectors, np.ascontiguousarray(fits), geometry.weights)


@jit
def _gradient(edges: Edges, u: np.ndarray, out: np.ndarray) -> None:
    """Least-squares gradients at the nodes."""
    ends, fits = edges.ends, edges.fits
    out[:] = 0.0
    for e in range(len(ends)):
        i, j = ends[e, 0], ends[e, 1]
        difference = u[j] - u[i]
        for axis in range(out.shape[1]):
            out[i, axis] += fits[e, 0, axis] * difference
            out[j, axis] += fits[e, 1, axis] * difference


@jit(inline="always")
def _on_edge(donor: float, receiver: float, slope: float) -> float:
    """The density on an edge, by Koren's limiter. `slope` is the donor's gradient times the edge."""
    ahead = receiver - donor
    behind = 2 * slope - ahead
    third_order = (2 * ahead + behind) / 6
    rise = max(0.0, min(ahead, behind, third_order)) + min(0.0, max(ahead, behind, third_order))
    return min(max(donor + rise, 0.5 * donor), 2 * donor)


@jit
def _edge_densities(
    edges: Edges, drive: np.ndarray, u: np.ndarray, gradient: np.ndarray, out: np.ndarray
) -> None:
    ends, vectors, conductance = edges.ends, edges.vectors, edges.conductance
    _gradient(edges, u, gradient)
    for e in range(len(ends)):
        side = np.uint64(drive[e] < 0)
        donor, receiver = ends[e, side], ends[e, np.uint64(1) - side]
        slope = 0.0
        for axis in range(vectors.shape[1]):
            slope += gradient[donor, axis] * vectors[e, axis]
        value = _on_edge(u[donor], u[receiver], -slope if side else slope)
        out[e] = min(value, 2 * u[receiver]) if conductance[e] < 0 else value


@jit
def _resolved(edges: Edges, u: np.ndarray) -> np.ndarray:
    """How well the mesh resolves the density at each node.

    1 at a node with up to twice the mean density of its neighbours, falling to 0 at three times.
    """
    ends = edges.ends
    around, degree = np.zeros(len(u)), np.zeros(len(u))
    for e in range(len(ends)):
        for side in range(2):
            around[ends[e, side]] += u[ends[e, 1 - side]]
            degree[ends[e, side]] += 1
    for i in range(len(u)):
        around[i] = min(max(3 - u[i] * degree[i] / (around[i] + _EMPTY), 0.0), 1.0)
    return around


@jit
def _drives(edges: Edges, potential: np.ndarray, resolved: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each edge's flux per unit of density, and each node's rate of leaving.

    Edges with c < 0 lead uphill. Out of a spike they would keep a collapsed swarm circling for ever, at
    the shortest substep, so they fade where the donor is not `resolved`.
    """
    ends = edges.ends
    drive, leaving = np.empty(len(ends)), np.zeros(len(potential))
    for e in range(len(ends)):
        drive[e] = edges.conductance[e] * (potential[ends[e, 0]] - potential[ends[e, 1]])
        donor = ends[e, np.uint64(drive[e] < 0)]
        if edges.conductance[e] < 0:
            drive[e] *= resolved[donor]
        leaving[donor] += abs(drive[e])
    for i in range(len(leaving)):
        leaving[i] /= edges.weights[i]
    return drive, leaving


@jit
def _sum_into(u: np.ndarray, total: np.ndarray) -> None:
    total[:] = 0.0
    for c in range(len(u)):
        for i in range(len(total)):
            total[i] += u[c, i]


@jit
def _fastest(total: np.ndarray, leaving: np.ndarray) -> float:
    floor, fastest = _NEGLIGIBLE * total.max(), 0.0
    for i in range(len(total)):
        if total[i] > floor:
            fastest = max(fastest, leaving[i])
    return fastest


@jit
def leaving_rate(edges: Edges, potential: np.ndarray, total: np.ndarray) -> float:
    """The highest rate at which an occupied node empties."""
    return _fastest(total, _drives(edges, potential, _resolved(edges, total))[1])


@jit
def _euler_stage(
    edges: Edges, drive: np.ndarray, leaving: np.ndarray, u: np.ndarray, step: float, out: np.ndarray
) -> None:
    ends, weights = edges.ends, edges.weights
    members, count = u.shape
    total, gradient = np.empty(count), np.empty((count, edges.vectors.shape[1]))
    carried, shares = np.empty(len(ends)), np.empty((members if members > 1 else 0, len(ends)))
    _sum_into(u, total)
    _edge_densities(edges, drive, total, gradient, carried)
    for c in range(len(shares)):
        _edge_densities(edges, drive, u[c], gradient, shares[c])
    allowed = np.empty(count)
    for i in range(count):
        allowed[i] = min(step, COURANT / leaving[i]) if total[i] > _EMPTY else 0.0
    out[:] = 0.0
    for e in range(len(ends)):
        side = np.uint64(drive[e] < 0)
        donor, receiver = ends[e, side], ends[e, np.uint64(1) - side]
        amount = allowed[donor] * abs(drive[e]) * carried[e]
        if members == 1:
            out[0, donor] -= amount
            out[0, receiver] += amount
        elif amount > 0:
            # Go from the donor's proportions towards the edge's, as far as leaves every member positive.
            on_edge = _EMPTY
            for c in range(members):
                on_edge += shares[c, e]
            per_edge, per_donor = 1 / on_edge, 1 / total[donor]
            room = 2.2 * total[donor] / carried[e] - 1
            blend = 1.0 if on_edge > 1e20 * _EMPTY else 0.0
            for c in range(members):
                own = u[c, donor] * per_donor
                gain = shares[c, e] * per_edge - own
                if blend * gain > room * own:
                    blend = room * own / gain
            for c in range(members):
                part = amount * ((1 - blend) * u[c, donor] * per_donor + blend * shares[c, e] * per_edge)
                out[c, donor] -= part
                out[c, receiver] += part
    for c in range(members):
        for i in range(count):
            out[c, i] = max(u[c, i] + out[c, i] / weights[i], 0.0)  # only underflow can be negative


@jit
def transport(edges: Edges, potential: np.ndarray, u: np.ndarray, duration: float, shortest: float) -> None:
    """Move `u` (members, nodes) in place, by strong-stability-preserving Runge-Kutta steps of order 2.

    No step is under `shortest`. A node that would empty sooner takes about that long.
    """
    total, first, second = np.empty(u.shape[1]), np.empty_like(u), np.empty_like(u)
    _sum_into(u, total)
    drive, leaving = _drives(edges, potential, _resolved(edges, total))
    while duration > 0:
        _sum_into(u, total)
        steps = np.ceil(duration * min(_fastest(total, leaving) / COURANT, 1 / shortest))
        step = duration / steps if steps > 1 else duration
        _euler_stage(edges, drive, leaving, u, step, first)
        _euler_stage(edges, drive, leaving, first, step, second)
        for c in range(len(u)):
            for i in range(u.shape[1]):
                u[c, i] = 0.5 * (u[c, i] + second[c, i])
        duration -= step
