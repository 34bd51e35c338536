import numpy as np
import pytest

import epifem as ef


@pytest.fixture(scope="session")
def contacts():
    return np.array([[8.0, 4.0, 0.5], [1.5, 7.0, 1.0], [0.6, 3.0, 2.5]])


@pytest.fixture(scope="session")
def aged(contacts):
    """SIR in three age groups, in which commuting can be switched on."""
    return ef.Model(
        ["S", "I", "R"],
        {"infection": "S -> I: q * S * contacts(met(I, N))", "recovery": "I -> R: gamma * I"},
        {"q": 0.035, "gamma": ef.ByStratum([0.2, 0.15, 0.1])},
        strata=ef.Strata("age", ["0-19", "20-64", "65+"], shares=[0.2, 0.6, 0.2], contacts=contacts),
    )


@pytest.fixture(scope="session")
def towns():
    return ef.Domain.well_mixed(regions=["a", "b", "c"]).with_fields(
        population={"a": 5e4, "b": 2e4, "c": 1e4}
    )


@pytest.fixture(scope="session")
def line():
    """The line from 0 to 30 in the regions a, b and c, with an uneven population."""
    import skfem

    mesh = skfem.MeshLine(np.linspace(0, 30, 19))
    parts = {name: (lambda x, k=k: x[0] // 10 == k) for k, name in enumerate("abc")}
    return ef.Domain(mesh.with_subdomains(parts)).with_fields(population="2000 + 1500 * cos(x / 2)")


@pytest.fixture(scope="session")
def people():
    """Trips from each of three regions to each, in people."""
    return np.array([[900.0, 2000, 100], [3000, 0, 500], [0, 1500, 0]])


@pytest.fixture(scope="session")
def solve():
    """Solves du/dt = slope(t, u) closely, for a state of any shape."""
    from scipy.integrate import solve_ivp

    def run(slope, start, times):
        start = np.array(start, float)

        def flat(t, u):
            return np.ravel(slope(t, u.reshape(start.shape)))

        found = solve_ivp(flat, (times[0], times[-1]), start.ravel(), "LSODA", times, rtol=1e-9, atol=1e-9)
        return found.y.T.reshape(len(times), *start.shape)

    return run
