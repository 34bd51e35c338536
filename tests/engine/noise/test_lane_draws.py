import numpy as np
import pytest
from scipy import stats

from epifem.engine.noise.lane_draws import BINOMIAL, GAMMA, POISSON, TILE, draw, scratch
from epifem.engine.noise.streams import stream_keys


def sample(law, first, second=0.0, tiles=400):
    keys = stream_keys(1, "test", np.arange(tiles * TILE)).view(float).reshape(tiles, TILE)
    out, memory = np.empty((tiles, TILE)), scratch()
    first, second = (np.resize(np.asarray(each, float), TILE) for each in (first, second))
    for own, drawn in zip(keys, out, strict=True):
        draw(law, first, second, own, TILE, drawn, *memory)
    return out.ravel()


def agrees(drawn, law):
    edges = np.unique(law.ppf([1e-4, 1e-3, *np.linspace(0.01, 0.99, 40), 0.999, 0.9999]))
    edges = edges[(law.cdf(edges) < 1) & (edges >= 0)]
    found = np.bincount(np.searchsorted(edges, drawn), minlength=len(edges) + 1)
    return stats.chisquare(found, np.diff([0, *law.cdf(edges), 1]) * len(drawn)).pvalue > 1e-4


@pytest.mark.parametrize(
    "n, p", [(1, 0.3), (5, 0.9), (31, 0.5), (33, 0.5), (100, 0.83), (1e5, 1e-5), (1e5, 2e-3), (1e10, 0.2)]
)
def test_binomial(n, p):
    assert agrees(sample(BINOMIAL, n, p), stats.binom(int(n), p))


@pytest.mark.parametrize("mean", [0.01, 3, 15.9, 16.1, 200, 1e9])
def test_poisson(mean):
    assert agrees(sample(POISSON, mean), stats.poisson(mean))


@pytest.mark.parametrize("shape", [0.02, 0.35, 1, 40, 1e8])
def test_gamma(shape):
    assert agrees(sample(GAMMA, shape), stats.gamma(shape))


def test_certain_outcomes_and_neighbours_that_differ():
    mixed = sample(BINOMIAL, [0, 7, 7, 900], [0.4, 0, 1, 0.3], tiles=4).reshape(-1, 4)
    assert (mixed[:, :3] == [0, 0, 7]).all()
    assert (mixed[:, 3] == sample(BINOMIAL, 900, 0.3, tiles=4)[3::4]).all()
