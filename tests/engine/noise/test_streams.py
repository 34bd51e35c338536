import numpy as np
from scipy import stats

from epifem.engine.noise.streams import fill_normals, names_of, stream_keys, uniforms


def normals(seed=1, label="a", step=0, items=2000, paths=1000):
    out = np.empty((items, paths))
    fill_normals(
        stream_keys(seed, label, np.arange(paths)), step, names_of(np.arange(items)), np.ones(items), 1.0, out
    )
    return out


def test_normal_numbers_are_normal_far_into_the_tails():
    edges = np.r_[-np.inf, np.linspace(-4.25, 4.25, 171)[[0, *range(5, 166), 170]], np.inf]
    observed = sum(np.histogram(normals(step=step), edges)[0] for step in range(4))
    assert stats.chisquare(observed, observed.sum() * np.diff(stats.norm.cdf(edges))).pvalue > 1e-4


def test_neighbouring_counters_are_unrelated(assert_mean):
    z = normals()
    shifted = [np.roll(z, 1, 0), np.roll(z, 1, 1), normals(step=1), normals(seed=2), normals(label="b")]
    for other in shifted:
        assert_mean((z * other).ravel(), 0)
        assert_mean((z**2 * other**2).ravel(), 1)


def test_uniform_numbers():
    assert stats.kstest(uniforms(stream_keys(0, "a", np.arange(200_000)), 3), "uniform").pvalue > 1e-4
