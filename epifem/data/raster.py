"""From the pixels of a raster to the nodes of a mesh: counts with their total kept, and means of values."""

from __future__ import annotations

from contextlib import AbstractContextManager
from typing import TYPE_CHECKING

import numpy as np
from scipy.spatial import KDTree

from epifem.data.borders import goes_on
from epifem.data.overlay import Overlay, overlays
from epifem.data.placing import reach
from epifem.domain.places import describe_node
from epifem.errors import EpifemError, plural, warn
from epifem.readers.accounts import account, amount
from epifem.readers.rasters import Band, open_band
from epifem.readers.table_times import first_and_last

if TYPE_CHECKING:
    from epifem.data.spatial import Raster
    from epifem.domain.domain import Domain


def band_of(raster: Raster) -> AbstractContextManager[Band]:
    return open_band(raster.path, raster.band, raster.variable, raster.nodata, raster.crs)


def raster_on_nodes(raster: Raster, domain: Domain) -> np.ndarray:
    with band_of(raster) as band:
        if (times := band.pixels.times) is not None:
            raise EpifemError(
                f"{band.name} has {len(times.start):,} times, and here a value cannot "
                "change in time. Make it a "
                "parameter of the model, or choose one time with `band`, counting from 1."
            )
        return layer_on_nodes(raster, band, overlays(band, domain), 0, report=True)


def layer_on_nodes(raster: Raster, band: Band, laid: list[Overlay], frame: int, report: bool) -> np.ndarray:
    """The raster at one of its times."""
    domain, counts = laid[0].domain, raster.kind == "count"
    windows = [(overlay, *overlay.read(band, counts, frame)) for overlay in laid]
    weights = sum(overlay.overlap.T @ valid for overlay, _, valid in windows)
    name = band.name if band.pixels.times is None else f"{band.name}, layer {frame + 1},"
    if not np.any(weights) and (counts or raster.missing is None or band.pixels.times is None):
        raise EpifemError(f"{name} has no data in the domain. Check that it covers it, and its `crs`.")
    if counts:
        parts = [_counts(overlay, sums, band, frame) for overlay, sums, _ in windows]
        totals, moved = np.sum([part[0] for part in parts], axis=0), sum(part[1] for part in parts)
        values, found = totals / domain.weights, f"total {amount(totals.sum())}, in counts per pixel"
        if report:
            found += _report(band, frame, totals.sum(), moved)
    else:
        values = _means(windows, np.asarray(weights), name, raster.missing)
        unit = band.pixels.unit or "the unit of the file"
        found = f"values from {values.min():.6g} to {values.max():.6g}, in {unit}"
    if report:
        under = sum(valid[overlay.overlap.sum(axis=1) > 0].sum() for overlay, _, valid in windows)
        times, (width, height) = band.pixels.times, laid[0].pixel / laid[0].step
        account(
            f"Raster: {band.name}",
            f"{plural(int(under), 'pixel')} used, of {band.size[0]:,} x {band.size[1]:,}; each is about "
            f"{width:.3g} x {height:.3g}{' km' * domain.geographic}",
            found if times is None else f"at the start, {found}",
            "" if times is None else f"{plural(len(times.start), 'layer')}; {first_and_last(times)}",
        )
    return values


def _counts(overlay: Overlay, counts: np.ndarray, band: Band, frame: int) -> tuple[np.ndarray, float]:
    """The count at each node, and how much of it was moved in from outside the outline."""
    covered = overlay.overlap.sum(axis=1)
    on_edge = covered < 0.5
    on_edge[overlay.index(overlay.boundary)] = True
    margin = reach(overlay.domain) / 2 + overlay.diagonal / 2
    peopled = np.flatnonzero(counts > 0)
    centres = overlay.centres(peopled)
    shore = KDTree(overlay.boundary * overlay.pixel)
    distance = shore.query(centres, distance_upper_bound=2 * margin + overlay.diagonal)[0]
    share = np.where(on_edge[peopled], np.minimum(covered[peopled], 1), 1.0)
    if overlay.outline is not None:
        near = np.isfinite(distance)
        share[near] = _share_inside(overlay, peopled[near])
        if overlay.step.min() > 2:  # the file tells where in a block its people are
            cut = near & (share > 0) & (share < 1)
            share[cut] = _count_inside(overlay, peopled[cut], band, frame) / counts[peopled[cut]]
    distance[covered[peopled] > 0] = 0

    # At a coast nobody lives further out, so those who seem to be in the sea are ours. At a land border
    # the population goes on, and only the share of a pixel that is inside counts.
    doubtful = np.flatnonzero((share < 1) & (distance <= margin))
    abroad = centres[(distance > margin + overlay.diagonal) & (share == 0)]
    radius = 2 * margin + 3 * overlay.diagonal
    coastal = doubtful[~goes_on(centres[doubtful], abroad, centres, radius, overlay.domain)]
    moved = float(counts[peopled[coastal]] @ (1 - share[coastal]))
    share[coastal] = 1

    ours = np.zeros(len(counts))
    ours[peopled] = counts[peopled] * share
    totals = overlay.overlap.T @ np.divide(ours, covered, out=np.zeros(len(ours)), where=covered > 0)
    offshore = np.flatnonzero((ours > 0) & (covered == 0))
    nearest = KDTree(overlay.nodes * overlay.pixel).query(overlay.centres(offshore))[1]
    return totals + np.bincount(nearest, ours[offshore], len(totals)), moved


