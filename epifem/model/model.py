"""The model: compartments, flows, movement, noise and interventions."""

from __future__ import annotations

import dataclasses
import html
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NoReturn

from epifem.checks import name_tuple, settle
from epifem.errors import EpifemError, suggest
from epifem.model.interventions import Arrival, Change, Transfer
from epifem.model.noise import Demographic, Jumps, Wiener
from epifem.model.validate import validate


class FrozenDict(dict[str, Any]):
    """A dict that refuses changes, which would bypass the model's checks and alter its copies."""

    def _refuse(self, *args: Any, **kwargs: Any) -> NoReturn:
        raise EpifemError(
            "A Model cannot be changed. Make a copy with model.replace or model.with_parameters."
        )

    __setitem__ = __delitem__ = __ior__ = update = pop = popitem = clear = setdefault = _refuse  # type: ignore[assignment]

    def __reduce__(self) -> tuple[Any, ...]:
        return FrozenDict, (dict(self),)


@dataclass(frozen=True, repr=False)
class Model:
    """A compartment model. It is plain data: `simulate` runs it on any domain.

    compartments: their names.
    flows: name -> "source -> target: rate".
    parameters: name -> any value.
    definitions: name -> an expression of the state. `N` is the sum of the compartments unless given.
    diffusion: compartment -> diffusivity: any value, or a dim x dim table of values.
    residence: a population map p. Movement is then div(D p grad(u / p)), and p is a steady state.
    kernels: name -> an expression in `r` or `dx, dy, dz`, for `conv(name, I)` in a rate.
    aggregation: moving compartment -> {felt compartment: kernel}.
    noise: `Wiener`, `Jumps` and `Demographic` objects.
    interventions: `Change`, `Arrival` and `Transfer` objects.
    infected: the compartments that carry infection, where the flows do not make that plain.
    """

    compartments: Any
    flows: Mapping[str, str] = field(default_factory=dict)
    parameters: Mapping[str, Any] = field(default_factory=dict)
    definitions: Mapping[str, str] = field(default_factory=dict)
    diffusion: Mapping[str, Any] = field(default_factory=dict)
    residence: Any = None
    kernels: Mapping[str, str] = field(default_factory=dict)
    aggregation: Mapping[str, Mapping[str, str]] = field(default_factory=dict)
    noise: Any = ()
    interventions: Any = ()
    infected: Any = None

    def __post_init__(self) -> None:
        tables = ("flows", "parameters", "definitions", "diffusion", "kernels", "aggregation")
        settle(self, **{name: _table(getattr(self, name), name) for name in tables})
        settle(
            self,
            compartments=name_tuple(self.compartments, "compartments"),
            aggregation=FrozenDict(
                {c: _table(row, f"aggregation[{c!r}]") for c, row in self.aggregation.items()}
            ),
            noise=_objects(self.noise, "noise", (Wiener, Jumps, Demographic)),
            interventions=_objects(self.interventions, "interventions", (Change, Arrival, Transfer)),
            infected=None if self.infected is None else name_tuple(self.infected, "infected"),
        )
        validate(self)

    def replace(self, **changes: Any) -> Model:
        """A copy with whole arguments replaced, as in `model.replace(noise=[])`."""
        known = [each.name for each in dataclasses.fields(self)]
        for name in changes.keys() - known:
            raise EpifemError(f"A Model has no argument {name!r}. {suggest(name, known)}")
        return dataclasses.replace(self, **changes)

    def with_parameters(self, values: Mapping[str, Any] | None = None, /, **named: Any) -> Model:
        """A copy with new values for some parameters, given by keyword or in a dict."""
        changes = {**(values or {}), **named}
        for name in changes.keys() - self.parameters.keys():
            raise EpifemError(f"The model has no parameter {name!r}. {suggest(name, self.parameters)}")
        return self.replace(parameters={**self.parameters, **changes})

    def __repr__(self) -> str:
        lines = [f"Model of {', '.join(self.compartments)}"]
        for heading, entries in self._sections().items():
            lines += [f"  {heading}", *(f"    {entry}" for entry in entries)]
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        rows = "".join(
            f'<tr><th>{heading}</th><td style="text-align:left"><code>'
            f"{'<br>'.join(map(html.escape, entries))}</code></td></tr>"
            for heading, entries in self._sections().items()
        )
        return f"<b>Model of {html.escape(', '.join(self.compartments))}</b><table>{rows}</table>"

    def _sections(self) -> dict[str, list[str]]:
        sections = {}
        for name in (each.name for each in dataclasses.fields(self)[1:]):
            value = getattr(self, name)
            if isinstance(value, Mapping):
                sections[name] = [f"{key} = {_brief(each)}" for key, each in value.items()]
            elif value is not None:
                sections[name] = [_brief(each) for each in (value if isinstance(value, tuple) else [value])]
        return {name: entries for name, entries in sections.items() if entries}


def _brief(value: Any) -> str:
    if dataclasses.is_dataclass(value):
        given = ((each, getattr(value, each.name)) for each in dataclasses.fields(value))
        shown = ", ".join(f"{each.name}={_brief(item)}" for each, item in given if item is not each.default)
        return f"{type(value).__name__}({shown})"
    if getattr(value, "ndim", 0):
        return f"array of shape {value.shape}"
    if hasattr(value, "dist"):
        arguments = [*map(str, value.args), *(f"{key}={each}" for key, each in value.kwds.items())]
        return f"{value.dist.name}({', '.join(arguments)})"
    text = " ".join(str(value).split())
    return text if len(text) <= 120 else text[:117] + "..."


def _table(value: Any, what: str) -> FrozenDict:
    if value is not None and not (isinstance(value, Mapping) and all(isinstance(key, str) for key in value)):
        raise EpifemError(f"{what} must be a dict from names to values, not {value!r}.")
    return FrozenDict(value or {})


def _objects(value: Any, what: str, kinds: tuple[type, ...]) -> tuple[Any, ...]:
    found = () if value is None else tuple(value) if isinstance(value, list | tuple) else (value,)
    for each in found:
        if not isinstance(each, kinds):
            names = ", ".join(f"{kind.__name__}(...)" for kind in kinds)
            raise EpifemError(f"{what} holds {each!r}. It takes a list of {names}.")
    return found
