"""The samplers against SciPy's laws, and rounding against its promises."""

import numpy as np
import pytest
from scipy import stats

from epifem.engine.counting.draws import binomial, poisson
from epifem.engine.counting.rounding import _round
from epifem.engine.noise.streams import stream_keys

KEYS = stream_keys(1, "test", np.arange(200_000))


def assert_drawn_from(law, samples, assert_law):
    cuts = np.unique(law.ppf(np.linspace(0.001, 0.999, 60)))
    assert_law(np.searchsorted(cuts, samples), np.diff(law.cdf(cuts), prepend=0, append=1))


@pytest.mark.parametrize("mean", [0.02, 3.0, 9.9, 10.0, 47.3, 255.0, 1e4, 1e14])
def test_poisson(mean, assert_law):
    law = stats.poisson(mean) if mean < 1e9 else stats.norm(mean, mean**0.5)
    assert_drawn_from(law, [poisson(key, mean) for key in KEYS], assert_law)


@pytest.mark.parametrize(
    ("n", "p"), [(1, 0.3), (19, 0.5), (20, 0.5), (60, 0.97), (500, 0.51), (1e7, 2e-6), (1e9, 0.3)]
)
def test_binomial(n, p, assert_law):
    assert_drawn_from(stats.binom(int(n), p), [binomial(key, float(n), p) for key in KEYS], assert_law)


def test_rounding_is_unbiased_and_leaves_each_patch_its_own(assert_mean):
    wanted = np.array([0.1, 0.7, 0.2, 0.0, 2.45, 0.3, 0.25, 0.6, 1.4])
    chain = np.array([[0, 1, 2, 3, 4, 5, 7], [1, 2, 3, 4, 5, 6, 8]])
    counts = np.repeat(wanted[None, :, None], 20_000, axis=2)
    _round(counts, KEYS[:20_000], np.array([0, 4, 7, 1, 5, 8, 2, 6, 3]), chain)
    assert (np.abs(counts[0].T - wanted) < 1).all() and (counts % 1 == 0).all()
    assert (np.add.reduceat(counts[0], [0, 4, 7]).T == [1, 3, 2]).all()
    assert_mean(counts[0, wanted > 0].T, wanted[wanted > 0])
