"""SIR and SIS models with nonlocal aggregation, after Di Francesco and Ghaderi Zefreh.

Each compartment c moves down the gradient of V_c, the sum over d of W_cd convolved with u_d, and
diffuses at the rate `eps`. Incidence is bilinear. The default values are assumed.
"""

from collections.abc import Mapping
from numbers import Real
from typing import Any

from epifem.errors import EpifemError
from epifem.model.model import Model

# Repulsion nearby and attraction far away. In 1D everyone settles evenly on an interval of length gamma.
_KERNEL = "r**2 - gamma * r"
Kernels = str | Mapping[str, Mapping[str, str]]


def aggregation_sir(
    *,
    beta: Any = 1.0,
    alpha: Any = 0.5,
    gamma: float = 1.0,
    eps: Any = 0.0,
    kernels: Kernels = _KERNEL,
    parameters: Mapping[str, Any] | None = None,
) -> Model:
    """S -> I at the rate beta S I and I -> R at alpha I, with up to nine kernels.

    kernels: one expression for all pairs, or {moving: {felt: kernel}}; pairs left out do not interact.
    gamma: the range of repulsion in the default kernel, r^2 - gamma r.
    parameters: further names that the kernels use.
    """
    values = {"beta": beta, "alpha": alpha, "gamma": gamma, "eps": eps, **(parameters or {})}
    return _model(("S", "I", "R"), "R", kernels, values)


def aggregation_sis(
    *,
    beta: Any = 1.0,
    alpha: Any = 0.5,
    gamma: float = 1.0,
    eps: Any = 0.0,
    kernels: Kernels = _KERNEL,
    parameters: Mapping[str, Any] | None = None,
) -> Model:
    """As `aggregation_sir`, but the recovered are susceptible again."""
    values = {"beta": beta, "alpha": alpha, "gamma": gamma, "eps": eps, **(parameters or {})}
    return _model(("S", "I"), "S", kernels, values)


def aggregation_r0(model: Model, mass: float) -> float:
    """The paper's R0 = mass beta / (gamma alpha), for `mass` individuals in 1D without diffusion.

    It is that of the steady density mass / gamma, so it holds for the default kernel only.
    """
    kernels = [model.aggregation.get(a, {}).get(b) for a in model.compartments for b in model.compartments]
    if any("".join(str(kernel).split()) != _KERNEL.replace(" ", "") for kernel in kernels):
        raise EpifemError(
            f"This R0 holds only when every kernel is {_KERNEL}. For other kernels, simulate to the "
            "disease-free steady state and give that to epifem.r0."
        )
    values = {name: model.parameters.get(name) for name in ("beta", "alpha", "gamma")} | {"mass": mass}
    for name, value in values.items():
        if not isinstance(value, Real) or not (float(value) > 0 or (value == 0 and name in ("beta", "mass"))):
            raise EpifemError(f"This R0 needs a positive number for {name}, not {value!r}.")
    return float(mass * model.parameters["beta"] / (model.parameters["gamma"] * model.parameters["alpha"]))


def _model(names: tuple[str, ...], recovered: str, kernels: Kernels, parameters: dict[str, Any]) -> Model:
    return Model(
        compartments=names,
        flows={"infection": "S -> I: beta * S * I", "recovery": f"I -> {recovered}: alpha * I"},
        parameters=parameters,
        diffusion=dict.fromkeys(names, "eps"),
        aggregation=dict.fromkeys(names, dict.fromkeys(names, kernels))
        if isinstance(kernels, str)
        else kernels,
    )
