"""How counts scatter about their expected values. Each likelihood is a sum of squared residuals."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.special import gammaln, xlogy

NAMES = ("least_squares", "poisson", "negative_binomial")
LEAST_MEAN = 1e-9  # one case where the model has none must not be infinitely unlikely


@dataclass(frozen=True)
class Likelihood:
    """The likelihood of observed counts, given their means.

    The negative binomial has the variance mean + mean^2 / `size`; Poisson is its limit.
    """

    name: str
    observed: np.ndarray
    size: float = np.inf

    def variance(self, mean: np.ndarray) -> np.ndarray:
        if self.name == "least_squares":
            return np.ones_like(mean)
        mean = np.maximum(mean, 0) + LEAST_MEAN
        return mean + mean**2 / self.size

    def residuals(self, mean: np.ndarray) -> np.ndarray:
        """The signed roots of the deviance, which rise with the mean."""
        y, k = self.observed, self.size
        if self.name == "least_squares":
            return mean - y
        mean = np.maximum(mean, 0) + LEAST_MEAN
        excess = y - mean if np.isinf(k) else (y + k) * np.log1p((y - mean) / (mean + k))
        exact = np.sign(mean - y) * np.sqrt(2 * np.maximum(xlogy(y, y / mean) - excess, 0))
        return np.where(np.abs(mean - y) > 1e-5 * y, exact, (mean - y) / np.sqrt(self.variance(mean)))

    def slopes(self, mean: np.ndarray) -> np.ndarray:
        """The derivative of each residual with respect to its mean."""
        residuals, variance = self.residuals(mean), self.variance(mean)
        gaps = mean - self.observed + LEAST_MEAN * (self.name != "least_squares")
        return np.divide(
            gaps, variance * residuals, out=1 / np.sqrt(variance), where=np.abs(residuals) > 1e-7
        )

    def log(self, mean: np.ndarray) -> float:
        y, k = self.observed, self.size
        if self.name == "least_squares":
            return float(-len(y) / 2 * (np.log(2 * np.pi * np.mean((mean - y) ** 2) + 1e-300) + 1))
        mean = np.maximum(mean, 0) + LEAST_MEAN
        if np.isinf(k):
            return float(np.sum(xlogy(y, mean) - mean - gammaln(y + 1)))
        terms = (
            gammaln(y + k)
            - gammaln(k)
            - gammaln(y + 1)
            - k * np.log1p(mean / k)
            + xlogy(y, mean / (mean + k))
        )
        return float(terms.sum())

    def with_best_size(self, mean: np.ndarray) -> "Likelihood":
        best = minimize_scalar(
            lambda log: -Likelihood(self.name, self.observed, np.exp(log)).log(mean),
            bounds=np.log([1e-2, 1e7]),
            method="bounded",
        )
        return Likelihood(self.name, self.observed, float(np.exp(best.x)))
