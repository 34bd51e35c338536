import numpy as np
import pytest
from scipy.integrate import quad

import epifem as ef
from epifem.expressions import evaluate, parse

SHAPES = [ef.kernels.gaussian, ef.kernels.exponential, ef.kernels.bump, ef.kernels.top_hat]


def value(text, r, **parameters):
    return float(evaluate(parse(text), {"r": r, "pi": np.pi, **parameters}))


@pytest.mark.parametrize("shape", SHAPES)
def test_strength_is_the_peak_or_the_integral(shape):
    assert value(shape(2, -3), 0) == -3
    for dim, sphere in ((1, 2), (2, 2 * np.pi), (3, 4 * np.pi)):
        text = shape("a + 1", "b - 1", dim=dim)
        integral, _ = quad(
            lambda r, text=text, dim=dim: value(text, r, a=1, b=4) * r ** (dim - 1), 0, 80, points=[2]
        )
        assert sphere * integral == pytest.approx(3)


def test_morse():
    assert value(ef.kernels.morse(3, 1, "c", 4), 2, c=2) == pytest.approx(3 * np.exp(-2) - 2 * np.exp(-0.5))


@pytest.mark.parametrize(
    "arguments", [{"length": 0}, {"length": None}, {"length": np.nan}, {"length": 1, "dim": 4}]
)
def test_bad_arguments(arguments):
    with pytest.raises(ef.EpifemError, match="kernel"):
        ef.kernels.gaussian(**arguments)
