import numpy as np
import pytest
from scipy import stats

from epifem.model.distributions import describe_distribution, distribution


@pytest.mark.parametrize("bins", [1, 5, 3000])
def test_a_histograms_edges_come_back_to_the_bit(bins):
    random = np.random.default_rng(bins)
    heights = random.random(bins) + 0.1
    heights[1::7] = 0
    edges = np.cumsum(random.lognormal(sigma=3, size=bins + 1))
    edges -= edges[bins // 2]
    found = describe_distribution(stats.rv_histogram((heights, edges), density=True)(loc=2))
    assert found["histogram"][1] == edges.tolist()
    assert distribution(**found).mean() == pytest.approx(
        2 + np.average(edges[1:] + edges[:-1], 0, heights * np.diff(edges)) / 2
    )


def test_the_newer_kind_is_described_by_its_parameters():
    assert describe_distribution(stats.Normal(mu=1, sigma=2)) == {"name": "Normal", "mu": 1, "sigma": 2}
    assert describe_distribution(stats.Uniform(a=0, b=2)) == {"name": "Uniform", "a": 0, "b": 2}
