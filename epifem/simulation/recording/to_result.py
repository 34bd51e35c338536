"""What a recorder holds, as a Result."""

from collections.abc import Iterable
from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from epifem._version import __version__
from epifem.dates import dates
from epifem.domain.domain import Domain
from epifem.domain.places import to_places
from epifem.errors import warn
from epifem.results.peaks import FROM_FRAMES, peaks_dataset
from epifem.results.result import Result
from epifem.simulation.notes import note_after
from epifem.simulation.recording.record import Events, FullRecorder
from epifem.simulation.run import Run


def to_result(run: Run, recorder: FullRecorder) -> Result:
    """The run's result. It takes over the recorder's arrays."""
    system, domain = run.system, run.problem.domain
    if recorder.lowest < 0:
        warn(
            f"The scheme {run.settings.scheme!r} gave negative values, down to {recorder.lowest:.3g}. "
            "Lower dt, or use the default scheme, which cannot."
        )
    coords: dict[str, Any] = {"time": run.times}
    if run.settings.start_date is not None:
        coords["date"] = ("time", dates(run.settings.start_date, run.times))

    def dataset(names: tuple[str, ...], dims: tuple[str, ...], arrays: Iterable, **more: Any) -> xr.Dataset:
        variables = {name: xr.Variable(dims, each) for name, each in zip(names, arrays, strict=True)}
        return xr.Dataset(variables, coords | more)

    maps = _maps(run, recorder)
    means, spreads, fields = recorder.series()
    sums = np.moveaxis(recorder.sums, 2, 0)
    paths, count = np.arange(run.settings.paths), len(system.compartments)
    regions = np.array(domain.regions, object)
    settings = {name: value for name, value in asdict(run.settings).items() if name != "threads"}
    result = Result(
        domain=domain,
        model=run.problem.model,
        settings=settings | {"version": __version__},
        totals=dataset(run.variables, ("path", "time"), sums[..., -1], path=paths),
        regions=dataset(
            run.variables, ("path", "time", "region"), sums[..., :-1], path=paths, region=regions
        ),
        mean=dataset(system.compartments, ("time", "node"), means[:count]),
        std=dataset(system.compartments, ("time", "node"), spreads),
        fields=dataset(
            system.compartments, ("path", "time", "node"), fields, path=paths[: run.settings.keep]
        ),
        incidence=dataset(system.amounts, ("time", "node"), means[count:]),
        maps=_nodal(maps),
        peaks=peaks_dataset(recorder.peaks, run.populations, regions) if recorder.tracked else None,
        parameters=_nodal(run.problem.parameter_maps()),
        events=events_table(recorder.events, domain),
    )
    if run.populations and not recorder.tracked:
        warn(FROM_FRAMES)
    note_after(run, result)
    return result


def _nodal(arrays: dict[str, np.ndarray]) -> xr.Dataset:
    return xr.Dataset({name: ("node", values) for name, values in arrays.items()})


def _maps(run: Run, recorder: FullRecorder) -> dict[str, np.ndarray]:
    if not run.populations:
        return {}
    peaks, times, arrived = run.system.in_domain_order(recorder.outcomes[:3])
    everyone, infections = run.populations[0], np.zeros(run.system.nodes)
    for row in map(run.variables.index, everyone.infections):
        for index in range(len(run.times)):
            infections += recorder.mean(index, row)
    people = np.sum([recorder.mean(0, run.variables.index(name)) for name in everyone.members], axis=0)
    return {
        "arrival_time": times / np.where(arrived > 0, arrived, np.nan),
        "peak_prevalence": peaks / run.settings.paths,
        "attack_rate": run.system.in_domain_order(infections / np.where(people > 0, people, np.nan)),
        "probability": arrived / run.settings.paths,
    }


def events_table(events: Events, domain: Domain) -> pd.DataFrame:
    tables = [
        pd.DataFrame({"path": np.empty(0, int), "time": np.empty(0), "source": pd.Series([], dtype=str)})
    ]
    # By source, so that the order of the columns does not depend on the batches.
    for label, columns in sorted(events, key=lambda each: each[0]):
        columns = dict(columns)
        points = domain.points[columns["node"]] if "node" in columns else columns.pop("centre", None)
        if points is not None:
            names = ("lon", "lat", "z") if domain.geographic else ("x", "y", "z")
            columns |= zip(names, to_places(domain, points).T, strict=False)
        tables.append(pd.DataFrame(columns | {"source": label}))
    return pd.concat(tables).sort_values(["path", "time", "source"], kind="stable", ignore_index=True)
