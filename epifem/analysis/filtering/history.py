"""What a filter has seen so far, as plain arrays from which it can go on, here or from a file."""

import json
import zipfile
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from epifem.analysis.filtering.particles import Particles
from epifem.analysis.filtering.reports import Reports
from epifem.analysis.filtering.resampling import Ancestry
from epifem.errors import EpifemError
from epifem.files import PathLike, replacing_file
from epifem.simulation.recording.reduce import region_sums

History = Mapping[str, np.ndarray]
SUMMARIES = ("mean", "lower", "median", "upper")
_FORMAT = 1


def follow(
    particles: Particles, earlier: History | None, report: Callable[[float], None] | None
) -> dict[str, Any]:
    """Filter the counts that `earlier` has not seen."""
    plan = particles.plan
    ancestry = Ancestry(particles.run.system.regions + 1 if plan.blocks else 1, particles.count)
    logs: dict[str, list[np.ndarray]] = {name: [] for name in ("counts", "gains", "states", "quantities")}
    if earlier is None:
        particles.begin()
    else:
        particles.restore(earlier)
        ancestry.ancestors, ancestry.tally = earlier["ancestors"].copy(), earlier["tally"].copy()
        logs = {name: [earlier[name]] for name in logs}
    compartments, wide = len(particles.run.system.compartments), particles.run.system.regions + 1
    for seen in particles.filter(-np.inf if earlier is None else particles.time):
        ancestry.follow(seen.parents, seen.rounding)
        logs["counts"].append(np.array([seen.expected, seen.best, seen.effective]).T)
        logs["gains"].append(np.array([[seen.time, seen.log_likelihood[0]]]))
        sums = [region_sums(batch.space, batch.system).T[:, :compartments] for batch in particles.batches]
        logs["states"].append(_summary(np.concatenate(sums, axis=-1))[None])
        values = np.empty((1, len(plan.quantities), wide, len(SUMMARIES)))
        for out, each in zip(values[0], plan.quantities, strict=True):
            own = particles.values[each.name][:, 0]
            shared = len(own) > 1 and not each.regional
            out[:] = _summary(own[:-1].flatten() if shared else own.copy())
        logs["quantities"].append(values)
        if report:
            report(seen.time / (plan.reports.stops[-1] or 1))
    found = particles.snapshot() | {name: np.concatenate(parts) for name, parts in logs.items()}
    return found | {
        "ancestors": ancestry.ancestors,
        "tally": ancestry.tally,
        "error": np.array(ancestry.error),
        "table": plan.reports.table.to_numpy(),
    }


def _summary(values: np.ndarray) -> np.ndarray:
    """The `SUMMARIES` along the last axis, which is sorted in place."""
    values.sort(axis=-1)
    count = values.shape[-1]
    found = values[..., [0, int(0.025 * count), count // 2, int(0.975 * count)]]
    found[..., 0] = values.sum(axis=-1) / count
    return found


def obstacle(earlier: History, reports: Reports) -> str | None:
    """Why the filter cannot go on from `earlier` with these counts, if it cannot."""
    old, new, time = earlier["table"], reports.table.to_numpy(), float(earlier["time"])
    if not np.array_equal(old, new[new[:, 2] <= time]):
        return f"the counts up to t = {time:g} have changed"
    later, known = new[len(old) :], set(map(tuple, old[:, [0, 2]].tolist()))
    if any((stream, since) not in known for stream, since in later[later[:, 1] < time, :2].tolist()):
        return f"a new count reaches back before t = {time:g}"
    return None


def write_history(history: History, path: PathLike) -> None:
    arrays: dict[str, Any] = {f"array{k}": values for k, values in enumerate(history.values())}
    head = json.dumps({"epifem filter": _FORMAT, "names": list(history)})
    with replacing_file(path) as draft, draft.open("wb") as file:
        np.savez(file, head=np.array(head), **arrays)


def read_history(path: PathLike) -> History | None:
    if not (path := Path(path).expanduser()).exists():
        return None
    try:
        with path.open("rb") as file, np.load(file) as arrays:
            head = json.loads(str(arrays["head"]))
            if head["epifem filter"] > _FORMAT:
                raise EpifemError(f"{path} was written by a later epifem. Upgrade epifem.")
            return {name: arrays[f"array{k}"] for k, name in enumerate(head["names"])}
    except (OSError, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile):
        raise EpifemError(
            f"{path} holds no particles of epifem's, or is damaged. Name another file, or remove it."
        ) from None
