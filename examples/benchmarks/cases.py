"""The problem that every tool solves, as plain arrays, so that a peer's process never loads epifem."""

from dataclasses import dataclass, field

import numpy as np

SIGMA, LENGTH = 0.1, 50.0  # the Wiener noise on I, and its correlation length where it has one
JUMP_RATE, JUMP_SIZE = 0.2, 0.2


@dataclass(frozen=True)
class Case:
    """SIR with births and deaths. `start` is (3, unknowns), and `noise` is none, whole or correlated."""

    points: np.ndarray
    cells: np.ndarray
    start: np.ndarray
    paths: int
    steps: int
    dt: float = 0.25
    rates: tuple[float, ...] = (0.003, 0.3, 4e-5, 0.1)  # Lambda, beta, mu, gamma
    diffusivities: tuple[float, ...] = (10.0, 20.0, 15.0)  # unequal, so that no factor is shared
    noise: str = "whole"
    second_order: bool = False
    dtype: str = "float64"
    strata: int = 0  # age groups, which also commute. Such a case is on the shipped mesh of Italy.


@dataclass
class Timing:
    """`cost` is wall-clock seconds per node, step and path. `state` is the first path's at the end."""

    setup: float
    cost: float
    memory: float = 0.0
    state: np.ndarray = field(default_factory=lambda: np.empty(0))


def outbreak(points: np.ndarray, population: np.ndarray | float) -> np.ndarray:
    """A cluster of cases near the middle. The floor spares the peers subnormal numbers."""
    middle, radius = points.mean(axis=0), 0.05 * np.ptp(points, axis=0).max()
    share = 1e-12 + 0.05 * np.exp(-np.square((points - middle) / radius).sum(axis=1))
    return np.stack([1 - share, share, 1e-12 + 0 * share]) * population


def grid_of(case: Case) -> tuple[tuple[int, ...], float]:
    """The shape and spacing of a case whose points are the centres of a grid's cells."""
    spacing = 2 * float(case.points.min())
    return tuple(round(side / spacing) + 1 for side in np.ptp(case.points, axis=0)), spacing
