"""The one entry point for running a model."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

from epifem.domain.domain import Domain
from epifem.errors import EpifemError
from epifem.model.model import Model
from epifem.simulation.binding.problem import bind_problem
from epifem.simulation.notes import note_before
from epifem.simulation.prepare import prepare
from epifem.simulation.progress import reporting
from epifem.simulation.recording.record import FullRecorder
from epifem.simulation.settings import Settings

if TYPE_CHECKING:
    from epifem.results.result import Result


def simulate(
    model: Model,
    domain: Domain,
    initial: Mapping[str, Any],
    *,
    t_end: Any,
    dt: float | None = None,
    save_every: float | None = None,
    paths: int = 1,
    seed: int | None = None,
    keep: int = 1,
    scheme: str = "default",
    threads: int | None = None,
    dtype: Any = "float64",
    start_date: Any = None,
    threshold: float = 0.01,
    tolerance: float | None = None,
    store: str | os.PathLike[str] | None = None,
    resume: bool = False,
    force: bool = False,
    client: Any = None,
    progress: bool | Callable[[float], None] | None = None,
) -> Result:
    """Simulate `paths` epidemics from the densities in `initial`; compartments left out start at zero.

    t_end: the last time, or with `start_date` a date. One unit of time is then a day.
    dt: the step. It is chosen from the rates if not given, and shortened where needed to divide `save_every`.
    save_every: the time between saved frames; by default there are some fifty.
    seed: drawn and recorded if not given. Path k depends on the seed and on k, not on `paths` or `threads`.
    keep: how many paths' whole fields to keep.
    scheme: "default", "second_order", "euler_maruyama" or "milstein".
    dtype: "float32" is about twice as fast. Totals are summed in float64 either way.
    threshold: the share infected at which the epidemic counts as having arrived at a place, for the maps.
    tolerance: the relative accuracy asked of fast convolutions; 0 asks for the direct sum.
    store: a folder that frames stream to, and that ends up holding result.nc. `resume` continues the run in
        it, and `force` replaces it.
    client: a dask.distributed client, to spread the paths over its workers.
    progress: whether to show a bar (by default, on a terminal), or a function of the fraction done.
    """
    settings = Settings(
        t_end, dt, save_every, paths, seed, keep, scheme, threads, dtype, start_date, threshold, tolerance
    )
    if store is None and (resume or force):
        raise EpifemError("resume and force apply to a stored run. Give its folder as store=.")
    problem = bind_problem(model, domain, initial, settings)
    if store is not None:
        from epifem.simulation.store.folder import Folder

        with Folder(store, resume=resume, force=force) as folder:
            problem = folder.admit(problem, initial, any_seed=seed is None)
            if not folder.finished:
                run, execute = prepare(problem, client, stored=True)
                note_before(run)
                with folder.recording(run) as stored, reporting(progress) as report:
                    execute(stored, report)
            return folder.result()
    run, execute = prepare(problem, client, stored=False)
    note_before(run)
    recorder = FullRecorder(run)
    with reporting(progress) as report:
        execute(recorder, report)
    from epifem.simulation.recording.to_result import (
        to_result,
    )  # pandas and xarray would delay the first step

    return to_result(run, recorder)
