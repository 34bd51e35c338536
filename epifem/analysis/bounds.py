"""Bounded unknowns, as the points of a unit cube."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from epifem.analysis.reproduction.disease_free_problem import known_names
from epifem.checks import is_number
from epifem.domain.domain import Domain
from epifem.errors import EpifemError

STEP = 1e-6  # of a finite difference in the cube


@dataclass(frozen=True)
class Unknown:
    name: str
    region: str | None
    lower: float
    upper: float

    @property
    def label(self) -> str:
        return self.name if self.region is None else f"{self.name}[{self.region}]"


def read_unknowns(bounds: Any, by_region: Any, domain: Domain, argument: str) -> list[Unknown]:
    """The unknowns: one for each name in `bounds`, and for the names in `by_region` one in each region."""
    if not isinstance(bounds, Mapping) or not bounds:
        raise EpifemError(f'`{argument}` must give each name its bounds, as in {{"beta": (0.1, 1)}}.')
    regional = (
        known_names(list(bounds) if by_region is True else by_region or None, bounds, "by_region", "name")
        or ()
    )
    if regional and not domain.regions:
        raise EpifemError("The domain has no regions. Leave out by_region, or make the domain with regions.")
    unknowns = []
    for name, pair in bounds.items():
        ends = list(pair) if isinstance(pair, Sequence | np.ndarray) else []
        if not (
            len(ends) == 2 and all(is_number(end) and np.isfinite(end) for end in ends) and ends[0] < ends[1]
        ):
            raise EpifemError(
                f"The bounds of {name!r} are {pair!r}. Give two finite numbers, the lower first."
            )
        unknowns += [
            Unknown(name, region, *map(float, ends))
            for region in (domain.regions if name in regional else [None])
        ]
    return unknowns


def gathered(unknowns: Sequence[Unknown], values: Sequence[Any]) -> dict[str, Any]:
    """A value for each name: plain, or a dict by region."""
    found: dict[str, Any] = {}
    for unknown, value in zip(unknowns, values, strict=True):
        if unknown.region is None:
            found[unknown.name] = value
        else:
            found.setdefault(unknown.name, {})[unknown.region] = value
    return found


class Bounds:
    """The map between the unknowns' values and the points of a unit cube.

    With `logs`, an unknown whose bounds are both positive is spaced by its logarithm.
    """

    def __init__(self, unknowns: Sequence[Unknown], logs: bool) -> None:
        self.bounds = np.array([[each.lower, each.upper] for each in unknowns]).T
        self.logs = logs & (self.bounds[0] > 0)
        self.lower, self.upper = self._spaced(self.bounds)

    def values(self, points: np.ndarray) -> np.ndarray:
        spaced = self.lower + points * (self.upper - self.lower)
        return np.clip(np.where(self.logs, np.exp(spaced * self.logs), spaced), *self.bounds)

    def point(self, values: np.ndarray) -> np.ndarray:
        return (self._spaced(np.clip(values, *self.bounds)) - self.lower) / (self.upper - self.lower)

    def _spaced(self, values: np.ndarray) -> np.ndarray:
        return np.where(self.logs, np.log(np.where(self.logs, values, 1)), values)


def neighbours(point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The point followed by one step along each axis, towards the middle; and those steps."""
    steps = np.where(point < 0.5, STEP, -STEP)
    return np.vstack([point, point + np.diag(steps)]), steps
