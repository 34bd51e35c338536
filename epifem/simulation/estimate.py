"""The memory and the time that a run will need."""

import time
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from epifem.domain.domain import Domain
from epifem.domain.stratified import count_strata
from epifem.engine.compiler.simd import flush_subnormals
from epifem.errors import EpifemError
from epifem.memory import free_memory
from epifem.model.model import Model
from epifem.simulation.binding.earlier import is_result
from epifem.simulation.binding.problem import Problem, bind_problem
from epifem.simulation.recording.reduce import count_sums
from epifem.simulation.run import MOST_EVENTS, Run, recorded_names
from epifem.simulation.settings import Settings
from epifem.simulation.step_size import choose_save_every


@dataclass(frozen=True)
class Estimate:
    seconds: float
    bytes: int
    dt: float
    steps: int


def estimate(model: Model, domain: Domain, initial: Mapping[str, Any], **settings: Any) -> Estimate:
    """Check a run that streams to disk, and time a few of its steps."""
    if is_result(initial):
        settings = {
            "paths": initial.totals.sizes["path"],
            "start_date": initial.settings.get("start_date"),
        } | settings
    problem = bind_problem(model, domain, initial, Settings(**settings), may_go_on=True)
    require_memory(result_needs(problem, stored=True))
    run = Run(problem)
    needs = result_needs(problem, stored=True) | engine_needs(run)
    require_memory(needs)
    batches = run.batches()
    batch = run.batch(batches[0])
    with flush_subnormals():
        batch.begin()
        batch.advance(1)  # compiles and factorises
        start = time.perf_counter()
        while batch.space.step < run.grid.steps and time.perf_counter() - start < 0.5:
            batch.advance(batch.space.step + 1)
    per_step = (time.perf_counter() - start) / max(1, batch.space.step - 1)
    rounds = -(-len(batches) // run.settings.threads)
    return Estimate(per_step * run.grid.steps * rounds, sum(needs.values()), run.grid.dt, run.grid.steps)


class ResultSize(NamedTuple):
    """The bytes of a result's parts."""

    totals: int
    moments: int
    fields: int


def result_size(problem: Problem, times: int, paths: range | None = None) -> ResultSize:
    """The size of a result with so many saved `times`, and some of the paths or all."""
    model, domain, settings = problem.model, problem.domain, problem.settings
    paths = range(settings.paths) if paths is None else paths
    variables = len(model.compartments) + len(model.flows) + len({pulse.name for pulse in problem.pulses})
    (compartments, amounts), values = map(len, recorded_names(problem)), len(domain.weights)
    kept = len(range(paths.start, min(paths.stop, settings.keep)))
    ends = len(paths) * len(model.compartments) * values * settings.keep_end
    return ResultSize(
        totals=8
        * (len(paths) * times * variables * count_sums(len(domain.regions), count_strata(domain)) + ends),
        moments=8 * times * values * (2 * compartments + amounts),
        fields=np.dtype(settings.dtype).itemsize * times * values * kept * compartments,
    )


def result_needs(problem: Problem, *, stored: bool) -> dict[str, int]:
    """A result's bytes of memory, by the remedy that reduces them. Known before any long work."""
    settings = problem.settings
    times = (
        int(settings.t_end / (settings.save_interval or choose_save_every(settings.t_end, settings.dt))) + 2
    )
    size, on_disk = result_size(problem, times), "or give store= to keep them on disk"
    return {
        "the totals: use fewer paths or raise save_every": size.totals,
        f"the mean and spread: raise save_every, record fewer fields, {on_disk}": 0
        if stored
        else size.moments,
        f"the kept paths: lower keep, raise save_every, {on_disk}": 0 if stored else size.fields,
    }


def engine_needs(run: Run) -> dict[str, int]:
    system, settings = run.system, run.settings
    if run.events_per_path * run.grid.dt / settings.t_end * run.lanes > 4 * MOST_EVENTS:
        raise EpifemError(
            f"Each path would have about {run.events_per_path:.3g} jumps, too many for one step to hold. "
            "Lower their rate or dt; for a radius far below the mesh size, use radius=0."
        )
    per_lane = system.nodes * (run.engine.layout.dtype.itemsize * (len(run.engine.layout.rows) + 3) + 16)
    per_lane += sum(source.bytes_per_lane for source in system.noise)
    operators = getattr(system.aggregation, "bytes", 0) + sum(each.bytes for each in system.couplings)
    if system.diffusion:
        operators += system.diffusion.plan.bytes * len(system.diffusion.diffusivities)
    return {
        "the paths being stepped: use fewer threads, a coarser mesh or a longer correlation length": (
            per_lane * run.lanes * min(settings.threads, len(run.batches()))
        ),
        "the operators: use a coarser mesh": int(operators),
        "the list of events: lower the rate of jumps": int(200 * run.events_per_path * run.listed_paths),
    }


def require_memory(needs: Mapping[str, int]) -> None:
    needed, limit = sum(needs.values()), free_memory()
    if needed > limit:
        largest = max(needs, key=needs.__getitem__)
        raise EpifemError(
            f"This run needs about {needed / 1e9:,.1f} GB of memory, and {limit / 1e9:,.1f} GB is available. "
            f"Most is for {largest}."
        )
