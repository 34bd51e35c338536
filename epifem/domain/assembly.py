"""P1 finite elements on one mesh, kept edge by edge so that a new coefficient costs one sparse product."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from epifem.domain import simplices
from epifem.domain.locate import Locator


def skfem_mesh(points: np.ndarray, cells: np.ndarray, **options: Any) -> Any:
    """The scikit-fem mesh of these nodes and cells."""
    import skfem

    kind = {2: skfem.MeshLine1, 3: skfem.MeshTri1, 4: skfem.MeshTet1}[cells.shape[1]]
    return kind(np.array(points.T, order="C"), np.array(cells.T, order="C"), **options)


def couplings(points: np.ndarray, cells: np.ndarray, tensors: np.ndarray | None = None) -> np.ndarray:
    """The off-diagonal stiffness of each cell (cells x edges), for div(tensor grad .) or the Laplacian.

    scikit-fem gets the cells detached from each other, each in its own tangent plane. On a curved surface
    that gives the Laplace-Beltrami operator, and far from the origin it loses no digits.
    """
    import skfem
    from skfem.helpers import dot, grad, mul

    count, vertices = cells.shape
    rank = vertices - 1
    edges = simplices.spans(points, cells)
    if rank < points.shape[1]:
        frames = simplices.tangent_frames(edges)
        edges = edges @ frames.transpose(0, 2, 1)
        if tensors is not None:
            tensors = frames @ tensors @ frames.transpose(0, 2, 1)
    corners = np.concatenate([np.zeros((count, 1, rank)), edges], axis=1)
    mesh = skfem_mesh(corners.reshape(-1, rank), np.arange(count * vertices).reshape(count, vertices))
    # P1 gradients are constant in a cell, so its centroid is an exact quadrature rule.
    centroid = np.full((rank, 1), 1 / vertices), np.array([1 / np.prod(np.arange(1, vertices))])
    # The mesh's own mapping would form a reference cycle with it, and each chunk would outlive its use.
    basis = skfem.CellBasis(
        mesh, mesh.elem(), skfem.MappingAffine(mesh), quadrature=centroid, disable_doflocs=True
    )
    if tensors is None:
        form = skfem.BilinearForm(lambda u, v, _: dot(grad(u), grad(v)))
    else:
        diffusivity = np.ascontiguousarray(tensors.transpose(1, 2, 0))[..., None]
        form = skfem.BilinearForm(lambda u, v, _: dot(mul(diffusivity, grad(u)), grad(v)))
    first, second = simplices.local_edges(vertices)
    return form.elemental(basis).data.reshape(vertices, vertices, count)[first, second].T


class Elements:
    """Nodes and cells, with what follows from them alone. Copies of a domain share one."""

    def __init__(self, points: np.ndarray, cells: np.ndarray) -> None:
        self.points = simplices.frozen(points, np.float64)
        self.cells = simplices.frozen(cells, np.int32)

    def __reduce__(self) -> tuple:
        return Elements, (self.points, self.cells)

    @cached_property
    def measures(self) -> np.ndarray:
        return simplices.frozen(simplices.measures(self.points, self.cells), np.float64)

    @cached_property
    def weights(self) -> np.ndarray:
        vertices = self.cells.shape[1]
        shares = np.repeat(self.measures / vertices, vertices)
        return simplices.frozen(np.bincount(self.cells.ravel(), shares, len(self.points)), np.float64)

    @cached_property
    def locator(self) -> Locator:
        return Locator(self.points, self.cells)

    @cached_property
    def _numbered_edges(self) -> tuple[np.ndarray, np.ndarray]:
        first, second = (self.cells[:, ends] for ends in simplices.local_edges(self.cells.shape[1]))
        keys = np.minimum(first, second).astype(np.int64)
        keys *= len(self.points)
        keys += np.maximum(first, second)
        del first, second
        distinct = np.sort(keys, axis=None)
        distinct = distinct[np.diff(distinct, prepend=-1) > 0]
        edges = simplices.frozen(np.divmod(distinct, len(self.points)), np.int32)
        return edges, np.searchsorted(distinct, keys).astype(np.int32)

    @property
    def edges(self) -> np.ndarray:
        """The lower and the higher node of each edge, as 2 x edges."""
        return self._numbered_edges[0]

    @property
    def cell_edges(self) -> np.ndarray:
        """The edges of each cell, as positions in `edges`: cells x edges of a cell."""
        return self._numbered_edges[1]

    @cached_property
    def _pattern(self) -> sparse.csr_matrix:
        """The matrices' sorted sparsity pattern.

        Each entry holds its position among the edges followed by the nodes.
        """
        low, high = self.edges
        nodes = np.arange(len(self.points), dtype=np.int32)
        edges = np.arange(len(low), dtype=np.int32)
        positions = np.concatenate([edges, nodes + len(low), edges])
        where = np.concatenate([high, nodes, low]), np.concatenate([low, nodes, high])
        pattern = sparse.csr_matrix((positions, where), shape=(len(nodes), len(nodes)))
        pattern.sort_indices()
        return pattern

    def sum_by_edge(self, values: np.ndarray) -> sparse.csc_matrix:
        """The map (edges x cells) from a factor per cell to the sums of factor * values on each edge."""
        count, width = self.cell_edges.shape
        return sparse.csc_matrix(
            (values.ravel(), self.cell_edges.ravel(), np.arange(count + 1) * width),
            shape=(self.edges.shape[1], count),
        )

    @cached_property
    def laplacian_by_cell(self) -> sparse.csc_matrix:
        """The map from a diffusivity per cell to the stiffness of each edge."""
        values = np.empty(self.cell_edges.shape)
        for part in simplices.chunks(len(values) if values.size else 0):
            values[part] = couplings(self.points, self.cells[part])
        return self.sum_by_edge(values)

    def matrix(self, on_edges: np.ndarray, row_sums: np.ndarray | float = 0.0) -> sparse.csr_matrix:
        """The symmetric matrix with these off-diagonal entries and row sums. Zeros are kept."""
        pattern, nodes = self._pattern, len(self.points)
        diagonal = row_sums - sum(np.bincount(ends, on_edges, nodes) for ends in self.edges)
        data = np.concatenate([on_edges, diagonal], dtype=np.float64)[pattern.data]
        matrix = sparse.csr_matrix((data, pattern.indices.copy(), pattern.indptr.copy()), shape=pattern.shape)
        matrix.has_canonical_format = True
        return matrix

    @cached_property
    def stiffness(self) -> sparse.csr_matrix:
        return _read_only(self.matrix(self.laplacian_by_cell @ np.ones(len(self.cells))))

    @cached_property
    def mass(self) -> sparse.csr_matrix:
        # The product of two different hat functions averages 1 / (v (v + 1)) over a cell of v vertices.
        vertices = self.cells.shape[1]
        products = np.full(self.cell_edges.shape, 1 / (vertices * (vertices + 1)))
        return _read_only(self.matrix(self.sum_by_edge(products) @ self.measures, self.weights))


def _read_only(matrix: sparse.csr_matrix) -> sparse.csr_matrix:
    for array in (matrix.data, matrix.indices, matrix.indptr):
        array.flags.writeable = False
    return matrix
