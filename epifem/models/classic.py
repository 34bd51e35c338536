"""The textbook models, with standard incidence. The default rates are per day and give R0 = 3.

They have no noise unless `noise="demographic"`, which counts whole individuals.
"""

from epifem.aliases import Value
from epifem.model.model import Model
from epifem.model.noise import Demographic
from epifem.models.options import changed, choose, moving

_RATES = {"beta": 0.3, "gamma": 0.1}
_LATENT = {"infection": "S -> E: beta * S * I / N", "onset": "E -> I: kappa * E"}


def sir(*, noise: str | None = None, diffusion: Value | None = None, **parameters: Value) -> Model:
    """The SIR model: S -> I at the rate beta S I / N, and I -> R at gamma I.

    Parameters
    ----------
    noise
        "demographic" to count whole individuals, or None for no noise.
    diffusion
        One diffusivity for all compartments, or a dict by compartment, in length^2 a day (km2 a day on a
        map).
    **parameters
        beta (0.3) and gamma (0.1), per day. Each may be any value.

    Returns
    -------
    Model
        The model, with standard incidence.

    Examples
    --------
    >>> import epifem as ef
    >>> ef.models.sir(beta=0.5).parameters
    {'beta': 0.5, 'gamma': 0.1}
    """
    flows = {"infection": "S -> I: beta * S * I / N", "recovery": "I -> R: gamma * I"}
    return Model(
        ["S", "I", "R"],
        flows,
        changed(_RATES, parameters),
        diffusion=moving(diffusion, "SIR"),
        noise=_noise(noise),
    )


def sis(*, noise: str | None = None, diffusion: Value | None = None, **parameters: Value) -> Model:
    """The SIS model: S -> I at the rate beta S I / N, and back at gamma I.

    Parameters
    ----------
    noise
        "demographic" to count whole individuals, or None for no noise.
    diffusion
        One diffusivity for all compartments, or a dict by compartment, in length^2 a day (km2 a day on a
        map).
    **parameters
        beta (0.3) and gamma (0.1), per day. Each may be any value.

    Returns
    -------
    Model
        The model, with standard incidence.

    Examples
    --------
    >>> import epifem as ef
    >>> ef.models.sis(diffusion=2.0).diffusion
    {'S': 2.0, 'I': 2.0}
    """
    flows = {"infection": "S -> I: beta * S * I / N", "recovery": "I -> S: gamma * I"}
    return Model(
        ["S", "I"], flows, changed(_RATES, parameters), diffusion=moving(diffusion, "SI"), noise=_noise(noise)
    )


def seir(*, noise: str | None = None, diffusion: Value | None = None, **parameters: Value) -> Model:
    """The SEIR model: `sir` with a latent stage E, which ends at the rate kappa E.

    Parameters
    ----------
    noise
        "demographic" to count whole individuals, or None for no noise.
    diffusion
        One diffusivity for all compartments, or a dict by compartment, in length^2 a day (km2 a day on a
        map).
    **parameters
        beta (0.3), gamma (0.1) and kappa (0.2), per day. Each may be any value.

    Returns
    -------
    Model
        The model, with standard incidence.

    Examples
    --------
    >>> import epifem as ef
    >>> ef.models.seir(kappa=1 / 4).compartments
    ('S', 'E', 'I', 'R')
    """
    return Model(
        compartments=["S", "E", "I", "R"],
        flows={**_LATENT, "recovery": "I -> R: gamma * I"},
        parameters=changed({**_RATES, "kappa": 0.2}, parameters),
        diffusion=moving(diffusion, "SEIR"),
        noise=_noise(noise),
    )


def seird(*, noise: str | None = None, diffusion: Value | None = None, **parameters: Value) -> Model:
    """The SEIRD model: `seir` in which some die. The dead neither move nor count in N.

    Parameters
    ----------
    noise
        "demographic" to count whole individuals, or None for no noise.
    diffusion
        One diffusivity for all the living, or a dict by compartment, in length^2 a day (km2 a day on a map).
    **parameters
        beta (0.3), gamma (0.1) and kappa (0.2), per day; fatality (0.01), the share of those leaving I who
        die. Each may be any value.

    Returns
    -------
    Model
        The model, with standard incidence.

    Examples
    --------
    >>> import epifem as ef
    >>> ef.models.seird(fatality=0.02).flows["death"]
    'I -> D: fatality * gamma * I'
    """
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
