"""A stiffness matrix as conductances that are nowhere negative, as rates of hopping must be.

Edges opposite obtuse angles have negative ones, and dropping them overstates diffusion by a third in 3D.
They are replaced instead by conductances that give each node the same drift and mean square displacement.
The drift alone fixes the diffusivity on any scale above a few cells.
"""

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import cg

TOLERATED = 0.02  # error in the diffusivity
_ROUNDING = 1e-9  # of a node's conductances
_HARMLESS = 0.001  # the share of negative conductance that is not worth a fit
_SPREADS = (0.1, 0.01)  # weights to try for the mean square displacement beside the drift
_LONGEST = 4  # a new edge, in edges of the mesh
_MOST_EDGES = 1_000_000
_FEWEST_ITERATIONS, _MOST_ITERATIONS, _WORK = 400, 4000, 2e8  # work is iterations times edges


def positive_conductances(
    stiffness: sparse.csr_matrix, points: np.ndarray, masses: np.ndarray
) -> tuple[sparse.csr_matrix, float]:
    """Conductances between nodes that are never negative, so that individuals can hop by them.

    A symmetric matrix with no diagonal, and the relative error that is left in the diffusivity.
    """
    true = sparse.csr_matrix(sparse.diags(stiffness.diagonal()) - stiffness)
    true.eliminate_zeros()
    sizes = np.asarray(abs(true).sum(axis=1)).ravel()
    edges = sparse.triu(true).tocoo()
    wrong = edges.data < -_ROUNDING * np.minimum(sizes[edges.row], sizes[edges.col])
    if not wrong.any():
        return true.maximum(0), 0.0
    clipped = _symmetric(edges.row, edges.col, _clipped(edges.row, edges.col, edges.data, points), true.shape)
    shares = np.abs(edges.data) / np.maximum(sizes[edges.row], sizes[edges.col])
    if shares[wrong].sum() < _HARMLESS * shares.sum():  # as along a coast
        return clipped, 0.0
    error_of = _yardstick(true, points, masses)
    best, least = clipped, error_of(clipped)
    # How firmly two nodes are joined by short routes. It bounds a new edge, which so bridges no barrier.
    onward = sparse.diags(1 / np.where(sizes > 0, sizes, 1)) @ abs(true)
    ties = abs(true) + abs(true) @ onward
    allowed = true.astype(bool) + _flips(true, edges.row[wrong], edges.col[wrong])
    for reach in range(1, _LONGEST + 1):
        pairs = sparse.triu(ties.multiply(allowed), 1).tocoo()
        a, b = pairs.row, pairs.col
        freedom = np.minimum(np.minimum(sizes[a], sizes[b]), 10.0 ** (reach + 1) * pairs.data)
        values, before = np.asarray(true[a, b]).ravel(), least
        for spread in _SPREADS:
            fitted = _symmetric(a, b, _refit(a, b, values, points, freedom, spread), true.shape)
            if (error := error_of(fitted)) < least:
                best, least = fitted, error
            if least < TOLERATED:
                return best, least
        if least > 0.9 * before or ties.nnz > _MOST_EDGES:
            break
        # A strongly directed diffusivity needs long edges that lie along it.
        ties = ties + ties @ onward if reach > 1 else ties
        allowed = ties.astype(bool)
    return best, least


def _symmetric(a: np.ndarray, b: np.ndarray, values: np.ndarray, shape: tuple[int, int]) -> sparse.csr_matrix:
    half = sparse.csr_matrix((values, (a, b)), shape=shape)
    return sparse.csr_matrix(half + half.T)


def _flips(true: sparse.csr_matrix, a: np.ndarray, b: np.ndarray) -> sparse.csr_matrix:
    """The edges that cross the edges a-b, as flipping them would make: between their common neighbours."""
    linked = true.astype(bool)
    around = linked[a].multiply(linked[b])
    return sparse.csr_matrix(around.T @ around)


