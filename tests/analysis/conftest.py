import pytest
import skfem

import epifem as ef


@pytest.fixture(scope="session")
def strip():
    """The line from 0 to 40 in four regions, with a thousand people to a unit of length."""
    mesh = skfem.MeshLine(ef.Domain.interval(0, 40, 1).points[:, 0])
    parts = {name: (lambda x, k=k: x[0] // 10 == k) for k, name in enumerate(["Ays", "Bé", "Cee", "Dee"])}
    return ef.Domain(mesh.with_subdomains(parts)).with_fields(population=1000.0)


@pytest.fixture(scope="session")
def seeded():
    return {"S": "population", "I": ef.Spot(4, count=20, radius=4)}
