"""Peaks and arrivals, followed at every step in one pass over a batch's compartments."""

from functools import partial
from typing import Any

import numpy as np
from llvmlite import ir

from epifem.engine.batch import Batch
from epifem.engine.compiler.jit import jit
from epifem.engine.compiler.lanes import filled, get, item, kernel_view, put, span, widest_lanes
from epifem.engine.compiler.simd import aligned_zeros, any_lane, intrinsic
from epifem.engine.compiler.simd_math import maximum, ratio
from epifem.results.peaks import MEASURES
from epifem.simulation.run import Run


def no_peaks(paths: int, populations: int, regions: int) -> np.ndarray:
    """What is known before the first step: (paths, measures, populations, regions + 1)."""
    peaks = np.full((paths, len(MEASURES), populations, regions + 1), np.nan)
    peaks[:, 0] = 0
    return peaks


class Tracker:
    """Call `look(time)` whenever the state has changed. All arrays have the lanes last.

    `run.sites` is (copies, sites): the engine positions that are pooled at each place on the map.
    `peaks` is (measures, populations, regions + 1, lanes), with the whole domain last.
    `peak` and `arrival` are the maps, as (sites, lanes): the highest prevalence, and when it first reached
    the threshold. They are empty unless `maps`.
    """

    def __init__(self, batch: Batch, run: Run, *, maps: bool) -> None:
        space, system, populations, sites = batch.space, run.system, run.populations, run.sites
        work, lanes = space.work, space.lanes
        self.peaks = np.moveaxis(no_peaks(lanes, len(populations), system.regions), 0, -1).copy()
        self.peak = aligned_zeros((sites.shape[1] if maps else 0, lanes), work.dtype)
        self.arrival = np.full(self.peak.shape, np.inf)

        # The first population is the others together, if there are others.
        rows, bounds = [], [0]
        for each in populations[1:] or populations:
            for names in (each.infected, [name for name in each.members if name not in each.infected]):
                rows += [space.layout.rows[name] * work[0].size for name in names]
                bounds.append(len(rows))
        regions = system.node_regions[sites[0]] % (system.regions + 1)
        width = widest_lanes(work[0])
        self.look = partial(
            _look,
            kernel_view(work.reshape(-1, lanes), width),
            np.array([*(len(bounds) + np.array(bounds)), *rows], np.intp),
            np.column_stack([regions, sites.T]).astype(np.int32, order="C"),
            system.weights[sites[0]],
            aligned_zeros((len(populations), 2, system.regions + 1, lanes), np.float64),
            self.peaks,
            kernel_view(self.peak, width),
            self.arrival,
            float(work.dtype.type(run.settings.threshold)),
            system.demographic,
        )


@intrinsic
def _add_weighted(typing: Any, sums: Any, offset: Any, weight: Any, lanes: Any) -> Any:
    """Add `weight` times `lanes` to `sums` from `offset` on, in float64 whatever the lanes hold."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        wide = ir.VectorType(ir.DoubleType(), lanes.count)
        data = context.make_array(sums)(context, builder, values[0]).data
        address = builder.bitcast(builder.gep(data, [values[1]]), wide.as_pointer())
        first = builder.insert_element(wide(None), values[2], ir.IntType(32)(0))
        weights = builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), lanes.count)(None))
        added = builder.fmul(weights, builder.fpext(values[3], wide))
        builder.store(builder.fadd(builder.load(address, align=8, typ=wide), added), address, align=8)
        return values[2]

    return weight(sums, offset, weight, lanes), emit


@jit
def _look(
    work: np.ndarray,
    rows: np.ndarray,
    sites: np.ndarray,
    weights: np.ndarray,
    sums: np.ndarray,
    peaks: np.ndarray,
    peak: np.ndarray,
    arrival: np.ndarray,
    threshold: float,
    whole: bool,
    time: float,
) -> None:
    """`rows` starts with the bounds, within itself, of each population's infected rows and its other rows.

    A row of `sites` is the region, then the position of each copy. `sums` is room for the infected and
    everyone, as (populations, 2, regions + 1, lanes).
    """
    populations, _, slots, lanes = sums.shape
    first, columns, width = min(1, populations - 1), sites.shape[1], span(work)
    sums.fill(0.0)
    for site in range(len(sites)):
        weight, region = item(weights, site), item(sites, site * columns)
        for lane in range(0, lanes, width):
            all_ill = everyone = filled(work, 0.0)
            for group in range(first, populations):
                bound = 2 * (group - first)
                ill = others = filled(work, 0.0)
                for copy in range(1, columns):
                    at = item(sites, site * columns + copy) * lanes + lane
                    for row in range(item(rows, bound), item(rows, bound + 1)):
                        ill = ill + get(work, item(rows, row) + at)
                    for row in range(item(rows, bound + 1), item(rows, bound + 2)):
                        others = others + get(work, item(rows, row) + at)
                at = (2 * group * slots + region) * lanes + lane
                _add_weighted(sums, at, weight, ill)
                _add_weighted(sums, at + slots * lanes, weight, ill + others)
                all_ill, everyone = all_ill + ill, everyone + (ill + others)
            if len(peak):
                at = site * lanes + lane
                share, before = ratio(all_ill, everyone), get(peak, at)
                if any_lane(share > before):
                    put(peak, at, maximum(before, share))
                    if any_lane((share >= threshold) & (before < threshold)):
                        for each in range(lane, lane + width):
                            if item(peak, site * lanes + each) >= threshold:
                                arrival[site, each] = min(arrival[site, each], time)
    _raise_peaks(sums, peaks, threshold, whole, time)


@jit
def _raise_peaks(sums: np.ndarray, peaks: np.ndarray, threshold: float, whole: bool, time: float) -> None:
    """The last slot of `sums` holds the sites in no region, and becomes the whole domain."""
    populations, _, slots, lanes = sums.shape
    for group in range(1, populations):
        for kind in range(2):
            for region in range(slots):
                for lane in range(lanes):
                    sums[0, kind, region, lane] += sums[group, kind, region, lane]
    for group in range(populations):
        for kind in range(2):
            for region in range(slots - 1):
                for lane in range(lanes):
                    sums[group, kind, slots - 1, lane] += sums[group, kind, region, lane]
        for region in range(slots):
            for lane in range(lanes):
                ill, everyone = sums[group, 0, region, lane], sums[group, 1, region, lane]
                if whole:  # a count over a weight, times the weight, is whole only to rounding
                    ill, everyone = np.rint(ill), np.rint(everyone)
                if ill > peaks[0, group, region, lane]:
                    peaks[0, group, region, lane], peaks[1, group, region, lane] = ill, time
                if ill > 0 and ill >= threshold * everyone and np.isnan(peaks[2, group, region, lane]):
                    peaks[2, group, region, lane] = time
