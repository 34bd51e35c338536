"""The stiffness matrix of diffusion with a varying coefficient."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from epifem.domain.assembly import Elements, couplings
from epifem.domain.places import describe_node
from epifem.domain.simplices import chunks
from epifem.errors import EpifemError

if TYPE_CHECKING:
    from epifem.domain.domain import Domain

_ROUNDING = 1e-7  # of a cell's largest coupling


def diffusion_matrix(
    domain: Domain, diffusivity: ArrayLike, density: ArrayLike | None = None
) -> sparse.csr_matrix:
    """The stiffness of -div(D p grad .) with no boundary flux, on the pattern of `domain.stiffness`.

    D is a number, a nodal array, a (dim, dim) tensor or one tensor per node; p is `density`, or 1. In a cell
    D is the harmonic mean of the nodes, so that a zero is a barrier, and p is their arithmetic mean. Tensors
    are averaged, then scaled by the harmonic over the arithmetic mean of their traces. A node where p is
    zero is empty land: it has no part in the mean, and none of its edges conducts.
    """
    elements = domain._elements
    cells = elements.cells
    values = np.asarray(diffusivity, np.float64)
    factor, inhabited = np.ones(len(cells)), np.array(True)
    if density is not None:
        density = _non_negative(domain, np.asarray(density, np.float64), "residence density")
        inhabited = density > 0
        share = _mean(inhabited.astype(float), cells)
        factor = np.divide(_mean(density, cells), share, out=np.zeros_like(share), where=share > 0)
    if values.ndim < 2:
        factor *= _harmonic_mean(_non_negative(domain, values, "diffusivity"), cells)
        return _assemble(elements, elements.laplacian_by_cell, factor, inhabited)
    if domain.dim == 0:
        return elements.matrix(np.empty(0))
    tensors = _tensors(domain, values)
    traces = np.einsum("nii->n", tensors)
    mean = _mean(traces, cells)
    factor *= np.divide(_harmonic_mean(traces, cells), mean, out=np.zeros_like(mean), where=mean > 0)
    local = np.empty(elements.cell_edges.shape)
    for part in chunks(len(cells)):
        local[part] = couplings(elements.points, cells[part], _mean(tensors, cells[part]))
    return _assemble(elements, elements.sum_by_edge(local), factor, inhabited)


def _assemble(
    elements: Elements, by_cell: sparse.csc_matrix, factor: np.ndarray, inhabited: np.ndarray
) -> sparse.csr_matrix:
    """The matrix of each cell's couplings times its factor, less the edges that touch empty land.

    A cell that has lost edges keeps only those that conduct the right way, or it could amplify a
    difference. What is mere rounding goes too: an epidemic would regrow from it beyond a diagonal gap.
    """
    if inhabited.all() or inhabited.ndim == 0:
        return elements.matrix(by_cell @ factor)
    border = np.flatnonzero(~inhabited[elements.cells].all(axis=1) & (factor > 0))
    cut = by_cell[:, border]
    local = cut.data.reshape(len(border), elements.cell_edges.shape[1])
    conducts = local < -_ROUNDING * np.abs(local).max(axis=1, keepdims=True)
    cut.data = (local * conducts).ravel()
    whole = factor.copy()
    whole[border] = 0
    return elements.matrix((by_cell @ whole + cut @ factor[border]) * inhabited[elements.edges].all(axis=0))


def _mean(values: np.ndarray, cells: np.ndarray) -> np.ndarray:
    if values.ndim == 0:
        return np.full(len(cells), values)
    total = values[cells[:, 0]]
    for nodes in cells.T[1:]:
        total += values[nodes]
    return total / cells.shape[1]


def _harmonic_mean(values: np.ndarray, cells: np.ndarray) -> np.ndarray:
    if values.ndim == 0:
        return values
    with np.errstate(divide="ignore", over="ignore"):
        return 1 / _mean(1 / np.abs(values), cells)  # abs: 1 / -0.0 would cancel 1 / 0.0


def _non_negative(domain: Domain, values: np.ndarray, what: str) -> np.ndarray:
    nodes = len(domain.points)
    if values.shape not in ((), (nodes,)):
        raise EpifemError(
            f"The {what} has shape {values.shape}. Give a number or one value per node ({nodes:,})."
        )
    bad = np.flatnonzero(~(np.isfinite(values) & (values >= 0)))
    if len(bad):
        where = f" at {describe_node(domain, bad[0])}" if values.ndim else ""
        raise EpifemError(
            f"The {what} is {values.flat[bad[0]]:g}{where}. Give finite values, not negative ones."
        )
    return values


def _tensors(domain: Domain, values: np.ndarray) -> np.ndarray:
    """One symmetric, positive semi-definite tensor per node."""
    nodes, dim = domain.points.shape
    if values.shape not in ((dim, dim), (nodes, dim, dim)):
        raise EpifemError(
            f"The diffusivity has shape {values.shape}. A tensor on this domain has shape {(dim, dim)} "
            f"or {(nodes, dim, dim)}."
        )
    tensors = values.reshape(-1, dim, dim)

    def refuse(bad: np.ndarray, fault: str) -> None:
        if bad.any():
            node = int(bad.argmax())
            where = f" at {describe_node(domain, node)}" if values.ndim == 3 else ""
            raise EpifemError(
                f"The diffusivity tensor {tensors[node].tolist()}{where} {fault}. "
                "Give a finite, symmetric tensor with no negative eigenvalue."
            )

    refuse(~np.isfinite(tensors).all(axis=(1, 2)), "is not finite")
    rounding = 1e-10 * np.abs(tensors).max(axis=(1, 2))
    refuse(np.abs(tensors - tensors.transpose(0, 2, 1)).max(axis=(1, 2)) > rounding, "is not symmetric")
    refuse(np.linalg.eigvalsh(tensors)[:, 0] < -rounding, "is negative in one direction")
    return np.broadcast_to(tensors, (nodes, dim, dim))