def _clipped(a: np.ndarray, b: np.ndarray, values: np.ndarray, points: np.ndarray) -> np.ndarray:
    """The positive conductances, lowered to give about the right mean square displacement at each node."""
    squares, kept = ((points[b] - points[a]) ** 2).sum(axis=1), np.maximum(values, 0)
    wanted, found = (np.bincount(np.append(a, b), np.tile(each * squares, 2)) for each in (values, kept))
    return kept * np.clip((wanted[a] + wanted[b]) / np.maximum(found[a] + found[b], 1e-300), 0, 1)


def _refit(
    a: np.ndarray, b: np.ndarray, values: np.ndarray, points: np.ndarray, freedom: np.ndarray, spread: float
) -> np.ndarray:
    """Non-negative least squares for those moments, by projected gradients with Nesterov's momentum."""
    nodes, spans, ends = len(points), points[b] - points[a], np.stack([a, b], axis=1)
    lengths = np.linalg.norm(spans, axis=1)
    scales, reaches = (
        np.sqrt(np.bincount(ends.ravel(), np.repeat(each**2, 2)))[ends]
        for each in (freedom, freedom * lengths)
    )
    freedom = freedom / lengths
    # What each edge adds at its two ends: to the drift, and to the mean square displacement.
    drifts = np.stack([spans, -spans], axis=1) / scales[..., None]
    entries = np.dstack([drifts, spread * lengths[:, None] ** 2 / reaches]) * freedom[:, None, None]
    dim = entries.shape[2]
    transposed = sparse.csr_matrix(
        (entries.ravel(), (ends[:, :, None] * dim + np.arange(dim)).ravel(), np.arange(len(a) + 1) * 2 * dim),
        shape=(len(a), nodes * dim),
    )
    fluxes = sparse.csr_matrix(transposed.T)
    target = fluxes @ (values / freedom)
    # An edge may step as far as the stiffest directions at its two ends allow.
    blocks = np.zeros((nodes, dim, dim))
    np.add.at(blocks, ends, entries[..., :, None] * entries[..., None, :])
    steps = 1 / np.linalg.eigvalsh(blocks)[ends, -1].sum(axis=1)
    present = ahead = _clipped(a, b, values, points) / freedom
    enough = 1e-4 * np.linalg.norm(fluxes @ present - target)
    for k in range(int(np.clip(_WORK / len(a), _FEWEST_ITERATIONS, _MOST_ITERATIONS))):
        if np.linalg.norm(excess := fluxes @ ahead - target) < enough:
            break
        previous, present = present, np.maximum(ahead - steps * (transposed @ excess), 0)
        ahead = present + k / (k + 3) * (present - previous)
    return present * freedom


def _yardstick(
    true: sparse.csr_matrix, points: np.ndarray, masses: np.ndarray
) -> Callable[[sparse.csr_matrix], float]:
    """The relative L2 error that other conductances make in how slopes across the domain level out."""
    slopes = points - np.average(points, axis=0, weights=masses)
    energies, directions = np.linalg.eigh(slopes.T @ (_laplacian(true) @ slopes))
    moving = energies > 1e-9 * energies[-1]
    slopes = (slopes @ directions[:, moving]).T
    times = 0.1 * (slopes**2 @ masses) / energies[moving]

    def changes(conductances: sparse.csr_matrix) -> np.ndarray:
        matrix, found = _laplacian(conductances), []
        for slope, time in zip(slopes, times, strict=True):
            system = sparse.csr_matrix(sparse.diags(masses) + time * matrix)
            scaling = sparse.diags(1 / system.diagonal())
            found.append(cg(system, time * (matrix @ slope), rtol=1e-5, maxiter=3000, M=scaling)[0])
        return np.array(found)

    right = changes(true)

    def error_of(conductances: sparse.csr_matrix) -> float:
        wrong = changes(conductances) - right
        return float(np.sqrt((wrong**2 @ masses) / (right**2 @ masses)).max())

    return error_of


def _laplacian(conductances: sparse.csr_matrix) -> sparse.csr_matrix:
    return sparse.diags(np.asarray(conductances.sum(axis=1)).ravel()) - conductances
