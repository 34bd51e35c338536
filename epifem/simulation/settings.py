"""The settings of a run, checked before any work starts."""

import os
import secrets
from dataclasses import dataclass
from typing import Any

import numpy as np

from epifem.checks import name_tuple, require_number, require_whole, settle
from epifem.dates import CALENDAR_UNITS, as_date, as_moment, model_time
from epifem.engine.catalogue import DISCRETE, SCHEMES
from epifem.errors import EpifemError, suggest


@dataclass(frozen=True)
class Settings:
    """The arguments of `simulate` that shape the result, and `threads`, which does not."""

    t_end: Any
    dt: Any = None
    save_every: Any = None
    paths: int = 1
    seed: Any = None
    keep: int = 1
    scheme: str = "default"
    threads: Any = None
    dtype: Any = "float64"
    start_date: Any = None
    threshold: float = 0.01
    tolerance: float | None = None
    record: Any = None
    keep_end: bool = False
    movement: str = "auto"

    def __post_init__(self) -> None:
        start_date = None if self.start_date is None else as_date(self.start_date, "start_date")
        t_end = model_time(as_moment(self.t_end, "t_end"), start_date)
        paths = require_whole(self.paths, "paths", 1)
        settle(
            self,
            start_date=start_date,
            t_end=require_number(t_end, "t_end", above=0),
            paths=paths,
            keep=min(paths, require_whole(self.keep, "keep", 0)),
            seed=secrets.randbits(48) if self.seed is None else require_whole(self.seed, "seed", 0),
            threads=available_cores() if self.threads is None else require_whole(self.threads, "threads", 1),
            dtype=_precision(self.dtype),
            threshold=require_number(self.threshold, "threshold", above=0),
        )
        if isinstance(self.save_every, str):
            if self.save_every not in CALENDAR_UNITS:
                hint = suggest(self.save_every, CALENDAR_UNITS)
                raise EpifemError(
                    f"save_every is {self.save_every!r}. Give a number, or a unit of the calendar. {hint}"
                )
            if start_date is None:
                raise EpifemError(
                    f"save_every={self.save_every!r} needs a calendar. Give the run a start_date."
                )
        for name in ("dt",) if isinstance(self.save_every, str) else ("dt", "save_every"):
            if getattr(self, name) is not None:
                settle(self, **{name: require_number(getattr(self, name), name, above=0)})
        if self.record is not None:
            settle(self, record=list(name_tuple(self.record, "record")) if len(self.record) else [])
        if self.tolerance is not None:
            settle(self, tolerance=require_number(self.tolerance, "tolerance", least=0))
        if self.threshold > 1:
            raise EpifemError(
                f"threshold is {self.threshold:g}, but it is the share infected: give at most 1."
            )
        if not isinstance(self.scheme, str) or self.scheme not in (known := [*SCHEMES, DISCRETE]):
            raise EpifemError(f"Unknown scheme {self.scheme!r}. {suggest(self.scheme, known)}")
        if self.scheme == DISCRETE and self.dt is None:
            raise EpifemError(f"Under the scheme {DISCRETE!r} the step is part of the model. Give dt.")
        if not isinstance(self.movement, str) or self.movement not in ("auto", "implicit"):
            raise EpifemError(f"movement is {self.movement!r}. Choose 'auto' or 'implicit'.")

    @property
    def save_interval(self) -> float | None:
        """`save_every` as a number. A month counts as 32 days, whose halves come to divide a day."""
        return CALENDAR_UNITS.get(self.save_every, self.save_every)


def available_cores() -> int:
    """The cores this process may use, which on a cluster are fewer than the machine's."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _precision(dtype: Any) -> str:
    try:
        name = np.dtype(dtype).name
    except TypeError:
        name = str(dtype)
    if name not in ("float64", "float32"):
        raise EpifemError(f"dtype is {name!r}. Choose 'float64' or 'float32'.")
    return name
