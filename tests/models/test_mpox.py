import numpy as np
import pytest
from scipy.integrate import solve_ivp

import epifem as ef
from epifem.models import mpox, mpox_human_growth, mpox_r0, mpox_rodent_growth, mpox_rodent_mean

WELL_MIXED = ef.Domain.well_mixed()
START = {"Sh": 50, "Ih": 30, "Qh": 12, "Rh": 8, "Sr": 20, "Ir": 70}


def run(model, t_end, dt, paths=1, start=START, saves=1):
    return ef.simulate(
        model, WELL_MIXED, start, t_end=t_end, dt=dt, save_every=t_end / saves, paths=paths, seed=1
    )


def last(result):
    return np.stack([result.totals[name].values[:, -1] for name in START], axis=1)


def test_the_thresholds_of_the_tables():
    assert mpox_r0(mpox()) == pytest.approx(1.011578, abs=1e-6)
    assert mpox_r0(mpox(noise="gaussian")) == pytest.approx(0.134773, abs=1e-6)
    assert mpox_r0(mpox(), capped=True) == pytest.approx(mpox_r0(mpox(G=0.950213)), abs=1e-6)
    assert mpox_rodent_growth(mpox()) == pytest.approx(-0.00255148, abs=1e-10)
    assert mpox_rodent_mean(mpox(), 100) == 0


def test_r0_takes_arrays():
    p, baseline = np.array([[0.1], [0.9]]), np.array([0, 1e-4, 3e-4])
    expected = [[mpox_r0(mpox(p=a, baseline=b)) for b in baseline] for a in p[:, 0]]
    np.testing.assert_allclose(mpox_r0(mpox(), p=p, baseline=baseline), expected)


def test_the_drift_is_the_papers():
    rates = {"eta1": 0.02, "eta2": 0.05, "eta3": 0.01, "theta_h": 0.3, "theta_r": 0.1}

    def drift(t, u):
        Sh, Ih, Qh, Rh, Sr, Ir = u
        human, rodent = 0.7 * (0.02 * Ir + 0.05 * Ih) * Sh / u[:4].sum(), 0.01 * Sr * Ir / (Sr + Ir)
        return [
            0.3 - human - 4.11e-3 * Sh,
            human - (4.11e-3 + 5.48e-4 + 5.48e-3) * Ih,
            5.48e-3 * Ih - (4.11e-3 + 2.27e-3 + 0.2 * 5.48e-4) * Qh,
            2.27e-3 * Qh - 4.11e-3 * Rh,
            0.1 - rodent - 5.48e-6 * Sr,
            rodent - (5.48e-6 + 1.37e-3) * Ir,
        ]

    expected = solve_ivp(drift, (0, 300), list(START.values()), rtol=1e-10, atol=1e-10).y[:, -1]
    np.testing.assert_allclose(last(run(mpox(noise=None, **rates), 300, 0.05))[0], expected, rtol=1e-5)


def test_the_wiener_terms_have_the_papers_covariance(assert_mean):
    s = np.array([0.9, 0.8, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6])
    model = mpox(**{f"sigma{i}": value for i, value in enumerate(s, 1)}, baseline=0)
    u, exposed = np.array(list(START.values())), 0.7 * 50 / 100
    loadings = np.hstack([np.zeros((6, 2)), np.diag(u * s[2:])])
    loadings[0, :2] = -exposed * s[0] * 70, -exposed * s[1] * 30
    loadings[1, 1] = exposed * s[1] * 30
    change = (last(run(model, 1e-4, 1e-4, 20_000)) - u) / 1e-2
    assert_mean(change[:, :, None] * change[:, None, :], loadings @ loadings.T)


def test_four_independent_hawkes_processes_raise_the_humans_by_capped_marks(assert_mean):
    result = run(mpox(baseline=0.05), 100, 1, 2000)
    events = result.events
    assert events["size"].max() == 3
    assert_mean(events["size"], 0.950213)
    counts = []
    for name, n in {"H1": 0.2, "H2": 0.2, "H3": 0.15, "H4": 0.15}.items():
        counts.append(np.bincount(events.path[events.source == name], minlength=2000))
        assert_mean(counts[-1], 0.05 * (100 - n / (1 - n)) / (1 - n))
    assert np.abs(np.corrcoef(counts) - np.eye(4)).max() < 4 / np.sqrt(2000)


def test_rare_infections_grow_at_the_two_exponents(assert_mean):
    model = mpox(eta1=0, eta2=0.1, eta3=0.02, baseline=0.02, theta_h=1)
    start = {"Sh": 100, "Ih": 1e-60, "Sr": 100, "Ir": 1e-60}
    totals = run(model, 400, 0.25, 2000, start).totals
    assert_mean(np.log(totals.Ih[:, -1] / 1e-60) / 400, mpox_human_growth(model))
    assert_mean(np.log(totals.Ir[:, -1] / 1e-60) / 400, mpox_rodent_growth(model))


def test_persistent_rodents_keep_above_their_bound():
    model = mpox(eta3=0.1, theta_r=1, mu_r=0.01, delta_r=0.02, sigma7=0.02, sigma8=0.02)
    totals = run(model, 2000, 0.25, 20, saves=1000).totals.sel(time=slice(200, None))
    for Sr, Ir in zip(totals.Sr.values, totals.Ir.values, strict=True):
        bound = mpox_rodent_mean(model, (Sr + Ir).min())
        assert bound < Ir.mean() < 2 * bound


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"eta": 1}, "no parameter 'eta'"),
        ({"excitation2": [0.5, 1]}, "decay - excitation2"),
        ({"p": 30}, "between 0 and 1"),
        ({"mu_h": np.nan}, "mu_h must be finite"),
        ({"eta1": "x"}, "a number or an array"),
        ({"eta1": [1, 2], "eta2": [1, 2, 3]}, "do not broadcast"),
    ],
)
def test_r0_refuses_bad_values(changes, message):
    with pytest.raises(ef.EpifemError, match=message):
        mpox_r0(mpox(), **changes)


def test_an_explosive_hawkes_process_is_refused():
    with pytest.raises(ef.EpifemError, match="explodes"):
        run(mpox(excitation3=1), 1, 1)
