"""Descriptions as plain JSON or TOML data, and back.

Stored results, resume fingerprints and scenario files share this vocabulary: a description is a table
of its constructor's arguments with the class's name under "type", as in

    {"type": "Spot", "at": [-4.02, 5.35], "count": 10, "radius": 10}
    {"type": "distribution", "name": "uniform", "loc": -0.1, "scale": 0.3}
"""

from __future__ import annotations

import dataclasses
import datetime as dt
import functools
import inspect
from collections.abc import Callable, Collection, Iterable, Mapping
from importlib import import_module
from typing import TYPE_CHECKING, Any

import numpy as np

from epifem.data.spatial import Raster, Spot
from epifem.data.trip_matrix import listed_trips
from epifem.data.trips import Trips
from epifem.errors import EpifemError, suggest
from epifem.model.distributions import describe_distribution, distribution
from epifem.model.noise import is_distribution

if TYPE_CHECKING:
    from epifem.domain.domain import Domain

# Every public dataclass of these modules is part of the vocabulary.
_MODULES = (
    "model.model",
    "model.noise",
    "model.temporal",
    "model.interventions",
    "model.strata",
    "model.commuting",
    "data.spatial",
    "data.trips",
    "data.contacts",
)


@functools.cache
def description_types() -> dict[str, type]:
    """The classes that can be written as plain data, by name."""
    modules = [import_module(f"epifem.{name}") for name in _MODULES]
    return {
        name: member
        for module in modules
        for name, member in inspect.getmembers(module, inspect.isclass)
        if dataclasses.is_dataclass(member) and member.__module__ == module.__name__ and name[0] != "_"
    }


def to_plain(description: Any, domain: Domain) -> tuple[Any, dict[str, np.ndarray]]:
    """`description` as JSON data, and the nodal arrays that the data refers to by name.

    Functions and values read from files become nodal arrays, so the result stands on its own. Arguments
    at their defaults are left out, so that adding an argument to a class changes no fingerprint.
    """
    arrays: dict[str, np.ndarray] = {}

    def plain(value: Any) -> Any:
        if isinstance(value, dt.date | np.datetime64):
            return {
                "type": "date",
                "value": str(value) if isinstance(value, np.datetime64) else value.isoformat(),
            }
        if isinstance(value, np.generic):
            return value.item()
        if value is None or isinstance(value, str | int | float):
            return value
        if isinstance(value, Mapping):
            items = {str(key): plain(each) for key, each in value.items()}
            return {"type": "dict", "items": items} if "type" in items else items
        if isinstance(value, list | tuple | range):
            return [plain(each) for each in value]
        if is_distribution(value):
            return {"type": "distribution", **plain(describe_distribution(value))}
        if isinstance(value, Trips):
            value = listed_trips(value, domain)
        is_description = type(value) in description_types().values()
        if is_description and (isinstance(value, Spot) or not hasattr(value, "_on")):
            return {"type": type(value).__name__, **{name: plain(each) for name, each in _arguments(value)}}
        if isinstance(value, Raster) and (layered := _layered(value)):
            return {key: plain(each) for key, each in layered.items()}
        if callable(value) or hasattr(value, "_on"):
            value = domain.evaluate(value)
        if not hasattr(value, "__array__"):
            raise EpifemError(
                f"A {type(value).__name__} cannot be stored. Use a number, an expression or an array."
            )
        array = np.asarray(value)
        if array.ndim == 0:
            return plain(array[()])
        if array.dtype.kind not in "biuf" or len(array) != len(domain.points):
            return plain(list(array))
        name = f"array_{len(arrays)}"
        arrays[name] = array.astype(float)
        return {"type": "array", "name": name}

    return plain(description), arrays


def _layered(raster: Raster) -> dict[str, Any] | None:
    """A raster in time is too large to store, and is named instead."""
    from epifem.data.layers import digest, source_name, times_of

    if times_of(raster) is None:
        return None
    return {
        "type": "layers",
        **dict(_arguments(raster)),
        "path": source_name(raster),
        "digest": digest(raster),
    }


