import numpy as np

import epifem as ef


def test_one_path_with_shared_and_own_operators_equals_its_lane_in_an_ensemble():
    """Five compartments share an operator, which is one more than a bundle holds."""
    names = list("abcdefg")
    model = ef.Model(names, diffusion=dict.fromkeys(names[:5], 1.0) | {"f": "1 + x", "g": "max(t - 0.02, 0)"})
    start = {name: f"1 + cos({k + 1} * x)" for k, name in enumerate(names)}
    domain = ef.Domain.rectangle(2, 1, 0.08)
    one, many = (ef.simulate(model, domain, start, t_end=0.04, dt=0.01, paths=paths) for paths in (1, 2))
    for name in names:
        assert np.ptp(one.fields[name].values[0], axis=0).max() > 1e-3
        np.testing.assert_allclose(one.fields[name], many.fields[name], rtol=1e-12)
