"""The end of an earlier result, as the start of another run."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, TypeGuard

import numpy as np

from epifem.dates import model_time
from epifem.domain.domain import Domain
from epifem.engine.system import State
from epifem.errors import EpifemError, listing
from epifem.model.interventions import Change, reported_name, times_of
from epifem.model.model import Model
from epifem.simulation.settings import Settings

if TYPE_CHECKING:
    from epifem.results.result import Result

# In `Result.end`, beside the compartments: what a source remembers, and a compartment's very first density.
MEMORY, FIRST = "memory of ", "first "


@dataclass(frozen=True)
class Earlier:
    """Where a run starts that goes on from another. `first` is (compartments, nodes), at time 0 of all."""

    time: float
    state: State
    first: np.ndarray
    done: frozenset[str]  # the interventions that the earlier run carried out at its last time


def is_result(initial: object) -> TypeGuard[Result]:
    """Whether a run is to go on from `initial`. The class itself would bring pandas and xarray."""
    return hasattr(initial, "totals") and hasattr(initial, "settings")


def read_earlier(result: Result, model: Model, domain: Domain, settings: Settings) -> Earlier:
    if not (np.array_equal(result.domain.points, domain.points) and result.domain.regions == domain.regions):
        raise EpifemError("The earlier result is on another domain. Go on with its own: result.domain.")
    labels = [each.strata and each.strata.labels for each in (result.model, model)]
    if labels[0] != labels[1]:
        raise EpifemError(
            f"The earlier result has the strata {labels[0]}, and this model {labels[1]}. Give both the same."
        )
    count, time = result.totals.sizes["path"], float(result.totals["time"][-1])
    if settings.t_end <= time:
        raise EpifemError(
            f"t_end is {settings.t_end:g}, but the earlier result ends at {time:g}. Give a later time."
        )
    if settings.paths % count:
        raise EpifemError(
            f"The earlier result has {count} paths. Give paths={count}, or a multiple to branch each."
        )
    end = result.end
    if not end:
        names = result.model.compartments
        remembers = any(kind in repr(result.model) for kind in ("Hawkes", "Switching", "when=", "until="))
        remembers |= result.totals["time"].item(0) > 0 and bool(
            model.commuting or model.travel
        )  # the first people
        if result.fields.sizes.get("path") != count or remembers or not set(names) <= set(result.fields):
            raise EpifemError(
                "The earlier result does not hold all that its paths end with. Run it with keep_end=True."
            )
        end = result.fields.isel(time=-1).assign(
            {FIRST + name: result.mean[name].isel(time=0).variable for name in names}
        )
    lost = [name for name in result.model.compartments if name not in model.compartments and end[name].any()]
    if lost:
        raise EpifemError(
            f"The earlier result has people in {listing(lost)}, which this model lacks. Add them to it."
        )
    nodes = len(domain.points) * len(labels[1] or "1")

    def stacked(prefix: str, rows: int) -> np.ndarray:
        held = (
            end[prefix + name].to_numpy() if name in result.model.compartments else np.zeros(rows * nodes)
            for name in model.compartments
        )
        return np.stack([each.reshape(rows, nodes) for each in held], axis=1).astype(float)

    memory = {
        str(name).removeprefix(MEMORY): end[name].to_numpy() for name in end if str(name).startswith(MEMORY)
    }
    start_date = result.settings.get("start_date")
    done = {
        reported_name(each)
        for each in result.model.interventions
        if not isinstance(each, Change) and each.when is None
        if any(
            np.isclose(model_time(moment, start_date), time, rtol=1e-9, atol=0) for moment in times_of(each)
        )
    }
    return Earlier(time, State(stacked("", count), memory), stacked(FIRST, 1)[0], frozenset(done))
