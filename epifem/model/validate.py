"""What can be checked of a model before a domain is known."""

from __future__ import annotations

from collections.abc import Collection
from typing import TYPE_CHECKING, Any

from epifem.checks import is_number, require_number
from epifem.errors import EpifemError, suggest
from epifem.expressions import parse
from epifem.expressions.flows import parse_flow
from epifem.expressions.parse import WORDS
from epifem.model.commuting import Commuting, require_trips
from epifem.model.interventions import Arrival, Change, reported_name
from epifem.model.noise import Demographic, GammaNoise
from epifem.model.strata import Strata

if TYPE_CHECKING:
    from epifem.model.model import Model

_TAKEN_IN_EXPRESSIONS = {"t": "time", "pi": "the number 3.14159...", **dict.fromkeys(WORDS, "logic")}
_TAKEN_IN_RESULTS = ("path", "time", "node", "region", "date")


def validate(model: Model) -> None:
    _check_names(model)
    for name, text in model.flows.items():
        parse_flow(name, text, model.compartments)
    for name, value in model.parameters.items():
        _check_value(value, f"The parameter {name!r}")
    for name, text in {**model.definitions, **model.kernels}.items():
        _check_text(text, f"The definition or kernel {name!r}")
    for name, value in model.diffusion.items():
        _require_among(name, model.compartments, "compartment", "diffusion")
        _check_value(value, f"The diffusivity of {name!r}")
        if is_number(value) and value < 0:
            raise EpifemError(f"The diffusivity of {name!r} is negative ({value:g}). Make it zero or more.")
    for name, row in model.aggregation.items():
        for each in (name, *row):
            _require_among(each, model.compartments, "compartment", "aggregation")
        for felt, text in row.items():
            _check_text(text, f"The aggregation kernel from {felt!r} on {name!r}")
    for name in model.infected or ():
        _require_among(name, model.compartments, "compartment", "infected")
    _check_structure(model)
    _check_noise(model)
    _check_interventions(model)


def _check_names(model: Model) -> None:
    kinds: dict[str, str] = {}
    groups: dict[str, Collection[str]] = {
        "compartment": model.compartments,
        "parameter": model.parameters,
        "definition": model.definitions,
        "kernel": model.kernels,
    }
    for kind, names in groups.items():
        for name in names:
            if not name.isidentifier():
                raise EpifemError(
                    f"The {kind} name {name!r} cannot stand in a formula. Use letters, digits and _."
                )
            if name in _TAKEN_IN_EXPRESSIONS:
                raise EpifemError(
                    f"In formulas {name!r} stands for {_TAKEN_IN_EXPRESSIONS[name]}. Rename the {kind}."
                )
            if kinds.setdefault(name, kind) != kind:
                raise EpifemError(f"{name!r} is both a {kinds[name]} and a {kind}. Rename one of them.")
    amounts = dict.fromkeys(
        reported_name(each) for each in model.interventions if not isinstance(each, Change)
    )
    variables = [*model.compartments, *model.flows, *amounts]
    for name in variables:
        if not name or name in _TAKEN_IN_RESULTS:
            raise EpifemError(
                f"Results cannot hold a variable called {name!r}. Rename that compartment or flow."
            )
        if variables.count(name) > 1:
            raise EpifemError(
                f"Two of the compartments, flows and interventions are called {name!r}. Rename one."
            )


def _check_value(value: Any, what: str) -> None:
    if is_number(value):
        require_number(float(value), what)
    elif isinstance(value, str):
        _check_text(value, what)


def _check_text(text: Any, what: str) -> None:
    if not (isinstance(text, str) or is_number(text)):
        raise EpifemError(f"{what} must be a formula, given as text, not {text!r}.")
    try:
        parse(str(text))
    except EpifemError as error:
        raise EpifemError(f"{what}: {error}") from None


def _require_among(name: Any, known: Collection[str], kind: str, where: str) -> None:
    if not isinstance(name, str) or name not in known:
        raise EpifemError(f"Unknown {kind} {name!r} in {where}. {suggest(name, known)}")


def _check_structure(model: Model) -> None:
    for name, kind in (("strata", Strata), ("commuting", Commuting)):
        if not isinstance(getattr(model, name), kind | None):
            raise EpifemError(f"{name} takes ef.{kind.__name__}(...), not {getattr(model, name)!r:.80}.")
    if model.strata is not None and model.strata.name in (
        *_TAKEN_IN_RESULTS,
        *model.compartments,
        *model.flows,
        *model.parameters,
    ):
        raise EpifemError(
            f"The strata are called {model.strata.name!r}, and so is something else. Rename them."
        )
    for name, trips in model.travel.items():
        _require_among(name, model.compartments, "compartment", "travel")
        require_trips(trips, f"The travel of {name!r}")


def _check_noise(model: Model) -> None:
    sources = [each for each in model.noise if not isinstance(each, Demographic)]
    if len(model.noise) - len(sources) > 1:
        raise EpifemError("Demographic() is listed twice in noise. It covers every flow; give it once.")
    names = [source.name for source in sources if source.name is not None]
    for source in sources:
        for target in source.on:
            if isinstance(source, GammaNoise):
                _require_among(target, model.flows, "flow", "the GammaNoise, which multiplies a rate")
            _require_among(target, [*model.compartments, *model.flows], "compartment or flow", "the noise")
        if source.name is not None and names.count(source.name) > 1:
            raise EpifemError(f"Two sources of noise are called {source.name!r}. Give each its own name.")


def _check_interventions(model: Model) -> None:
    changeable = [*model.parameters, *["commuting"] * (model.commuting is not None)]
    for kind, table in (("diffusion", model.diffusion), ("travel", model.travel)):
        changeable += [*(f"{kind}.{name}" for name in table), *[kind] * bool(table)]
    for each in model.interventions:
        if isinstance(each, Change):
            _require_among(each.parameter, changeable, "parameter", "a Change")
            if (
                each.parameter.startswith(("commuting", "travel"))
                and each.parameter not in model.parameters
                and each.factor is None
            ):
                raise EpifemError(
                    f"A Change of {each.parameter!r} scales the trips. Give a factor, not a value."
                )
        elif isinstance(each, Arrival):
            _require_among(each.compartment, model.compartments, "compartment", "an Arrival")
        else:
            for name in [each.source] + [each.target] * (each.target is not None):
                _require_among(name, model.compartments, "compartment", "a Transfer")
