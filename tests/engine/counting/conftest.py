import numpy as np
import pytest

import epifem as ef


@pytest.fixture(scope="session")
def count():
    """Runs a model in whole individuals, with any other noise that it has."""

    def run(model, domain, start, **settings):
        counted = model.replace(noise=[*model.noise, ef.Demographic()])
        return ef.simulate(counted, domain or ef.Domain.well_mixed(), start, **{"seed": 1, **settings})

    return run


@pytest.fixture(scope="session")
def birth_death():
    return ef.Model(["I"], {"birth": "-> I: b * I", "death": "I -> : d * I"}, {"b": 0.3, "d": 0.1})


@pytest.fixture(scope="session")
def assert_law():
    """Pearson's test of whole samples against their chances, with the rare values pooled."""
    from scipy import stats

    def check(samples, chances):
        seen = np.bincount(np.asarray(samples).astype(int), minlength=len(chances))[: len(chances)]
        expected = len(samples) * np.asarray(chances)
        common = expected > 10
        seen = np.append(seen[common], len(samples) - seen[common].sum())
        expected = np.append(expected[common], max(len(samples) - expected[common].sum(), 0.5))
        assert stats.chi2.sf(((seen - expected) ** 2 / expected).sum(), len(seen) - 1) > 1e-4

    return check
