"""Intervals for fitted values, and notes on when to distrust them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components
from scipy.special import chdtri, stdtrit

from epifem.analysis.fitting.likelihoods import Likelihood
from epifem.errors import listing, warn

_WIDE = 0.5  # of the bounds: an interval wider than this says next to nothing


class Wald(NamedTuple):
    half: np.ndarray  # each interval's half-width
    covariance: np.ndarray
    influence: np.ndarray  # (unknowns, counts): how far one more case moves each estimate


def wald_intervals(
    likelihood: Likelihood, mean: np.ndarray, jacobian: np.ndarray, labels: Sequence[str], level: float
) -> Wald:
    """Wald's intervals in the unit cube. `jacobian` holds the means' derivatives, (counts, unknowns)."""
    spread = np.sqrt(likelihood.variance(mean))
    slopes, errors = jacobian / spread[:, None], (likelihood.observed - mean) / spread
    freedom = len(mean) - len(labels)
    dispersion = _dispersion(likelihood, mean, errors, freedom)
    information = slopes.T @ slopes
    # Directions that the differences cannot resolve get a variance far beyond the bounds.
    sizes = np.sqrt(information.diagonal()) + 1e-150
    strengths, axes = np.linalg.eigh(information / np.outer(sizes, sizes))
    resolved = strengths > 1e-10
    inverse = (axes[:, resolved] / strengths[resolved]) @ axes[:, resolved].T / np.outer(sizes, sizes)
    covariance = dispersion * inverse
    if likelihood.name == "least_squares":
        # Large counts scatter more than small ones, so each stands for its own variance (the HC3 sandwich).
        leverage = np.einsum("ij,jk,ik->i", slopes, inverse, slopes)
        influence = inverse @ (slopes.T * errors / np.maximum(1 - leverage, 1e-3))
        covariance = influence @ influence.T
    half = stdtrit(freedom, (1 + level) / 2) * np.sqrt(np.abs(covariance.diagonal()))
    loose = axes[:, ~resolved] @ axes[:, ~resolved].T
    half[loose.diagonal() > 1e-4] = np.inf
    alone = 2 * np.sqrt(dispersion) / sizes
    correlation = inverse / np.sqrt(np.outer(inverse.diagonal(), inverse.diagonal()) + 1e-300)
    _note_undetermined(labels, half, alone, (np.abs(loose) > 1e-4) | (np.abs(correlation) > 0.95))
    return Wald(half, covariance, inverse @ slopes.T / spread)


def _dispersion(likelihood: Likelihood, mean: np.ndarray, errors: np.ndarray, freedom: int) -> float:
    """The factor on the variance that the likelihood states."""
    if likelihood.name == "least_squares":
        return float(errors @ errors / freedom)
    telling = mean > 1  # Pearson's statistic is erratic where hardly any case is expected
    count = telling.sum() * freedom / len(mean)
    pearson = float(errors[telling] @ errors[telling])
    if likelihood.name != "poisson" or count < 2 or pearson < chdtri(count, 0.001):
        return 1.0
    warn(
        f"The counts scatter {pearson / count:.1f} times as much as Poisson counts, in variance, and the "
        "intervals are widened to match. likelihood='negative_binomial' suits such counts."
    )
    return pearson / count


def _note_undetermined(
    labels: Sequence[str], half: np.ndarray, alone: np.ndarray, linked: np.ndarray
) -> None:
    """Warn of the unknowns that the counts do not settle.

    `alone` is the half-width that each would have if the others were known.
    """
    names = np.array(labels)
    vague = 2 * half > _WIDE
    idle = vague & (2 * alone > _WIDE)
    if idle.any():
        warn(f"The data say little about {listing(names[idle])}. Fix such values, or narrow their bounds.")
    _, groups = connected_components(linked & np.outer(~idle, ~idle))
    single = []
    for group in np.unique(groups[vague & ~idle]):
        members = names[(groups == group) & vague]
        members = members if len(members) > 1 else names[groups == group]
        if len(members) > 1:
            warn(f"The data cannot tell apart {listing(members)}: they trade off. Fix one of them.")
        else:
            single += list(members)
    if single:
        warn(f"The data cannot tell {listing(single)} from the other unknowns together. Fit fewer.")


def note_runs(residuals: np.ndarray, regions: np.ndarray) -> None:
    """Warn of residuals that follow their neighbours in time, which the intervals take to be independent."""
    pairs = regions[1:] == regions[:-1]
    if pairs.sum() < 10 or np.abs(residuals).max() < 0.1:
        return
    correlation = (residuals[1:] * residuals[:-1])[pairs].mean() / np.mean(residuals**2)
    if correlation > max(0.3, 4 / np.sqrt(pairs.sum())):
        warn(
            f"Successive residuals have a correlation of {correlation:.2f}: the model misses part of the "
            "course, and the intervals are too narrow."
        )
