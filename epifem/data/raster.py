"""From the pixels of a raster to the nodes of a mesh.

The mesh is laid over the raster, and every triangle is sampled more finely than the pixels. A pixel's
count is shared among the samples in it, and each sample's share among its triangle's nodes by the hat
functions. That keeps the total, and leaves no holes, whichever of mesh and raster is the finer.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from epifem.data.placing import reach
from epifem.domain.places import describe_node, to_places
from epifem.errors import EpifemError, warn
from epifem.readers.rasters import Band, open_band

if TYPE_CHECKING:
    from epifem.data.spatial import Raster
    from epifem.domain.domain import Domain

_MOST_PIXELS = 400_000  # under the mesh; finer rasters are summed in blocks while they are read
_SAMPLES = 2_000_000  # in all, where that allows more than three across a pixel


@dataclass(frozen=True)
class _Overlay:
    """A window of the raster with the mesh on it. Its pixels may be blocks of the file's."""

    sums: np.ndarray
    valid: np.ndarray
    nodes: np.ndarray  # (column, row) of each node
    pixel: np.ndarray  # width and height of a pixel in mesh units
    whole: bool  # whether the window holds all of the raster

    def index(self, positions: np.ndarray) -> np.ndarray:
        columns, rows = np.moveaxis(positions.astype(np.int64), -1, 0)
        return rows * self.sums.shape[1] + columns

    def centres(self, index: np.ndarray) -> np.ndarray:
        """Of the given pixels, in mesh units from the window's corner."""
        return (np.column_stack(np.divmod(index, self.sums.shape[1])[::-1]) + 0.5) * self.pixel

    @property
    def diagonal(self) -> float:
        return float(np.hypot(*self.pixel))


def raster_on_nodes(raster: Raster, domain: Domain) -> np.ndarray:
    if domain.dim != 2:
        raise EpifemError(f"A Raster needs a flat 2D domain, and this one has {domain.dim} dimension(s).")
    with open_band(raster.path, raster.band, raster.nodata, raster.crs) as band:
        overlay = _overlay(band, domain, counts=raster.kind == "count")
        overlap = _overlap(overlay, domain)
        if not (overlap.T @ overlay.valid.ravel()).any():
            raise EpifemError(
                f"{band.name} has no data in the domain. Check that it covers it, and its `crs`."
            )
        if raster.kind == "value":
            return _means(overlay, overlap, domain, band.name, raster.missing)
        counts = _counts(overlay, overlap, domain)
        _report(band, overlay, counts.sum())
    return counts / domain.weights


def _areas(points: np.ndarray, cells: np.ndarray) -> np.ndarray:
    return np.abs(np.linalg.det(points[cells[:, 1:]] - points[cells[:, :1]])) / 2


def _overlay(band: Band, domain: Domain, counts: bool) -> _Overlay:
    nodes = band.positions(to_places(domain, domain.points), domain.geographic)
    centred = nodes - nodes.mean(axis=0)
    pixel = np.linalg.norm(np.linalg.lstsq(centred, domain.points - domain.points.mean(axis=0))[0], axis=1)
    fine = max(np.sqrt(np.quantile(domain.weights, 0.05)) / 3, np.sqrt(domain.measure / _MOST_PIXELS))
    # Scattered islands span a window far larger than their area.
    fine = max(fine, np.sqrt(np.prod(np.ptp(nodes, axis=0) * pixel) / (25 * _MOST_PIXELS)))
    step = np.maximum(1, np.round(fine / pixel)).astype(np.int64)
    margin = 2 * reach(domain) / pixel + 4 * step
    corner = (np.floor((nodes.min(axis=0) - margin) / step) * step).astype(np.int64)
    shape = np.ceil((nodes.max(axis=0) + margin - corner) / step).astype(np.int64)
    whole = bool(np.all(corner <= 0) and np.all(corner + shape * step >= band.size))
    return _Overlay(
        *band.blocks(corner, shape, step, counts=counts), (nodes - corner) / step, pixel * step, whole
    )


