"""The textbook models, with standard incidence. The default rates are per day and give R0 = 3.

They have no noise unless `noise="demographic"`, which counts whole individuals.
"""

from typing import Any

from epifem.model.model import Model
from epifem.model.noise import Demographic
from epifem.models.options import changed, choose, moving

_RATES = {"beta": 0.3, "gamma": 0.1}
_LATENT = {"infection": "S -> E: beta * S * I / N", "onset": "E -> I: kappa * E"}


def sir(*, noise: str | None = None, diffusion: Any = None, **parameters: Any) -> Model:
    """S -> I at the rate beta S I / N, and I -> R at gamma I."""
    flows = {"infection": "S -> I: beta * S * I / N", "recovery": "I -> R: gamma * I"}
    return Model(
        ["S", "I", "R"],
        flows,
        changed(_RATES, parameters),
        diffusion=moving(diffusion, "SIR"),
        noise=_noise(noise),
    )


def sis(*, noise: str | None = None, diffusion: Any = None, **parameters: Any) -> Model:
    """S -> I at the rate beta S I / N, and back at gamma I."""
    flows = {"infection": "S -> I: beta * S * I / N", "recovery": "I -> S: gamma * I"}
    return Model(
        ["S", "I"], flows, changed(_RATES, parameters), diffusion=moving(diffusion, "SI"), noise=_noise(noise)
    )


def seir(*, noise: str | None = None, diffusion: Any = None, **parameters: Any) -> Model:
    """`sir` with a latent stage E, which ends at the rate kappa E."""
    return Model(
        compartments=["S", "E", "I", "R"],
        flows={**_LATENT, "recovery": "I -> R: gamma * I"},
        parameters=changed({**_RATES, "kappa": 0.2}, parameters),
        diffusion=moving(diffusion, "SEIR"),
        noise=_noise(noise),
    )


def seird(*, noise: str | None = None, diffusion: Any = None, **parameters: Any) -> Model:
    """`seir` in which a share `fatality` of those who leave I die. The dead neither move nor count in N."""
    return Model(
        compartments=["S", "E", "I", "R", "D"],
        flows={
            **_LATENT,
            "recovery": "I -> R: (1 - fatality) * gamma * I",
            "death": "I -> D: fatality * gamma * I",
        },
        parameters=changed({**_RATES, "kappa": 0.2, "fatality": 0.01}, parameters),
        definitions={"N": "S + E + I + R"},
        diffusion=moving(diffusion, "SEIR"),
        noise=_noise(noise),
    )


def _noise(noise: str | None) -> list[Demographic]:
    return choose("noise", noise, {None: [], "demographic": [Demographic()]})
