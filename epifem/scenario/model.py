"""The [model] table: the arguments of `Model`, or a published model and changes to it."""

import dataclasses
import re
from collections.abc import Callable, Mapping
from importlib import import_module
from typing import TYPE_CHECKING, Any

import pydantic

from epifem.errors import EpifemError, suggest
from epifem.model.model import Model
from epifem.model.serialization import call_by_name
from epifem.scenario.section import Section
from epifem.scenario.values import Values, public_functions

_ARGUMENTS: dict[str, Any] = {
    field.name: (
        dict[str, Any] if field.default_factory is dict else list if field.default == () else Any,
        None,
    )
    for field in dataclasses.fields(Model)
}

if TYPE_CHECKING:
    ModelSection = Section
else:
    ModelSection = pydantic.create_model(
        "ModelSection", __base__=Section, published=(str, None), options=(dict[str, Any], None), **_ARGUMENTS
    )


def build_model(section: Section, values: Values) -> Model:
    given = section.given()
    for key in ("noise", "interventions"):
        for number, entry in enumerate(given.get(key, ()), start=1):
            if not isinstance(entry, Mapping) or "type" not in entry:
                example = "Wiener" if key == "noise" else "Change"
                raise EpifemError(f'model.{key}[{number}] needs a type, such as type = "{example}".')
    for key in given.keys() & {"strata", "commuting"}:
        if isinstance(given[key], Mapping):
            given[key] = {"type": key.capitalize(), **given[key]}
    arguments = {
        key: values.each(plain, f"model.{key}")
        if isinstance(plain, Mapping) and key not in ("residence", "strata", "commuting")
        else values(plain, f"model.{key}")
        for key, plain in given.items()
    }
    name, options = arguments.pop("published", None), arguments.pop("options", {})
    if name is not None:
        arguments = _changed(_published(str(name), options), arguments)
    elif options:
        raise EpifemError(
            '[model.options] are those of a published model. Name it, as in published = "levy_sir".'
        )
    return call_by_name(Model, arguments, "[model]")


def _catalogue() -> dict[str, Callable[..., Any]]:
    return public_functions(import_module("epifem.models"))


def _published(name: str, options: Mapping[str, Any]) -> Model:
    known = _catalogue()
    if name not in known:
        raise EpifemError(f"There is no published model {name!r}. {suggest(name, known)}")
    model = call_by_name(known[name], options, "[model.options]")
    if not isinstance(model, Model):
        raise EpifemError(f"epifem.models.{name} does not give a model. Name one that does.")
    return model


def _changed(model: Model, changes: Mapping[str, Any]) -> dict[str, Any]:
    """The model's arguments, with tables changed entry by entry and the rest replaced."""
    arguments = {field.name: getattr(model, field.name) for field in dataclasses.fields(model)}
    words = re.findall(r"\w+", repr({**changes, "parameters": list(changes.get("parameters", {}).values())}))
    for name in changes.get("parameters", {}).keys() - model.parameters.keys():
        # A new parameter that nothing mentions is a misspelling, and the run would ignore it.
        if name not in words:
            raise EpifemError(
                f"The published model has no parameter {name!r}. {suggest(name, model.parameters)}"
            )
    for key, value in changes.items():
        if key != "residence" and isinstance(arguments[key], Mapping):
            value = {name: each for name, each in {**arguments[key], **value}.items() if each is not None}
        arguments[key] = value
    return arguments
