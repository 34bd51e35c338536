"""The Neumann eigenfunctions of a domain."""

import numpy as np
from scipy import linalg, sparse

from epifem.domain.domain import Domain
from epifem.errors import EpifemError, plural


def neumann_modes(domain: Domain, count: int) -> np.ndarray:
    """The first eigenfunctions of the Laplacian with no flux through the boundary.

    (nodes, count): orthonormal under the lumped mass, by rising eigenvalue, the first one constant.
    """
    from scipy.sparse.linalg import eigsh

    nodes, root = len(domain.weights), np.sqrt(domain.weights)
    if count > nodes:
        raise EpifemError(
            f"The spectrum has {count} terms, but this domain has only {plural(nodes, 'node')}. "
            "Shorten the spectrum or refine the mesh."
        )
    scaled = sparse.diags(1 / root) @ domain.stiffness @ sparse.diags(1 / root)
    if count == 1:
        vectors = root[:, None]
    elif nodes < max(300, 4 * count):
        vectors = linalg.eigh(scaled.toarray(), subset_by_index=(0, count - 1))[1]
    else:
        start = np.random.default_rng(0).standard_normal(nodes)
        shift = -1 / np.sum(np.ptp(domain.points, axis=0) ** 2)
        values, vectors = eigsh(scaled.tocsc(), count, sigma=shift, v0=start)
        vectors = vectors[:, np.argsort(values)]
    # On a domain in pieces, several modes have eigenvalue 0 and none need be the constant one.
    nearest = int(np.argmax(np.abs(root @ vectors)))
    vectors = linalg.qr(np.column_stack([root, np.delete(vectors, nearest, axis=1)]), mode="economic")[0]
    leading = np.argmax(np.abs(vectors) > 0.1 * np.abs(vectors).max(axis=0), axis=0)
    return vectors * np.sign(vectors[leading, np.arange(count)]) / root[:, None]
