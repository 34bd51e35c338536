"""The keyword arguments that the ready-made models share."""

from collections.abc import Iterable, Mapping
from typing import Any

from epifem.errors import EpifemError, suggest


def changed(defaults: Mapping[str, Any], given: Mapping[str, Any]) -> dict[str, Any]:
    for name in given.keys() - defaults.keys():
        raise EpifemError(f"The model has no parameter {name!r}. {suggest(name, defaults)}")
    return {**defaults, **given}


def moving(diffusion: Any, compartments: Iterable[str]) -> Mapping[str, Any]:
    """Diffusivities by compartment, from one value for all `compartments`, from a dict or from None."""
    if diffusion is None or isinstance(diffusion, Mapping):
        return diffusion or {}
    return dict.fromkeys(compartments, diffusion)


def choose(what: str, choice: Any, options: Mapping[Any, Any]) -> Any:
    if not isinstance(choice, str | None) or choice not in options:
        hint = " For other noise, use model.replace(noise=[...])." if what == "noise" else ""
        raise EpifemError(f"{what} must be one of {', '.join(map(repr, options))}, not {choice!r}.{hint}")
    return options[choice]


def choose_noise(noise: str | None, gaussian: list[Any], jumps: list[Any]) -> list[Any]:
    return choose("noise", noise, {"gaussian": gaussian, "jumps": jumps, "both": gaussian + jumps, None: []})
