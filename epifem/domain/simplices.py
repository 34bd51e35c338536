"""The geometry of segments, triangles and tetrahedra, in any number of coordinates."""

from collections.abc import Iterator
from itertools import combinations
from math import factorial

import numpy as np

CELL_NAMES = {1: "points", 2: "segments", 3: "triangles", 4: "tetrahedra"}


def frozen(values: object, dtype: type) -> np.ndarray:
    """A read-only, C-contiguous copy."""
    array: np.ndarray = np.array(values, dtype=dtype, order="C")
    array.flags.writeable = False
    return array


def chunks(count: int, size: int = 32_768) -> Iterator[slice]:
    """Slices short enough that the temporaries of a large mesh stay small."""
    return (slice(start, min(start + size, count)) for start in range(0, count, size))


def local_edges(vertices: int) -> tuple[np.ndarray, np.ndarray]:
    """The two ends of each edge of a simplex."""
    first, second = np.triu_indices(vertices, 1)
    return first, second


def spans(points: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """The edge vectors that leave each cell's first vertex: cells x (vertices - 1) x dim."""
    corners = points[cells]
    return corners[:, 1:] - corners[:, :1]


def determinant(rows: np.ndarray) -> np.ndarray:
    """Determinants of stacked 1 x 1, 2 x 2 or 3 x 3 matrices; LAPACK is slow at these sizes."""
    if rows.shape[1] == 1:
        return rows[:, 0, 0]
    if rows.shape[1] == 2:
        return rows[:, 0, 0] * rows[:, 1, 1] - rows[:, 0, 1] * rows[:, 1, 0]
    return np.einsum("ij,ij->i", rows[:, 0], np.cross(rows[:, 1], rows[:, 2]))


def measures(points: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """The length, area or volume of each cell. A lone point has measure 1."""
    rank = cells.shape[1] - 1
    result = np.ones(len(cells))
    for part in chunks(len(cells) if rank else 0):
        edges = spans(points, cells[part])
        if rank == points.shape[1]:
            result[part] = np.abs(determinant(edges))
        else:
            result[part] = np.linalg.norm(
                edges[:, 0] if rank == 1 else np.cross(edges[:, 0], edges[:, 1]), axis=1
            )
    return result / factorial(rank)


def edge_lengths(points: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """The lengths of each cell's edges: cells x edges, in the order of `local_edges`."""
    first, second = local_edges(cells.shape[1])
    result = np.empty((len(cells), len(first)))
    for part in chunks(len(cells)):
        vectors = points[cells[part, first]] - points[cells[part, second]]
        result[part] = np.sqrt(np.einsum("ijk,ijk->ij", vectors, vectors))
    return result


def tangent_frames(edges: np.ndarray) -> np.ndarray:
    """Orthonormal rows that span the same line or plane as each cell's edge vectors."""
    return np.linalg.qr(edges.transpose(0, 2, 1)).Q.transpose(0, 2, 1)


def row_keys(rows: np.ndarray) -> np.ndarray:
    """An integer below 2**62 for each row, equal for rows that hold the same nodes in any order."""
    rows = np.sort(rows, axis=1)
    nodes = int(rows.max()) + 1
    keys = rows[:, 0].astype(np.int64)
    for column in rows.T[1:]:
        if (int(keys.max()) + 1) * nodes >= 2**62:
            keys = np.unique(keys, return_inverse=True)[1]
        keys *= nodes
        keys += column
    return keys


def facets(cells: np.ndarray) -> np.ndarray:
    """The facets of every cell, cell after cell, each without one vertex, from the last to the first."""
    vertices = cells.shape[1]
    return cells[:, list(combinations(range(vertices), vertices - 1))].reshape(-1, vertices - 1)


def boundary_facets(cells: np.ndarray) -> np.ndarray:
    """The facets that belong to one cell only."""
    every = facets(cells)
    keys = row_keys(every)
    order = keys.argsort()
    new = np.diff(keys[order], prepend=-1, append=-1) != 0
    return every[np.sort(order[new[:-1] & new[1:]])]
