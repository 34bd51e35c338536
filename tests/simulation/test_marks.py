"""The compensator's mean over every kind of discrete mark that SciPy has."""

import numpy as np
import pytest
from scipy import stats

from epifem import EpifemError
from epifem.engine.inputs import Inputs
from epifem.expressions import evaluate, parse
from epifem.simulation.binding.marks import Mark, mean_size

VALUES, CHANCES = np.array([-0.3, 0.1, 0.4]), np.array([0.2, 0.5, 0.3])
LISTED, WHOLE = stats.rv_discrete(values=(VALUES, CHANCES)), np.arange(200)
MANY = np.linspace(0, 1, 9000)


class Thirds(stats.rv_discrete):
    def _pmf(self, k):
        return np.full(np.shape(k), 1 / 3)


def mean(size, law, cap=None):
    inputs = Inputs()
    return evaluate(mean_size(parse(size), {"mark": Mark(law, cap)}, inputs, "jumps"), inputs.constants)


LAWS = [
    (LISTED, VALUES, CHANCES),
    (LISTED(loc=0.7), VALUES + 0.7, CHANCES),
    (stats.rv_discrete(values=(MANY, np.full(9000, 1 / 9000))), MANY, np.full(9000, 1 / 9000)),
    (stats.poisson(3, loc=0.1), WHOLE + 0.1, stats.poisson.pmf(WHOLE, 3)),
    (stats.bernoulli(0.3, loc=-0.7), np.array([-0.7, 0.3]), [0.7, 0.3]),
    (stats.dlaplace(2), WHOLE - 100, stats.dlaplace.pmf(WHOLE - 100, 2)),
    (stats.randint(2, 3), np.array([2]), [1.0]),
    (Thirds(a=1, b=3), np.arange(1, 4), [1 / 3] * 3),
    (stats.zipf(2.5), np.arange(1, 10**6), stats.zipf.pmf(np.arange(1, 10**6), 2.5)),
]
if hasattr(stats, "Binomial"):
    LAWS += [
        (stats.Binomial(n=10, p=0.3), WHOLE, stats.binom.pmf(WHOLE, 10, 0.3)),
        (stats.make_distribution(stats.poisson)(mu=3.0), WHOLE, stats.poisson.pmf(WHOLE, 3)),
    ]


@pytest.mark.parametrize("cap", [None, 0.25, 2.5])
@pytest.mark.parametrize(("law", "values", "chances"), LAWS)
def test_the_mean_size_is_the_sum_over_the_atoms(law, values, chances, cap):
    capped = np.minimum(values, cap or np.inf)
    assert mean("tanh(mark / 3)", law, cap) == pytest.approx(np.tanh(capped / 3) @ chances, abs=1e-6)
    if cap:
        assert mean("mark", law, cap) == pytest.approx(capped @ chances, abs=1e-6)


def test_a_wide_law_and_an_infinite_mean():
    assert mean("(mark / 1e4)**2", stats.randint(0, 10_001)) == pytest.approx(1 / 3, rel=1e-3)
    with pytest.raises(EpifemError, match="no finite mean"):
        mean("exp(mark)", stats.geom(0.5))
