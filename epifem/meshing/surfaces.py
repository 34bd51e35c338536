"""Closed triangulated surfaces, and which of them lie inside which."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from epifem.errors import EpifemError

_FACET = np.dtype([("normal", "<f4", 3), ("corners", "<f4", (3, 3)), ("colour", "<u2")])


@dataclass(frozen=True, eq=False)
class Surface:
    """The closed, triangulated surface of a solid.

    `shell` numbers each triangle's connected surface, and `body` each shell's outer one.
    """

    points: np.ndarray
    triangles: np.ndarray
    shell: np.ndarray
    body: np.ndarray
    volume: float
    area: float


def read_surface(path: Path) -> Surface:
    points, triangles = _welded(_corners(path))
    ends = np.stack([triangles, np.roll(triangles, -1, axis=1)], axis=-1).reshape(-1, 2)
    _, edge, uses = np.unique(np.sort(ends) @ [len(points), 1], return_inverse=True, return_counts=True)
    if not len(uses) or (uses != 2).any():
        raise EpifemError(
            f"The surface in {path.name} is not closed: {np.sum(uses == 1):,} edges have one triangle and "
            f"{np.sum(uses > 2):,} more than two. Close it, or run on the surface itself with Domain.read."
        )
    triangles, shell = _oriented(triangles, ends, edge)
    a, b, c = (points - points.mean(axis=0))[triangles].transpose(1, 0, 2)
    volumes = np.abs(np.bincount(shell, np.einsum("ij,ij->i", a, np.cross(b, c)))) / 6

    within = _nesting(points[triangles], shell, path.name)
    depth = within.sum(axis=1)
    cavity = depth % 2 == 1
    body = np.where(cavity, (within * (depth + 1)).argmax(axis=1), np.arange(len(depth)))
    area = np.linalg.norm(np.cross(b - a, c - a), axis=1).sum() / 2
    return Surface(points, triangles, shell, body, float(volumes @ np.where(cavity, -1, 1)), float(area))


def _corners(path: Path) -> np.ndarray:
    """The corners of an STL file's triangles, as triangles x 3 x 3.

    A binary file may begin with "solid" too, so it is known by its length.
    """
    raw = path.read_bytes()
    count = int.from_bytes(raw[80:84], "little")
    if count and 0 <= len(raw) - 84 - count * _FACET.itemsize < _FACET.itemsize:
        corners = np.frombuffer(raw, _FACET, count, 84)["corners"].astype(float)
    else:
        words = raw.lower().split()
        try:
            rows = [words[at + 1 : at + 4] for at, word in enumerate(words) if word == b"vertex"]
            corners = np.array(rows, float).reshape(-1, 3, 3)
        except ValueError:
            corners = np.empty(0)
    if not (corners.size and np.isfinite(corners).all()):
        raise EpifemError(f"{path.name} is not an STL file, or is cut short or damaged. Export it again.")
    return corners


def _components(pairs: np.ndarray, count: int) -> np.ndarray:
    graph = sparse.coo_matrix((np.ones(len(pairs), bool), tuple(pairs.T)), shape=(count, count))
    return connected_components(graph, directed=False)[1]


def _welded(corners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    points, index = np.unique(corners.reshape(-1, 3), axis=0, return_inverse=True)
    # STL repeats each corner, in single precision and not always rounded alike.
    pairs = KDTree(points).query_pairs(1e-6 * np.ptp(points, axis=0).max(), output_type="ndarray")
    group = _components(pairs, len(points))
    triangles = np.unique(group, return_index=True)[1][group][index.reshape(-1, 3)]
    triangles = triangles[(triangles != np.roll(triangles, 1, axis=1)).all(axis=1)]
    used, triangles = np.unique(triangles, return_inverse=True)
    return points[used], triangles.reshape(-1, 3)


def _oriented(triangles: np.ndarray, ends: np.ndarray, edge: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The triangles, all facing one way on each shell, and their shells."""
    count = len(triangles)
    first, second = np.argsort(edge, kind="stable").reshape(-1, 2).T
    disagree = ends[first, 0] == ends[second, 0]
    # Each triangle has two sides, and each side of a shell is a connected set of them.
    links = np.column_stack([first // 3, second // 3 + count * disagree])
    front, back = _components(np.vstack([links, (links + count) % (2 * count)]), 2 * count).reshape(2, -1)
    turned = np.where((front > back)[:, None], triangles[:, ::-1], triangles)
    return turned, np.unique(np.minimum(front, back), return_inverse=True)[1]


def _nesting(corners: np.ndarray, shell: np.ndarray, name: str) -> np.ndarray:
    """Whether shell i lies inside shell j, at [i, j]."""
    shells = [corners[shell == number] for number in range(shell.max() + 1)]
    low, high = (np.array([end(each, axis=(0, 1)) for each in shells]) for end in (np.min, np.max))
    near = (low[:, None] < high).all(axis=2) & (high[:, None] > low).all(axis=2)
    within = np.zeros_like(near)
    for i, j in np.argwhere(near & ~np.eye(len(shells), dtype=bool)):
        probes = np.vstack([shells[i].mean(axis=1), shells[i].reshape(-1, 3)])
        boxed = probes[((probes > low[j]) & (probes < high[j])).all(axis=1)]
        inside = [abs(_windings(shells[j] - each).sum()) > 0.5 for each in boxed[:: 1 + len(boxed) // 40]]
        within[i, j] = any(inside)
        if any(inside) and not (all(inside) and len(boxed) == len(probes)):
            raise EpifemError(f"Two bodies in {name} cut each other. Unite them, and export the file again.")
    return within


def _windings(corners: np.ndarray) -> np.ndarray:
    """The share of the sky that each triangle covers as seen from the origin, with a sign."""
    a, b, c = (corners / (np.linalg.norm(corners, axis=2, keepdims=True) + 1e-300)).transpose(1, 0, 2)
    return np.arctan2((a * np.cross(b, c)).sum(axis=1), 1 + (a * b + b * c + c * a).sum(axis=1)) / (2 * np.pi)
