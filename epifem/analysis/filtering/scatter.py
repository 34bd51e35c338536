"""How reported counts scatter about each particle's expected count: the density, and draws from it."""

from typing import Any

import numpy as np
from scipy.special import gammaln

from epifem.analysis.filtering.reports import Density
from epifem.analysis.fitting.likelihoods import LEAST_MEAN
from epifem.errors import EpifemError

_GRID = 400
_STEADY = 1e15  # a mean beyond NumPy's Poisson numbers


def log_density(
    likelihood: str | Density, observed: np.ndarray, mean: np.ndarray, scatter: Any
) -> np.ndarray:
    """Each count's whole log density under its row of `mean`, which is (counts, groups, particles)."""
    if callable(likelihood):
        found = np.empty(mean.shape)
        for count, row, out in zip(observed, mean, found, strict=True):
            out.reshape(-1)[:] = _users(likelihood, count, row.ravel())
        return found
    y = observed[:, None, None]
    if likelihood == "least_squares":
        return -0.5 * ((y - mean) / scatter) ** 2 - np.log(np.sqrt(2 * np.pi) * scatter)
    mean = np.maximum(mean, 0) + LEAST_MEAN
    if likelihood == "poisson":
        return y * np.log(mean) - mean - gammaln(y + 1)
    constant = gammaln(y + scatter) - gammaln(scatter) - gammaln(y + 1) - y * np.log(scatter)
    return constant + y * np.log(mean) - (y + scatter) * np.log1p(mean / scatter)


def _users(likelihood: Density, count: float, means: np.ndarray) -> np.ndarray:
    with np.errstate(all="ignore"):
        found = np.asarray(likelihood(count, means), float)
    if found.shape != means.shape:
        raise EpifemError(
            f"The likelihood gave the shape {found.shape} for {len(means):,} expected counts. It must take "
            "(observed, expected) and give a log density for each of the expected, without adding them up."
        )
    if not (found < np.inf).all():
        k = int(np.argmin(found < np.inf))
        raise EpifemError(
            f"The likelihood is {found[k]} where {count:g} were observed and {means[k]:g} expected. A log "
            "density is a number, or minus infinity."
        )
    return found


def reported(
    likelihood: str | Density, mean: np.ndarray, scatter: Any, random: np.random.Generator, whole: bool
) -> np.ndarray:
    """A reported count for each expected one. `whole` says whether a user's density is of whole numbers."""
    if callable(likelihood):
        return np.reshape([_by_rank(likelihood, row.ravel(), random, whole) for row in mean], mean.shape)
    if likelihood == "least_squares":
        return np.maximum(random.normal(mean, scatter), 0)
    mean = np.maximum(mean, 0)
    if likelihood == "negative_binomial":
        mean = random.gamma(scatter, mean / scatter)
    return np.where(mean < _STEADY, random.poisson(np.minimum(mean, _STEADY)), mean)


def _by_rank(likelihood: Density, means: np.ndarray, random: np.random.Generator, whole: bool) -> np.ndarray:
    """Draws from the mixture of a user's densities, tabulated on a grid, in the order of the means."""
    order = np.argsort(means, kind="stable")
    some = means[order[np.linspace(0, len(means) - 1, min(len(means), 500)).astype(int)]]
    top = max(some[-1], 0)
    near = np.interp(np.linspace(0, 1, _GRID), np.linspace(0, 1, len(some)), some)
    around = some[len(some) // 2] + np.outer([-1, 1], np.geomspace(1e-4, 1, _GRID // 8) * (top + 1)).ravel()
    grid = np.concatenate([np.geomspace(1, 20 * top + 100, _GRID) - 1, near, around]).clip(min=0)
    grid = np.unique(grid.round() if whole else grid)
    widths = np.diff(np.concatenate([[-0.5 * whole], (grid[1:] + grid[:-1]) / 2, grid[-1:]]))
    masses = np.cumsum([np.exp(_users(likelihood, count, some)).mean() for count in grid] * widths)
    levels = (np.arange(len(means)) + random.random()) / len(means)
    drawn = np.empty(len(means))
    drawn[order] = grid[np.searchsorted(masses, levels * masses[-1]).clip(max=len(grid) - 1)]
    return drawn
