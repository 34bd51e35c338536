"""A stiffness matrix as conductances that are nowhere negative, as rates of hopping must be.

Edges opposite obtuse angles have negative ones, and dropping them overstates diffusion by a third in 3D.
They are replaced instead by conductances that give every linear function the same net flux at every node.
That keeps each node's drift, and with it the diffusivity on any scale above a few cells.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import cg

_ROUNDING = 1e-9  # of a node's conductances
_ITERATIONS = 400
_HARMLESS = 0.002  # the share of negative conductance below which the error is not worth measuring


def positive_conductances(
    stiffness: sparse.csr_matrix, points: np.ndarray, masses: np.ndarray
) -> tuple[sparse.csr_matrix, float]:
    """A symmetric matrix with no diagonal, and the relative error that is left in the diffusivity."""
    true = sparse.csr_matrix(sparse.diags(stiffness.diagonal()) - stiffness)
    true.eliminate_zeros()
    sizes = np.asarray(abs(true).sum(axis=1)).ravel()
    edges = sparse.triu(true).tocoo()
    wrong = edges.data < -_ROUNDING * np.minimum(sizes[edges.row], sizes[edges.col])
    if not wrong.any():
        return true.maximum(0), 0.0
    a, b = _bypasses(true, edges.row[wrong], edges.col[wrong])
    values = np.append(edges.data, np.zeros(len(a)))
    a, b = np.append(edges.row, a), np.append(edges.col, b)
    fitted = sparse.csr_matrix((_refit(a, b, values, points, sizes), (a, b)), shape=true.shape)
    fitted = sparse.csr_matrix(fitted + fitted.T)
    spread = values * ((points[a] - points[b]) ** 2).sum(axis=1)
    if -spread[spread < 0].sum() < _HARMLESS * spread.sum():
        return fitted, 0.0
    return fitted, _error(true, fitted, points, masses)


def _bypasses(true: sparse.csr_matrix, a: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """New edges that cross the edges a-b, as flipping them would make: between their common neighbours."""
    linked = true.astype(bool).astype(np.float32)
    around = linked[a].multiply(linked[b])
    pairs = sparse.csr_matrix(around.T @ around)
    new = sparse.triu(pairs - pairs.multiply(linked), 1).tocoo()
    return new.row[new.data > 0], new.col[new.data > 0]


def _refit(
    a: np.ndarray, b: np.ndarray, values: np.ndarray, points: np.ndarray, sizes: np.ndarray
) -> np.ndarray:
    """Non-negative least squares for the net fluxes, by projected gradients with Nesterov's momentum."""
    nodes, dim = points.shape
    spans, count = points[b] - points[a], len(a)
    squares = (spans**2).sum(axis=1)

    def by_node(amounts: np.ndarray) -> np.ndarray:
        return np.bincount(a, amounts, nodes) + np.bincount(b, amounts, nodes)

    # The start has about the right spread at each node, since a uniform excess would be slow to iterate away.
    kept = np.maximum(values, 0)
    wanted, clipped = by_node(values * squares), by_node(kept * squares)
    kept *= np.clip((wanted[a] + wanted[b]) / np.maximum(clipped[a] + clipped[b], 1e-300), 0, 1)

    # Edges move in proportion to the weaker of their ends, so that none bridges a near barrier.
    freedom = np.minimum(sizes[a], sizes[b]) / np.sqrt(squares)
    lengths = np.sqrt(by_node(freedom**2 * squares))
    rows = np.stack([a, b], axis=1)[:, :, None] * dim + np.arange(dim)
    entries = np.stack([spans / lengths[a, None], -spans / lengths[b, None]], axis=1) * freedom[:, None, None]
    transposed = sparse.csr_matrix(
        (entries.ravel(), rows.ravel(), np.arange(count + 1) * 2 * dim), shape=(count, nodes * dim)
    )
    fluxes = sparse.csr_matrix(transposed.T)
    target = fluxes @ (values / freedom)
    # An edge may step as far as the stiffest directions at its two ends allow.
    blocks = np.zeros((nodes, dim, dim))
    for end, nodes_of in enumerate((a, b)):
        np.add.at(blocks, nodes_of, entries[:, end, :, None] * entries[:, end, None, :])
    stiffest = np.linalg.eigvalsh(blocks)[:, -1]
    steps = 1 / (stiffest[a] + stiffest[b])
    present = ahead = kept / freedom
    for k in range(_ITERATIONS):
        previous, present = present, np.maximum(ahead - steps * (transposed @ (fluxes @ ahead - target)), 0)
        ahead = present + k / (k + 3) * (present - previous)
    return present * freedom


def _error(
    true: sparse.csr_matrix, fitted: sparse.csr_matrix, points: np.ndarray, masses: np.ndarray
) -> float:
    """The worst relative difference in how fast a slope across the domain levels out, over its directions."""
    slopes = points - np.average(points, axis=0, weights=masses)
    matrices = [sparse.diags(np.asarray(each.sum(axis=1)).ravel()) - each for each in (true, fitted)]
    energies, directions = np.linalg.eigh(slopes.T @ (matrices[0] @ slopes))
    worst = 0.0
    for energy, slope in zip(energies, (slopes @ directions).T, strict=True):
        if energy > 1e-9 * energies[-1]:
            time, rates = 0.1 * (masses @ slope**2) / energy, []
            for matrix in matrices:
                system = sparse.csr_matrix(sparse.diags(masses) + time * matrix)
                scaling = sparse.diags(1 / system.diagonal())
                change = cg(system, time * (matrix @ slope), rtol=1e-5, maxiter=2000, M=scaling)[0]
                rates.append(masses @ (change * slope))
            worst = max(worst, abs(rates[1] / rates[0] - 1))
    return worst
