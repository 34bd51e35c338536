"""Nodal values on triangles, read at the centres of square pixels."""

import numpy as np


class Rasterizer:
    """A north-up grid over a triangulation. Where triangles overlap, the later one is seen."""

    def __init__(self, points: np.ndarray, triangles: np.ndarray, size: float) -> None:
        self.size = size
        self.left, self.top = points[:, 0].min(), points[:, 1].max()
        scaled = np.column_stack([points[:, 0] - self.left, self.top - points[:, 1]]) / size
        self.width, self.height = (int(n) for n in np.maximum(np.ceil(scaled.max(axis=0) - 1e-9), 1))
        # In these coordinates the centres of pixels are the pairs of whole numbers.
        corners = scaled[triangles] - 0.5
        area = _cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
        low = np.ceil(corners.min(axis=1)).astype(int)
        spans = np.floor(corners.max(axis=1)).astype(int) - low + 1
        counts = np.where(area == 0, 0, spans.prod(axis=1))

        # Try every centre in the bounding box of every triangle.
        cell = np.repeat(np.arange(len(triangles)), counts)
        rank = np.arange(len(cell)) - np.repeat(np.cumsum(counts) - counts, counts)
        centres = low[cell] + np.column_stack([rank % spans[cell, 0], rank // spans[cell, 0]])
        a, b, c = (corners[cell, corner] - centres for corner in range(3))
        weights = np.column_stack([_cross(b, c), _cross(c, a), _cross(a, b)]) / area[cell, None]
        inside = np.flatnonzero((weights > -1e-9).all(axis=1))[::-1]

        self._covered, first = np.unique(centres[inside] @ [1, self.width], return_index=True)
        self._weights = np.maximum(weights[inside[first]], 0)
        self._nodes = triangles[cell[inside[first]]]
        self._nearest = self._nodes[np.arange(len(first)), self._weights.argmax(axis=1)]

    def mask(self) -> np.ndarray:
        """True for the pixels on the triangulation."""
        mask = np.zeros((self.height, self.width), dtype=bool)
        mask.flat[self._covered] = True
        return mask

    def image(self, values: np.ndarray, *, categorical: bool = False) -> np.ndarray:
        """The linear interpolant, NaN outside. For categories, and beside a NaN, the nearest node counts."""
        found = values[self._nearest].astype(float)
        if not categorical:
            linear = np.einsum("pk,pk->p", self._weights, values[self._nodes])
            found = np.where(np.isfinite(linear), linear, found)
        image = np.full((self.height, self.width), np.nan)
        image.flat[self._covered] = found
        return image


def _cross(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return a[:, 0] * b[:, 1] - a[:, 1] * b[:, 0]
