"""What a closed-form threshold reads from a model. It refuses a model that the formula does not describe."""

import dataclasses
from collections.abc import Callable, Iterable, Mapping
from numbers import Real
from typing import Any

import numpy as np

from epifem.errors import EpifemError
from epifem.expressions import evaluate, parse
from epifem.model.model import Model

_REMEDY = "Use epifem.r0 or epifem.growth_rate, which take any model."


def require_form(model: Any, maker: str, *forms: Model) -> Model:
    """The one of `forms` whose equations `model` has."""
    if not isinstance(model, Model):
        raise EpifemError(f"This formula takes a model, such as epifem.models.{maker}(), not {model!r}.")
    for form in forms:
        if (model.flows, model.definitions) == (form.flows, form.definitions) and not model.aggregation:
            return form
    raise EpifemError(f"This formula holds only for the equations of epifem.models.{maker}. {_REMEDY}")


def sources(model: Model, known: Iterable[Any]) -> set[str]:
    """The names of the model's sources of noise, each of which must be one of `known`."""
    described = [_described(each) for each in known]
    for each in model.noise:
        if _described(each) not in described:
            name = getattr(each, "name", None) or type(each).__name__
            raise EpifemError(f"This formula does not hold for the noise {name!r} as it is given. {_REMEDY}")
    return {getattr(each, "name", "") for each in model.noise}


def _described(source: Any) -> str:
    # SciPy's distributions are equal only to themselves, which a copy of the model would not be.
    values = [getattr(source, field.name) for field in dataclasses.fields(source)]
    return repr([(v.dist.name, v.args, v.kwds) if hasattr(v, "dist") else v for v in values])


class ParameterValues:
    """A model's parameters as numbers or arrays, with their formulas worked out, read as attributes.

    other: gives the meaning of what is no number, such as `x` or a dict by region. By default it is refused.
    given: numbers or arrays that stand in for parameters.
    """

    def __init__(
        self, model: Model, other: Callable[[Any], Any] | None = None, given: Mapping[str, Any] | None = None
    ) -> None:
        self._parameters, self._other, self._given = model.parameters, other, given or {}

    def __getattr__(self, name: str) -> Any:
        return self._resolve(name, ())

    def _resolve(self, name: str, chain: tuple[str, ...]) -> Any:
        if name in chain:
            raise EpifemError(f"The parameter {name} is defined in terms of itself.")
        chain = (*chain, name)
        value = self._parameters.get(name, name)
        if name in self._given or isinstance(value, Real):
            found = self._given.get(name, value)
        elif isinstance(value, str) and name in self._parameters:
            formula = parse(value)
            found = evaluate(formula, {each: self._resolve(each, chain) for each in formula.names})
        elif self._other is not None:
            found = self._other(value)
        else:
            raise EpifemError(f"This formula needs {chain[0]} to be one number. {_REMEDY}")
        try:
            return np.asarray(found, float)[()]
        except (TypeError, ValueError):
            raise EpifemError(f"This formula needs a number or an array for {name}, not {found!r}.") from None

    def rates(self, names: str) -> list[Any]:
        """The parameters in a space-separated list, none of which may be negative."""
        found = [getattr(self, name) for name in names.split()]
        for name, value in zip(names.split(), found, strict=True):
            if not np.all(np.isfinite(value) & (value >= 0)):
                raise EpifemError(f"{name} must be finite and at least 0, but reaches {np.min(value):g}.")
        return found


def ratio(above: Any, below: Any, what: str) -> Any:
    if np.any(below <= 0):
        raise EpifemError(f"This formula divides by {what}, which must be positive.")
    return above / below


def plain(value: Any) -> Any:
    return value if np.ndim(value) else float(value)
