"""From a problem to a run that fits in memory, and the means to execute it here or on a cluster."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from epifem.simulation.binding.problem import Problem
from epifem.simulation.estimate import engine_needs, require_memory, result_needs
from epifem.simulation.progress import Report
from epifem.simulation.recording.follow import record_paths
from epifem.simulation.recording.record import TotalsRecorder
from epifem.simulation.run import Run

Execute = Callable[[TotalsRecorder, Report | None], None]


def prepare(
    problem: Problem, client: Any, *, stored: bool, streams: Sequence[int] | None = None
) -> tuple[Run, Execute]:
    """The run of a problem, and the function that executes it. `stored` says that frames take no memory."""
    needs = result_needs(problem, stored=stored)
    require_memory(needs)
    if client is not None:
        from epifem.simulation.distributed.cluster import Cluster

        cluster = Cluster(client, problem)
        if problem.settings.paths > 1:
            run = Run(problem, streams)
            return run, partial(cluster.execute, run)
    run = Run(problem, streams)
    require_memory(needs | engine_needs(run))
    return run, partial(record_paths, run)
