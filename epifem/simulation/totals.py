"""A run that keeps only its totals, with parameter values that may differ from path to path."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from epifem.domain.domain import Domain
from epifem.model.model import Model
from epifem.simulation.ensemble import run_ensemble
from epifem.simulation.estimate import engine_needs, require_memory, result_needs
from epifem.simulation.problem import Problem
from epifem.simulation.progress import reporting
from epifem.simulation.record import TotalsRecorder
from epifem.simulation.run import Run
from epifem.simulation.settings import Settings


@dataclass(frozen=True)
class Totals:
    times: np.ndarray
    variables: tuple[str, ...]
    settings: Settings
    sums: np.ndarray  # (paths, times, variables, regions + 1)


def run_totals(
    model: Model,
    domain: Domain,
    initial: Mapping[str, Any],
    settings: Settings,
    varied: Mapping[str, np.ndarray],
    streams: Sequence[int] | np.ndarray,
    *,
    client: Any = None,
    progress: bool | Callable[[float], None] | None = None,
) -> Totals:
    problem = Problem(model, domain, initial, settings, varied)
    needs = result_needs(problem, stored=True)
    require_memory(needs)
    run = Run(problem, list(streams))
    require_memory(needs | engine_needs(run))
    run.listed_paths = 0
    recorder = TotalsRecorder(run)
    with reporting(progress) as report:
        run_ensemble(run, recorder, report)
    return Totals(run.times, run.variables, run.settings, recorder.sums)