def _overlap(overlay: _Overlay, domain: Domain) -> sparse.csr_array:
    """The integral of each node's hat function over each pixel (pixels x nodes), in pixel areas."""
    areas = _areas(overlay.nodes, domain.cells)
    corners = overlay.nodes[domain.cells]
    longest = np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2).max(axis=1)
    per_pixel = np.clip(np.sqrt(_SAMPLES / np.sum(longest**2)), 3, 12)
    divisions = np.maximum(3, np.ceil(per_pixel * longest)).astype(int)
    overlap = sparse.csr_array((overlay.sums.size, len(overlay.nodes)))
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


def _outline(overlay: _Overlay, domain: Domain) -> np.ndarray:
    """Positions along the boundary, eight to a pixel."""
    starts, ends = overlay.nodes[domain.mesh.facets[:, domain.mesh.boundary_facets()]]
    pieces = np.ceil(8 * np.linalg.norm(ends - starts, axis=1)).astype(int) + 1
    edge = np.repeat(np.arange(len(pieces)), pieces)
    along = (np.arange(len(edge)) - (np.cumsum(pieces) - pieces)[edge] + 0.5) / pieces[edge]
    return starts[edge] + along[:, None] * (ends - starts)[edge]


def _counts(overlay: _Overlay, overlap: sparse.csr_array, domain: Domain) -> np.ndarray:
    counts, covered = overlay.sums.ravel(), overlap.sum(axis=1)
    outline = _outline(overlay, domain)
    on_edge = covered < 0.5
    on_edge[overlay.index(outline)] = True
    edge = np.flatnonzero(on_edge & (counts > 0))
    centres, margin = overlay.centres(edge), reach(domain) / 2 + overlay.diagonal / 2
    distance = KDTree(outline * overlay.pixel).query(centres, distance_upper_bound=margin + overlay.diagonal)[
        0
    ]
    distance[covered[edge] > 0] = 0

    # At a coast nobody lives further out, so those who seem to be in the sea are ours. At a land border
    # the population goes on, and only the share of a pixel that is inside counts.
    abroad = KDTree(centres[np.isinf(distance)])
    near = np.flatnonzero(distance <= margin)
    coastal = edge[
        near[np.isinf(abroad.query(centres[near], distance_upper_bound=margin + 2.5 * overlay.diagonal)[0])]
    ]
    share = np.ones(len(counts))
    share[edge] = np.minimum(covered[edge], 1)
    share[coastal] = 1

    totals = overlap.T @ np.divide(counts * share, covered, out=np.zeros(len(counts)), where=covered > 0)
    offshore = coastal[covered[coastal] == 0]
    nearest = KDTree(overlay.nodes * overlay.pixel).query(overlay.centres(offshore))[1]
    return totals + np.bincount(nearest, counts[offshore], len(totals))


def _report(band: Band, overlay: _Overlay, kept: float) -> None:
    total = overlay.sums.sum() if overlay.whole else band.total()
    if total is None:
        warn(
            f"{band.name}: {kept:,.0f} are in the domain. The rest of the raster lies outside and was left "
            "out."
        )
    elif total - kept > 1e-9 * total:
        warn(f"{band.name}: left out {total - kept:,.0f} of {total:,.0f}, who are outside the domain.")


def _means(
    overlay: _Overlay, overlap: sparse.csr_array, domain: Domain, name: str, missing: float | None
) -> np.ndarray:
    sums, valid = overlay.sums.ravel(), overlay.valid.ravel()
    weights = overlap.T @ valid
    values = np.divide(overlap.T @ sums, weights, out=np.full(len(weights), np.nan), where=weights > 0)
    # Coasts differ from one source to the next, so a node just off the data takes the nearest pixel.
    bare = np.flatnonzero(weights == 0)
    if bare.size:
        pixels = np.flatnonzero(valid)
        distance, nearest = KDTree(overlay.centres(pixels)).query(overlay.nodes[bare] * overlay.pixel)
        close = distance <= 2 * reach(domain) + overlay.diagonal
        values[bare[close]] = sums[pixels[nearest[close]]] / valid[pixels[nearest[close]]]
        if missing is None and not close.all():
            raise EpifemError(
                f"{name} has no data near {np.sum(~close)} node(s), such as "
                f"{describe_node(domain, bare[~close][0])}. Give the value for such places as `missing`."
            )
        values[bare[~close]] = missing
    return values
