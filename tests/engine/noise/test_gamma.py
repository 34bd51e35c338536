import numpy as np
import pytest

import epifem as ef

MIXED = ef.Domain.well_mixed()


def dying(*noise):
    return ef.Model(["I", "R"], {"death": "I -> R: mu * I"}, {"mu": 0.4}, noise=list(noise))


@pytest.mark.parametrize(
    "counted, scheme", [(False, "default"), (True, "default"), (True, "euler_multinomial")]
)
def test_survival_has_the_moments_of_the_gamma_process(counted, scheme):
    """The share left is exp(-mu G), whose k-th moment is (1 + k mu sigma^2)^(-t / sigma^2)."""
    model = dying(ef.GammaNoise("death", 0.6), *[ef.Demographic()] * counted)
    run = ef.simulate(
        model, MIXED, {"I": 1e5}, t_end=4, dt=0.1, save_every=4, paths=6000, seed=1, scheme=scheme, threads=1
    )
    left = run.totals["I"].isel(time=-1).to_numpy() / 1e5
    for k in (1, 2):
        exact = (1 + k * 0.4 * 0.36) ** (-4 / 0.36)
        assert abs((left**k).mean() - exact) < 4 * (left**k).std() / np.sqrt(len(left))


def test_no_strength_is_no_noise_and_threads_change_nothing():
    def left(sigma, threads):
        model = dying(ef.GammaNoise("death", sigma))
        run = ef.simulate(model, MIXED, {"I": 1}, t_end=2, paths=20, seed=3, threads=threads)
        return run.totals["I"].isel(time=-1).to_numpy()

    assert left(0, 1) == pytest.approx(np.exp(-0.8), rel=1e-3)
    assert (left(0.5, 1) == left(0.5, 2)).all()


def test_a_compartment_has_no_rate_to_multiply():
    with pytest.raises(ef.EpifemError, match="Unknown flow 'I'"):
        dying(ef.GammaNoise("I", 0.1))
