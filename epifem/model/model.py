"""The model: compartments, flows, movement, noise and interventions."""

from __future__ import annotations

import contextlib
import dataclasses
import html
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NoReturn

from epifem.aliases import Names, Value, Values
from epifem.checks import name_tuple, settle
from epifem.errors import EpifemError, suggest
from epifem.model.commuting import AnyTrips, Commuting
from epifem.model.interventions import Arrival, Change, Transfer
from epifem.model.noise import Demographic, GammaNoise, Jumps, Wiener
from epifem.model.roles import roles
from epifem.model.strata import Strata
from epifem.model.validate import validate

Noise = Wiener | Jumps | GammaNoise | Demographic
Intervention = Change | Arrival | Transfer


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

    Each compartment is a density: individuals per km2 on a map. The rates set the unit of time, which is a
    day in a run with a start date. A value is a number, a formula, a nodal array, a function of the
    coordinates, a dict by region, or a `Spot`, `Table`, `Points`, `Raster`, `Series` or `Switching`.

    Parameters
    ----------
    compartments
        Their names.
    flows
        name -> "source -> target: rate". The rate is the whole density moved per unit of time, not the rate
        per head. Births leave out the source, and deaths the target.
    parameters
        name -> any value.
    definitions
        name -> a formula of the state. `N` is the sum of the compartments unless given.
    diffusion
        compartment -> diffusivity, in length^2 per unit of time (km2 a day on a map): any value, or a dim x
        dim table of values.
    residence
        A population map p, in any unit. Movement is then div(D p grad(u / p)), and p is a steady state.
    kernels
        name -> a formula in the distance `r` or in `dx, dy, dz`, for `conv(name, I)` in a rate.
    aggregation
        moving compartment -> {felt compartment: kernel}. Individuals move down the gradient of the kernel's
        convolution with the felt density, which is in length^2 per unit of time.
    noise
        `Wiener`, `Jumps`, `GammaNoise` and `Demographic` objects.
    interventions
        `Change`, `Arrival` and `Transfer` objects.
    infected
        The compartments that carry infection. By default they are derived from the flows; printing the model
        shows them.
    strata
        `Strata`, such as age groups, in each of which every compartment and flow exists.
    commuting
        `Commuting` between the domain's regions, which rates feel through `met(I, N)`.
    travel
        compartment -> `Trips`, in people per unit of time, or a `Series` of them.

    Examples
    --------
    >>> import epifem as ef
    >>> model = ef.Model(
    ...     compartments=["S", "I", "R"],
    ...     flows={"infection": "S -> I: beta * S * I / N", "recovery": "I -> R: gamma * I"},
    ...     parameters={"beta": 0.3, "gamma": 0.1},
    ...     diffusion={"I": 2.0},
    ... )
    >>> model.compartments
    ('S', 'I', 'R')
    """

    compartments: tuple[str, ...]
    flows: Mapping[str, str] = field(default_factory=dict)
    parameters: Values = field(default_factory=dict)
    definitions: Mapping[str, str] = field(default_factory=dict)
    diffusion: Values = field(default_factory=dict)
    residence: Value | None = None
    kernels: Mapping[str, str] = field(default_factory=dict)
    aggregation: Mapping[str, Mapping[str, str]] = field(default_factory=dict)
    noise: tuple[Noise, ...] = ()
    interventions: tuple[Intervention, ...] = ()
    infected: tuple[str, ...] | None = None
    strata: Strata | None = None
    commuting: Commuting | None = None
    travel: Mapping[str, AnyTrips] = field(default_factory=dict)

    if TYPE_CHECKING:
        # What may be given, which is more than the fields hold once they are checked. A checker reads
        # a list of several kinds of noise or intervention as one of objects.
        def __init__(
            self,
            compartments: Names,
            flows: Mapping[str, str] = ...,
            parameters: Values = ...,
            definitions: Mapping[str, str] = ...,
            diffusion: Values = ...,
            residence: Value | None = None,
            kernels: Mapping[str, str] = ...,
            aggregation: Mapping[str, Mapping[str, str]] = ...,
            noise: Noise | Sequence[object] | None = (),
            interventions: Intervention | Sequence[object] | None = (),
            infected: Names | None = None,
            strata: Strata | None = None,
            commuting: Commuting | None = None,
            travel: Values = ...,
        ) -> None: ...

    def __post_init__(self) -> None:
        tables = ("flows", "parameters", "definitions", "diffusion", "kernels", "aggregation", "travel")
        settle(self, **{name: _table(getattr(self, name), name) for name in tables})
        settle(
            self,
            compartments=name_tuple(self.compartments, "compartments"),
            aggregation=FrozenDict(
                {c: _table(row, f"aggregation[{c!r}]") for c, row in self.aggregation.items()}
            ),
            noise=_objects(self.noise, "noise", (Wiener, Jumps, GammaNoise, Demographic)),
            interventions=_objects(self.interventions, "interventions", (Change, Arrival, Transfer)),
            infected=None if self.infected is None else name_tuple(self.infected, "infected"),
        )
        validate(self)

    def replace(self, **changes: object) -> Model:
        """A copy with whole arguments replaced.

        Parameters
        ----------
        **changes
            Any arguments of `Model`, by keyword.

        Returns
        -------
        Model
            The new model, checked like any other.

        Examples
        --------
        >>> import epifem as ef
        >>> ef.models.sir().replace(diffusion={"I": 2.0}).diffusion
        {'I': 2.0}
        """
        known = [each.name for each in dataclasses.fields(self)]
        for name in changes.keys() - known:
            raise EpifemError(f"A Model has no argument {name!r}. {suggest(name, known)}")
        return dataclasses.replace(self, **changes)  # type: ignore[arg-type]

    def with_parameters(self, values: Values | None = None, /, **named: Value) -> Model:
        """A copy with new values for some parameters.

        Parameters
        ----------
        values
            name -> any value, in the parameter's own unit. It suits names such as "lambda" that cannot be
            keywords.
        **named
            The same, by keyword.

        Returns
        -------
        Model
            The new model. The other parameters keep their values.

        Examples
        --------
        >>> import epifem as ef
        >>> ef.models.sir().with_parameters(beta=0.5).parameters
        {'beta': 0.5, 'gamma': 0.1}
        """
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
        with contextlib.suppress(EpifemError):  # definitions in a circle are for a run to refuse
            found = roles(self)
            sections["infected"] = [", ".join(found.infected) or "none found"]
            sections["new infections"] = [", ".join(found.infections)] * bool(found.infections)
            sections["in doubt"] = list(found.doubts)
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
