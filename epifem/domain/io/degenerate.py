"""Cells of zero measure, dropped without leaving a crack."""

from collections import defaultdict
from itertools import combinations

import numpy as np

from epifem.domain import simplices
from epifem.errors import EpifemError, plural


def drop_flat(
    points: np.ndarray, cells: np.ndarray, parents: np.ndarray, notes: list[str]
) -> tuple[np.ndarray, ...]:
    """Drop the cells whose thickness is rounding: their stiffness would be infinite or noise."""
    lengths = simplices.edge_lengths(points, cells)
    longest = lengths.max(axis=1)
    thickness = 1e-12 * longest + 4 * np.finfo(float).eps * np.abs(points).max(axis=1)[cells[:, 0]]
    flat = simplices.measures(points, cells) <= thickness * longest ** (cells.shape[1] - 2)
    if flat.all():
        raise EpifemError(
            "Every cell of the mesh has zero measure. Check its coordinates and export it again."
        )
    if not flat.any():
        return cells, parents
    notes.append(f"Dropped {plural(flat.sum(), 'cell')} of zero measure.")
    if cells.shape[1] == 3:
        caps = flat & (lengths.min(axis=1) > thickness)
        # The edges come in the order 01, 02, 12, so the node opposite edge e is 2 - e.
        order = (2 - lengths[caps].argmax(axis=1)[:, None] + np.arange(3)) % 3
        return _close_cracks(cells[~flat], parents[~flat], np.take_along_axis(cells[caps], order, axis=1))
    return cells[~flat], parents[~flat]


def _close_cracks(cells: np.ndarray, parents: np.ndarray, caps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The triangles and their parent cells, with the cracks closed that dropped triangles left.

    A flat triangle (m, a, b) joined node m to the edge ab. The triangle across that edge is cut at m.
    """
    middles = {frozenset((a, b)): middle for middle, a, b in caps.tolist()}
    near = np.isin(cells, caps).sum(axis=1) >= 2
    waiting, done = np.column_stack([cells[near], parents[near]]).tolist(), []
    passed: dict[int, set] = defaultdict(set)
    while waiting:
        *nodes, parent = waiting.pop()
        for edge in map(frozenset, combinations(nodes, 2)):
            if edge in middles and middles[edge] not in nodes and edge not in passed[parent]:
                passed[parent].add(edge)
                waiting += [
                    [*(middles[edge] if node == end else node for node in nodes), parent] for end in edge
                ]
                break
        else:
            done.append([*nodes, parent])
    rows = np.array(done, np.int64).reshape(-1, 4)
    return np.vstack([cells[~near], rows[:, :3]]), np.concatenate([parents[~near], rows[:, 3]])
