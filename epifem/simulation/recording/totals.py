"""A run that keeps only its totals, with parameter values that may differ from path to path."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from epifem.domain.domain import Domain
from epifem.errors import warn
from epifem.model.model import Model
from epifem.simulation.binding.problem import bind_problem
from epifem.simulation.notes.time_steps import unsettled_step
from epifem.simulation.prepare import prepare
from epifem.simulation.progress import reporting
from epifem.simulation.recording.record import TotalsRecorder
from epifem.simulation.settings import Settings


@dataclass(frozen=True)
class Totals:
    times: np.ndarray
    variables: tuple[str, ...]
    settings: Settings
    sums: np.ndarray  # (paths, times, variables, regions + 1)
    peaks: np.ndarray  # (paths, measures, populations, regions + 1), with no populations unless tracked


def run_totals(
    model: Model,
    domain: Domain,
    initial: Mapping[str, Any],
    settings: Settings,
    swept: Mapping[str, np.ndarray],
    streams: Sequence[int] | np.ndarray,
    *,
    tracked: bool = False,
    client: Any = None,
    progress: bool | Callable[[float], None] | None = None,
) -> Totals:
    problem = bind_problem(model, domain, initial, settings, swept, may_go_on=True)
    run, execute = prepare(problem, client, stored=True, streams=list(streams))
    run.listed_paths = 0
    recorder = TotalsRecorder(run, tracked=tracked)
    with reporting(progress) as report:
        execute(recorder, report)
    for text in unsettled_step(run):
        warn(text)
    return Totals(run.times, run.variables, run.settings, recorder.sums, recorder.peaks)
