"""Filtered particles, run on into the future and reported as the counts were."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from epifem.aliases import Moment
from epifem.analysis.filtering.particles import Particles
from epifem.analysis.filtering.plan import Plan
from epifem.analysis.filtering.reports import Reports
from epifem.analysis.filtering.scatter import reported
from epifem.analysis.forecasting.forecast import Forecast
from epifem.checks import require_number, require_whole
from epifem.dates import as_moment, model_time
from epifem.domain.stratified import unstratified
from epifem.errors import EpifemError


def project(
    plan: Plan,
    saved: Mapping[str, np.ndarray],
    until: Moment,
    every: float | None,
    series: int,
    groups: int = 1,
) -> Forecast:
    """The forecast from a snapshot of the particles."""
    reports, now = plan.reports, float(saved["time"])
    if require_whole(series, "series", 0) >= len(reports.series):
        raise EpifemError(
            f"series is {series}, but the Cases are counted from 0 to {len(reports.series) - 1}."
        )
    own, interval = reports.series[series], reports.interval(series)
    stride = 1 if every is None else round(require_number(every, "every", above=0) / interval)
    if every is not None and abs(stride * interval - every) > 1e-6 * interval:
        raise EpifemError(f"every is {every:g}. Give a multiple of {interval:g}, the interval of the counts.")
    end = model_time(as_moment(until, "until"), reports.start_date)
    if end <= now:
        raise EpifemError(f"The counts reach t = {now:g}. Forecast until a later time.")
    horizons = int(np.ceil((end - now) / (stride * interval) - 1e-6))
    edges = now + interval * np.arange(horizons * stride + 1)

    regions = [*range(len(reports.regions)), *([] if own.by_region else [-1])]
    strata = range(len(reports.strata)) if own.by_stratum else [-1]
    streams = pd.DataFrame([(series, r, a) for a in strata for r in regions], columns=reports.streams.columns)
    particles = Particles(plan, plan.run(saved["sums"].shape[1], edges), groups, streams=streams)
    particles.restore(saved)
    whole = bool((reports.table["observed"] % 1 == 0).all())
    samples = np.zeros((len(streams), horizons, particles.count))
    for k, time in enumerate(edges[1:].tolist()):
        particles.sums[:] = 0
        particles.advance(time)
        if not own.prevalence or (k + 1) % stride == 0:
            means, scatter = particles.expected(series, np.arange(len(streams)))
            drawn = reported(own.likelihood, means, scatter, particles.random(3), whole)
            samples[:, k // stride] += drawn.reshape(len(streams), -1)

    if own.by_region and len(regions) > 1:
        totals = pd.DataFrame([(series, -1, a) for a in strata], columns=streams.columns)
        streams = pd.concat([streams, totals], ignore_index=True)
        samples = np.concatenate(
            [samples, samples.reshape(len(strata), len(regions), horizons, -1).sum(axis=1)]
        )
    ends = edges[stride::stride]
    rows = pd.DataFrame(
        {
            "stream": np.arange(len(streams)).repeat(horizons),
            "since": np.tile(ends if own.prevalence else edges[:-1:stride], len(streams)),
            "time": np.tile(ends, len(streams)),
            "horizon": np.tile(np.arange(horizons) + 1, len(streams)),
        }
    )
    past = now - stride * interval * np.arange(int(now / (stride * interval) + 1e-6) + 1)[::-1]
    return Forecast(
        replace(reports, streams=streams).labelled(rows),
        samples.reshape(len(rows), -1),
        counts_between(reports, series, past),
        unstratified(plan.problem.domain),
        now,
        reports.start_date,
        " + ".join(own.names),
        own.last_day,
    )


def counts_between(reports: Reports, series: int, edges: np.ndarray) -> pd.DataFrame:
    """A series' counts added up from each edge to the next, wherever they fill that interval."""
    table = reports.table[reports.streams["series"].to_numpy()[reports.table["stream"]] == series]
    slack = 1e-6 * reports.interval(series)
    slot = np.searchsorted(edges, table["time"] - slack)
    table = table.assign(slot=slot, length=table["time"] - table["since"])[(slot > 0) & (slot < len(edges))]
    if reports.series[series].prevalence:
        return reports.labelled(table[table["time"] > edges[table["slot"]] - slack][reports.table.columns])
    sums = (
        table[table["since"] > edges[table["slot"] - 1] - slack]
        .groupby(["stream", "slot"])
        .sum()
        .reset_index()
    )
    sums = sums.assign(since=edges[sums["slot"] - 1], time=edges[sums["slot"]])
    return reports.labelled(
        sums[sums["length"] > sums["time"] - sums["since"] - slack][reports.table.columns]
    )
