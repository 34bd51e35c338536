"""What a recorder holds, as a Result."""

from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from epifem._version import __version__
from epifem.domain.domain import Domain
from epifem.domain.places import to_places
from epifem.errors import warn
from epifem.model.roles import roles
from epifem.results.result import Result
from epifem.simulation.record import Events, FullRecorder
from epifem.simulation.run import Run


def assemble(run: Run, recorder: FullRecorder) -> Result:
    """The recorder's arrays are put in the domain's order in place, and become the Result's."""
    system, domain = run.system, run.problem.domain
    if recorder.lowest < 0:
        warn(
            f"The scheme {run.settings.scheme!r} gave negative values, down to {recorder.lowest:.3g}. "
            "Lower dt, or use the default scheme, which cannot."
        )
    for frame in (*recorder.mean, *recorder.squares, *(frame for path in recorder.fields for frame in path)):
        frame[:] = system.in_domain_order(frame)
    spread = np.sqrt(
        np.divide(recorder.squares, run.settings.paths, out=recorder.squares), out=recorder.squares
    )

    coords: dict[str, Any] = {"time": run.times}
    if run.settings.start_date is not None:
        seconds = np.round(run.times * 86400).astype("timedelta64[s]")
        coords["date"] = ("time", np.datetime64(run.settings.start_date, "s") + seconds)

    def dataset(names: tuple[str, ...], dims: tuple[str, ...], values: np.ndarray, **more: Any) -> xr.Dataset:
        """The variables run along the axis after time."""
        axis = dims.index("time") + 1
        return xr.Dataset(
            dict(zip(names, ((dims, each) for each in np.moveaxis(values, axis, 0)), strict=True)),
            coords | more,
        )

    paths, count = np.arange(run.settings.paths), len(system.compartments)
    regions = np.array(domain.regions, object)
    settings = {name: value for name, value in asdict(run.settings).items() if name != "threads"}
    return Result(
        domain=domain,
        model=run.problem.model,
        settings=settings | {"version": __version__},
        totals=dataset(run.variables, ("path", "time"), recorder.sums[..., -1], path=paths),
        regions=dataset(
            run.variables, ("path", "time", "region"), recorder.sums[..., :-1], path=paths, region=regions
        ),
        mean=dataset(system.compartments, ("time", "node"), recorder.mean[:, :count]),
        std=dataset(system.compartments, ("time", "node"), spread),
        fields=dataset(
            system.compartments, ("path", "time", "node"), recorder.fields, path=paths[: run.settings.keep]
        ),
        incidence=dataset(system.amounts, ("time", "node"), recorder.mean[:, count:]),
        maps=_nodal(_maps(run, recorder)),
        parameters=_nodal(run.problem.parameter_maps()),
        events=events_table(recorder.events, domain),
    )


def _nodal(arrays: dict[str, np.ndarray]) -> xr.Dataset:
    return xr.Dataset({name: ("node", values) for name, values in arrays.items()})


def _maps(run: Run, recorder: FullRecorder) -> dict[str, np.ndarray]:
    if not run.infected.any():
        return {}
    peaks, times, arrived = run.system.in_domain_order(recorder.outcomes)
    infections = np.zeros(run.system.nodes)
    for name in roles(run.problem.model).infections:
        infections += recorder.mean[:, run.variables.index(name)].sum(axis=0)
    people = recorder.mean[0, : len(run.system.compartments)].sum(axis=0)
    return {
        "arrival_time": times / np.where(arrived > 0, arrived, np.nan),
        "peak_prevalence": peaks / run.settings.paths,
        "attack_rate": infections / np.where(people > 0, people, np.nan),
        "probability": arrived / run.settings.paths,
    }


def events_table(events: Events, domain: Domain) -> pd.DataFrame:
    tables = [
        pd.DataFrame({"path": np.empty(0, int), "time": np.empty(0), "source": pd.Series([], dtype=str)})
    ]
    for label, columns in events:
        columns = dict(columns)
        points = domain.points[columns["node"]] if "node" in columns else columns.pop("centre", None)
        if points is not None:
            names = ("lon", "lat", "z") if domain.geographic else ("x", "y", "z")
            columns |= zip(names, to_places(domain, points).T, strict=False)
        tables.append(pd.DataFrame(columns | {"source": label}))
    return pd.concat(tables).sort_values(["path", "time", "source"], kind="stable", ignore_index=True)