def _arguments(description: Any) -> Iterable[tuple[str, Any]]:
    for field in dataclasses.fields(description):
        default = field.default if field.default_factory is dataclasses.MISSING else field.default_factory()
        value = getattr(description, field.name)
        simple = value is None or isinstance(value, str | int | float)
        empty = isinstance(value, Mapping | list | tuple) and not value
        is_default = (simple and value == default) or (empty and default in ((), [], {}))
        if field.init and not is_default:
            yield field.name, value


def from_plain(
    plain: Any,
    arrays: Mapping[str, np.ndarray] | None = None,
    *,
    builders: Mapping[str, Callable[..., Any]] | None = None,
    where: str = "",
) -> Any:
    """The description that `plain` stands for. `builders` adds types; `where` locates it in messages."""
    known: dict[str, Callable[..., Any]] = {
        **description_types(),
        "distribution": distribution,
        "date": _date,
        "layers": lambda digest, **arguments: Raster(**arguments),
        **({} if arrays is None else {"array": lambda name: np.asarray(arrays[name])}),
        **(builders or {}),
    }

    def members(table: Mapping[str, Any], where: str) -> dict[str, Any]:
        return {key: build(each, f"{where}.{key}".lstrip(".")) for key, each in table.items()}

    def build(value: Any, where: str) -> Any:
        if isinstance(value, list):
            return [build(each, f"{where}[{number}]") for number, each in enumerate(value, start=1)]
        if not isinstance(value, Mapping):
            return value
        name = value.get("type")
        if not isinstance(name, str):
            if builders is not None and (meant := _forgotten_type(value)):
                raise EpifemError(f'{where} has the keys of a {meant}. Add type = "{meant}".')
            return members(value, where)
        if name == "dict" and isinstance(value.get("items"), Mapping):
            return members(value["items"], where)
        if name not in known:
            raise EpifemError(
                f"{where or 'The description'}: there is no type {name!r}. {suggest(name, known)}"
            )
        arguments = members({key: each for key, each in value.items() if key != "type"}, where)
        return call_by_name(known[name], arguments, f"{where} ({name})" if where else name)

    return build(plain, where)


def _forgotten_type(table: Mapping[str, Any]) -> str | None:
    """The class that a table written by hand was meant to be, if it has all the keys that one needs."""
    for name, kind in description_types().items():
        needed = {
            key for key, each in inspect.signature(kind).parameters.items() if each.default is each.empty
        }
        if len(needed) > 1 and needed <= table.keys():
            return name
    return None


def require_arguments(function: Callable[..., Any], arguments: Collection[str]) -> None:
    """Refuse keys that `function` does not take, and the lack of any that it needs."""
    parameters = inspect.signature(function).parameters.values()
    named = {
        each.name: each for each in parameters if each.kind not in (each.VAR_KEYWORD, each.VAR_POSITIONAL)
    }
    if not any(each.kind is each.VAR_KEYWORD for each in parameters):
        for key in arguments:
            if key not in named:
                raise EpifemError(f"Unknown key {key!r}. {suggest(key, named)}")
    lacking = [name for name, each in named.items() if each.default is each.empty and name not in arguments]
    if lacking:
        raise EpifemError(f"Add {' and '.join(map(repr, lacking))}.")


def call_by_name(function: Callable[..., Any], arguments: Mapping[str, Any], where: str) -> Any:
    """`function(**arguments)`, with any fault in the arguments refused as being at `where`."""
    try:
        require_arguments(function, arguments)
        return function(**arguments)
    except EpifemError as error:
        raise EpifemError(f"{where}: {error}") from None
    except (TypeError, ValueError, AttributeError) as error:
        # The arguments come from a file, so a wrong type is bad input rather than a programming error.
        raise EpifemError(f"{where}: A value has the wrong form ({error}).") from error


def _date(value: str) -> dt.date:
    return dt.date.fromisoformat(value) if len(value) == 10 else dt.datetime.fromisoformat(value)
