import numpy as np
import pytest
from scipy import stats

import epifem as ef


@pytest.mark.parametrize("dim", [0, 1, 2, 3])
def test_every_kind_of_noise_at_once_keeps_the_mean_of_a_linear_model(unstructured, assert_mean, dim):
    """The switch acts on B alone, so A's mean is that of its equation without noise."""
    noise = [
        ef.Wiener("A", 0.2, name="uniform"),
        ef.Wiener(["A", "B"], [0.2, "0.3 * A / N"], length=0.4),
        ef.Wiener("A", 0.3, spectrum=[0.5, 0.3, 0.2] if dim else [0.5], name="modes"),
        ef.Wiener("passage", 0.3),
        ef.Jumps("A", ef.Hawkes(0.5, 1, 2), "0.1 * mark", mark=stats.expon(), cap=3, name="clusters"),
        ef.Jumps(["A", "B"], 1, stats.uniform(-0.1, 0.5), radius=0.4, name="balls"),
        ef.Jumps("A", 1, 0.3, radius=0, name="nodes"),
    ]
    flows = {"passage": "A -> B: 0.5 * A", "death": "B ->: mu * B"}
    parameters = {"mu": ef.Switching([0, 0.2], [1, 1])}
    model = ef.Model(["A", "B"], flows, parameters, diffusion={"A": 0.1, "B": 0.2}, noise=noise)
    domain = unstructured(dim, 3) if dim else ef.Domain.well_mixed()
    result = ef.simulate(model, domain, {"A": 1, "B": 5}, t_end=1, dt=0.02, save_every=1, paths=3000, seed=1)
    assert_mean(result.totals.A[:, -1], np.exp(-0.5))
    assert set(result.events.source) == {"clusters", "balls", "nodes", "mu"}