def _share_inside(overlay: Overlay, pixels: np.ndarray) -> np.ndarray:
    """The share of each pixel's area that is within the outline of the map."""
    import shapely

    corners = overlay.corners(pixels)
    boxes = shapely.box(*corners.T, *(corners + 1).T)
    outline = shapely.make_valid(overlay.outline)
    shapely.prepare(outline)
    share = shapely.contains_properly(outline, boxes).astype(float)
    cut = np.flatnonzero((share == 0) & shapely.intersects(outline, boxes))
    # Tile by tile, so that a detailed outline is not walked once for every pixel.
    tiles, tile_of = np.unique(corners[cut] // 16 * 16, axis=0, return_inverse=True)
    for k, corner in enumerate(tiles):
        part = shapely.intersection(outline, shapely.box(*corner, *(corner + 16)))
        here = cut[tile_of.ravel() == k]
        share[here] = shapely.area(shapely.intersection(part, boxes[here]))
    return share.round(4)  # an outline along the pixels' edges is a hair off them after two projections


def _count_inside(overlay: Overlay, blocks: np.ndarray, band: Band, frame: int) -> np.ndarray:
    """For each block, the count in those of the file's pixels whose centres are within the outline."""
    import shapely

    wanted = np.zeros(overlay.shape.prod(), bool)
    wanted[blocks] = True
    shapely.prepare(overlay.outline)

    def inside(centres: np.ndarray) -> np.ndarray:
        found = wanted[overlay.index(centres)]
        found[found] = shapely.contains_xy(overlay.outline, *centres[found].T)
        return found

    sums = band.blocks(overlay.corner, overlay.shape, overlay.step, counts=True, frame=frame, only=inside)[0]
    return sums.ravel()[blocks]


def _report(band: Band, frame: int, kept: float, moved: float) -> str:
    total = band.total(frame)
    if total is None:
        warn(
            f"{band.name}: {kept:,.0f} are in the domain. The rest of the raster lies "
            "outside and was left out."
        )
    elif total - kept > 1e-9 * total:
        warn(f"{band.name}: left out {total - kept:,.0f} of {total:,.0f}, who are outside the domain.")
    if moved > 1e-6 * kept:
        warn(
            f"{band.name}: moved in {amount(moved)} of the {amount(kept)} that are kept. "
            "They lie just outside "
            "the outline, where nobody lives further out, as at a coast."
        )
    outside = "" if total is None else f", {amount(round(max(total - kept, 0), 3))} outside"
    return f"; {amount(round(moved, 3))} moved in from just off the outline{outside}"


def _means(
    windows: list[tuple[Overlay, np.ndarray, np.ndarray]],
    weights: np.ndarray,
    name: str,
    missing: float | None,
) -> np.ndarray:
    domain = windows[0][0].domain
    integrals = sum(overlay.overlap.T @ sums for overlay, sums, _ in windows)
    values = np.divide(integrals, weights, out=np.full(len(weights), np.nan), where=weights > 0)
    # Coasts differ from one source to the next, so a node just off the data takes the nearest pixel.
    bare = np.flatnonzero(weights == 0)
    for overlay, sums, valid in windows:
        if bare.size and (pixels := np.flatnonzero(valid)).size:
            distance, nearest = KDTree(overlay.centres(pixels)).query(overlay.nodes[bare] * overlay.pixel)
            close = distance <= 2 * reach(domain) + overlay.diagonal
            values[bare[close]] = sums[pixels[nearest[close]]] / valid[pixels[nearest[close]]]
            bare = bare[~close]
    if bare.size:
        if missing is None:
            raise EpifemError(
                f"{name} has no data near {bare.size} node(s), such as {describe_node(domain, bare[0])}. "
                "Give the value for such places as `missing`."
            )
        values[bare] = missing
    return values
