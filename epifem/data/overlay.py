"""A mesh on a window of a raster.

The mesh is laid over the raster, and every triangle is sampled more finely than the pixels. A pixel's
count is shared among the samples in it, and each sample's share among its triangle's nodes by the hat
functions. That keeps the total, and leaves no holes, whichever of mesh and raster is the finer.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse

from epifem.data.placing import reach
from epifem.domain.places import to_places
from epifem.errors import EpifemError
from epifem.readers.rasters import Band

if TYPE_CHECKING:
    from epifem.domain.domain import Domain

_MOST_PIXELS = 400_000  # under the mesh; finer rasters are summed in blocks while they are read
_SAMPLES = 2_000_000  # in all, where that allows more than three across a pixel


@dataclass(frozen=True)
class Overlay:
    """The window has `shape` pixels (columns, rows) from `corner`, each a block of `step` of the file's."""

    domain: Domain
    corner: np.ndarray
    shape: np.ndarray
    step: np.ndarray
    nodes: np.ndarray  # (column, row) of each node
    pixel: np.ndarray  # width and height of a pixel in mesh units
    outline: Any  # that of the map from which the mesh was made, in (column, row), if it is known

    def read(self, band: Band, counts: bool, frame: int) -> tuple[np.ndarray, np.ndarray]:
        """For each pixel the sum of the file's valid ones in it, and their number."""
        sums, valid = band.blocks(self.corner, self.shape, self.step, counts=counts, frame=frame)
        return sums.ravel(), valid.ravel()

    def index(self, positions: np.ndarray) -> np.ndarray:
        columns, rows = np.moveaxis(positions.astype(np.int64), -1, 0)
        return rows * self.shape[0] + columns

    def corners(self, index: np.ndarray) -> np.ndarray:
        return np.column_stack(np.divmod(index, self.shape[0])[::-1])

    def centres(self, index: np.ndarray) -> np.ndarray:
        """Of the given pixels, in mesh units from the window's corner."""
        return (self.corners(index) + 0.5) * self.pixel

    @property
    def diagonal(self) -> float:
        return float(np.hypot(*self.pixel))

    @cached_property
    def overlap(self) -> sparse.csr_array:
        return _overlap(self, self.domain)

    @cached_property
    def boundary(self) -> np.ndarray:
        """Positions along the boundary of the mesh, eight to a pixel."""
        mesh = self.domain.mesh
        starts, ends = self.nodes[mesh.facets[:, mesh.boundary_facets()]]
        pieces = np.ceil(8 * np.linalg.norm(ends - starts, axis=1)).astype(int) + 1
        edge = np.repeat(np.arange(len(pieces)), pieces)
        along = (np.arange(len(edge)) - (np.cumsum(pieces) - pieces)[edge] + 0.5) / pieces[edge]
        return starts[edge] + along[:, None] * (ends - starts)[edge]


def overlays(band: Band, domain: Domain) -> list[Overlay]:
    """One, or one at each edge of a projection that is cut within the domain."""
    import shapely

    if domain.dim != 2:
        raise EpifemError(f"A Raster needs a flat 2D domain, and this one has {domain.dim} dimension(s).")
    points = np.vstack([domain.points, shapely.get_coordinates(domain._outline)])
    found = []
    for positions in band.positions(to_places(domain, points), domain.geographic):
        nodes, drawn = np.split(positions, [len(domain.points)])
        centred = nodes - nodes.mean(axis=0)
        pixel = np.linalg.norm(
            np.linalg.lstsq(centred, domain.points - domain.points.mean(axis=0))[0], axis=1
        )
        fine = max(np.sqrt(np.quantile(domain.weights, 0.05)) / 3, np.sqrt(domain.measure / _MOST_PIXELS))
        # Scattered islands span a window far larger than their area.
        fine = max(fine, np.sqrt(np.prod(np.ptp(nodes, axis=0) * pixel) / (25 * _MOST_PIXELS)))
        step = np.maximum(1, np.round(fine / pixel)).astype(np.int64)
        extent = np.linalg.norm(np.ptp(domain.points, axis=0))
        margin = max(3 * reach(domain), extent / 5) / pixel + 4 * step  # far enough to see who lives abroad
        corner = (np.floor((nodes.min(axis=0) - margin) / step) * step).astype(np.int64)
        shape = np.ceil((nodes.max(axis=0) + margin - corner) / step).astype(np.int64)
        outline = domain._outline and shapely.set_coordinates(domain._outline, (drawn - corner) / step)
        found.append(Overlay(domain, corner, shape, step, (nodes - corner) / step, pixel * step, outline))
    return found


def _areas(points: np.ndarray, cells: np.ndarray) -> np.ndarray:
    return np.abs(np.linalg.det(points[cells[:, 1:]] - points[cells[:, :1]])) / 2


def _overlap(overlay: Overlay, domain: Domain) -> sparse.csr_array:
    """The integral of each node's hat function over each pixel (pixels x nodes), in pixel areas."""
    areas = _areas(overlay.nodes, domain.cells)
    corners = overlay.nodes[domain.cells]
    longest = np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2).max(axis=1)
    per_pixel = np.clip(np.sqrt(_SAMPLES / np.sum(longest**2)), 3, 12)
    divisions = np.maximum(3, np.ceil(per_pixel * longest)).astype(int)
    overlap = sparse.csr_array((int(overlay.shape.prod()), len(overlay.nodes)))
    for division in np.unique(divisions):
        hats = _samples(division)
        alike = np.flatnonzero(divisions == division)
        for cells in np.array_split(alike, min(len(alike), 1 + len(alike) * len(hats) // 1_000_000)):
            pixels, nodes, shares = np.broadcast_arrays(
                overlay.index(hats @ corners[cells])[:, :, None],
                domain.cells[cells, None, :],
                areas[cells, None, None] * hats / len(hats),
            )
            overlap += sparse.csr_array(
                (shares.ravel(), (pixels.ravel(), nodes.ravel())), shape=overlap.shape
            )
    return overlap


def _samples(division: int) -> np.ndarray:
    """Barycentric centres of the division**2 equal triangles that a triangle splits into."""
    i, j = np.indices((division, division)).reshape(2, -1)
    upright = i + j < division
    a, b = (np.where(upright, k + 1 / 3, division - k - 1 / 3) / division for k in (i, j))
    return np.column_stack([a, b, 1 - a - b])
