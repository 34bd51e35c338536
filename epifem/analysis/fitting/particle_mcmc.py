"""Particle MCMC: draws of the unknowns, in proportion to the likelihood that a particle filter estimates.

Many chains run side by side, each with its own group of particles in the lanes of one ensemble. The estimate
of the likelihood is unbiased, so the chains keep to the exact posterior (Andrieu and others, 2010).
The prior is even over the unit cube. Tempered importance sampling first finds where the chains should start.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import stats
from scipy.special import logsumexp, softmax

from epifem.errors import EpifemError, warn

# (points, particles for each) -> an estimate of the log-likelihood at each, on fresh random numbers
Estimate = Callable[[np.ndarray, int], np.ndarray]

_NOISE = 1.4  # the standard deviation of the log-likelihood up to which chains move well
_FIRST_PARTICLES, _MOST_PARTICLES = 48, 4096
_WANTED = 200  # independent draws
_MOST_SEARCHES, _SETTLING, _FEWEST_MOVES, _MOST_MOVES = 40, 3, 8, 120


@dataclass(frozen=True)
class Posterior:
    draws: np.ndarray  # (draws, unknowns) in the unit cube
    particles: int


class _Proposal:
    """Student's distribution around weighted points, cut off at the sides of the cube."""

    def __init__(self, points: np.ndarray, weights: np.ndarray, random: np.random.Generator) -> None:
        self.centre, self.random = weights @ points, random
        gaps = points - self.centre
        shape = (gaps.T * weights) @ gaps
        shape += np.diag(1e-4 * shape.diagonal() + 1e-14)
        self.root, self.law = np.linalg.cholesky(shape), stats.multivariate_t(np.zeros(len(shape)), df=5)
        self.kept = max(float(_inside(self._any(2000)).mean()), 1e-4)

    def _any(self, count: int) -> np.ndarray:
        return self.centre + self.law.rvs(count, self.random).reshape(count, -1) @ self.root.T

    def draw(self, count: int) -> np.ndarray:
        found = np.empty((0, len(self.centre)))
        while len(found) < count:
            points = self._any(int(2 * count / self.kept))
            found = np.concatenate([found, points[_inside(points)]])
        return found[:count]

    def log(self, points: np.ndarray) -> np.ndarray:
        standard = np.linalg.solve(self.root, (points - self.centre).T).T
        return self.law.logpdf(standard) - np.log(self.root.diagonal()).sum() - np.log(self.kept)


def _inside(points: np.ndarray) -> np.ndarray:
    return np.asarray(((points > 0) & (points < 1)).all(axis=1))


def sample(
    estimate: Estimate, start: np.ndarray, particles: int | None, seed: int, report: Callable[[float], None]
) -> Posterior:
    """The posterior. Unless `particles` is given, they are raised until the estimate is steady enough."""
    random, chains = np.random.default_rng(seed), max(64, 12 * len(start))
    points, logs, weights, count = _search(estimate, start, particles, chains, random)
    proposal = _Proposal(points, weights, random)
    chosen = random.choice(len(points), chains, p=weights)
    points, logs, visited, worth = points[chosen], logs[chosen], [], 0.0
    for move in range(_MOST_MOVES):
        # Most chains leap anywhere in the proposal. The rest take a step, which also follows a bent ridge.
        steps = points + 1.5 / np.sqrt(len(start)) * random.standard_normal(points.shape) @ proposal.root.T
        leaps = random.random(chains) < 0.75
        tried = np.where(leaps[:, None], proposal.draw(chains), steps)
        found = np.where(_inside(tried), estimate(tried.clip(0, 1), count), -np.inf)
        with np.errstate(invalid="ignore"):
            odds = found - logs + leaps * (proposal.log(points) - proposal.log(tried))
        taken = np.log(random.random(chains)) < odds
        points, logs = np.where(taken[:, None], tried, points), np.where(taken, found, logs)
        visited.append(points)
        if move == _SETTLING - 1:
            settled = np.concatenate(visited)
            proposal = _Proposal(settled, np.full(len(settled), 1 / len(settled)), random)
        if move >= _SETTLING + _FEWEST_MOVES:
            worth = _independent_draws(np.array(visited[max(_SETTLING, move // 5) :]))
        report(0.3 + 0.7 * max(min(worth / _WANTED, 1), move / _MOST_MOVES))
        if worth >= _WANTED:
            break
    else:
        warn(
            f"The chains moved slowly, and are worth only {worth:.0f} independent draws, so the intervals "
            "are rough. Raise `particles`, fit fewer values, or narrow their bounds."
        )
    return Posterior(np.concatenate(visited[max(_SETTLING, move // 5) :]), count)


def _independent_draws(visited: np.ndarray) -> float:
    """From (moves, chains, unknowns), by how far the chains' means still differ."""
    between = visited.mean(axis=0).var(axis=0, ddof=1)
    return float(visited.shape[1] * np.min(visited.var(axis=(0, 1)) / (between + 1e-300)))


def _search(
    estimate: Estimate, start: np.ndarray, given: int | None, chains: int, random: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, np.ndarray, int]:
    """Points with their log-likelihoods and posterior weights, and the particles that these called for."""
    count, least = given or _FIRST_PARTICLES, chains / 4
    points = stats.qmc.LatinHypercube(len(start), rng=random).random(2 * chains)
    points[0] = start
    logs = np.concatenate([estimate(half, count) for half in np.split(points, 2)])
    if not np.isfinite(logs).any():
        raise EpifemError(
            "The counts are impossible at all the values tried. Check the bounds and the start."
        )
    proposals: list[_Proposal] = []
    even, power = 2, 0.0  # so many rounds of the points were spread evenly
    for _ in range(_MOST_SEARCHES):
        densities = [np.zeros(len(points))] * even + [each.log(points) for each in proposals]
        before, (power, weights) = power, _tempered(logs, logsumexp(densities, axis=0), least)
        proposal = _Proposal(points, weights, random)
        if given is None and count < _MOST_PARTICLES and (power == 1 or power < 1.3 * before):
            repeated = estimate(np.tile(proposal.centre, (chains, 1)), count)
            # Half the width of the middle two thirds, since a few filters may lose the outbreak altogether.
            noise = np.ptp(np.quantile(np.maximum(repeated, -1e12), [0.16, 0.84])) / 2
            if noise > _NOISE:
                count = min(_MOST_PARTICLES, int(count * np.clip(noise**2 / _NOISE, 2, 4)))
                points, logs, proposals, even, power = points[:0], logs[:0], [], 0, 0.0
        if power == 1:
            break
        proposals.append(proposal)
        points = np.concatenate([points, more := proposal.draw(chains)])
        logs = np.concatenate([logs, estimate(more, count)])
    else:
        warn("The search for the likely values did not settle. Fit fewer values, or narrow their bounds.")
        densities = [np.zeros(len(points))] * even + [each.log(points) for each in proposals]
        weights = _tempered(logs, logsumexp(densities, axis=0), least)[1]
    return points, logs, weights, count


def _tempered(logs: np.ndarray, density: np.ndarray, least: float) -> tuple[float, np.ndarray]:
    """The highest power of the likelihood whose weights are worth `least` points, and those weights."""
    options = []
    for power in np.geomspace(1, 1e-10, 120):
        weights = softmax(power * logs - density)
        options.append((1 / (weights @ weights), float(power), weights))
        if options[-1][0] >= least:
            break
    return max(options, key=lambda each: each[0])[1:]
