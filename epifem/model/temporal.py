"""Values that change in time: on a schedule, or at random."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from epifem.checks import is_number, require_number, require_whole, settle
from epifem.dates import as_moment
from epifem.errors import EpifemError, suggest


def _listed(items: Any, what: str) -> tuple[Any, ...]:
    if isinstance(items, str | Mapping) or not isinstance(items, Iterable):
        raise EpifemError(f"{what} must be a list, not {items!r}.")
    return tuple(require_number(item, f"Each of {what}") if is_number(item) else item for item in items)


@dataclass(frozen=True)
class Series:
    """A value that follows a schedule.

    `times` are numbers or dates, in rising order, and `values` holds any value for each. With
    `kind="steps"` a value holds from its time until the next; `"linear"` interpolates. The first value
    holds before the first time and the last after the last, unless the schedule repeats every `period`.
    """

    times: Any
    values: Any
    kind: str = "steps"
    period: float | None = None

    def __post_init__(self) -> None:
        times = tuple(as_moment(time, "A Series time") for time in _listed(self.times, "the Series times"))
        values = _listed(self.values, "the Series values")
        if not times or len(times) != len(values):
            raise EpifemError(
                f"A Series has {len(times)} times and {len(values)} values. Give one value per time."
            )
        if len({type(time) for time in times}) > 1:
            raise EpifemError("A Series mixes dates and numbers as times. Use one or the other.")
        for earlier, later in pairwise(times):
            if not earlier < later:  # type: ignore[operator]
                raise EpifemError(f"Series times must rise, but {later} follows {earlier}. Sort them.")
        if self.kind not in ("steps", "linear"):
            raise EpifemError(
                f"Unknown Series kind {self.kind!r}. {suggest(self.kind, ['steps', 'linear'])} "
                "To repeat either kind, give a period."
            )
        if self.period is not None:
            require_number(self.period, "The period of a Series", above=0)
        settle(self, times=times, values=values)


@dataclass(frozen=True)
class Switching:
    """A value that follows a Markov chain over `values`, drawn for each path.

    `rates[i][j]` is the rate of switching from value i to value j; the diagonal is zero or, as in a
    generator matrix, minus the rest of its row. One number is the rate of every switch, and for two
    values `[a, b]` are the rates of leaving each. `start` is the index of the first value.
    """

    values: Any
    rates: Any
    start: int = 0

    def __post_init__(self) -> None:
        values = _listed(self.values, "the Switching values")
        count = len(values)
        try:
            rates = np.array(self.rates, float)
        except (TypeError, ValueError):
            rates = np.empty(0)
        if rates.ndim == 0:
            rates = rates * (1 - np.eye(count))
        elif rates.shape == (2,) and count == 2:
            rates = np.array([[0, rates[0]], [rates[1], 0]])
        if count < 2 or rates.shape != (count, count):
            raise EpifemError(
                f"Switching needs two or more values and a square table of rates with a row for each; "
                f"it has {count} values and the rates {self.rates!r}."
            )
        diagonal = rates.diagonal().copy()
        np.fill_diagonal(rates, 0)
        if not np.all(np.isfinite(rates) & (rates >= 0)):
            raise EpifemError("Switching rates must be finite and not negative, off the diagonal.")
        if diagonal.any() and not np.allclose(diagonal, -rates.sum(axis=1), rtol=1e-3, atol=0):
            raise EpifemError(
                "Switching takes rates, not probabilities: put zeros on the diagonal, "
                "or minus the rest of each row."
            )
        if require_whole(self.start, "The start of Switching", 0) >= count:
            raise EpifemError(f"The start of Switching is an index into its values: use 0 to {count - 1}.")
        settle(self, values=values, rates=tuple(map(tuple, rates.tolist())), start=int(self.start))
