"""Checks on arguments that several descriptions share."""

import math
from collections.abc import Iterable
from numbers import Integral, Real
from typing import Any, TypeGuard

import numpy as np

from epifem.errors import EpifemError


def is_number(value: object) -> TypeGuard[float]:
    # NumPy counts its durations as integers, whatever their unit.
    return isinstance(value, Real) and not isinstance(value, np.timedelta64)


def require_number(value: Any, what: str, *, least: float | None = None, above: float | None = None) -> float:
    """`value` as a finite float within its bound."""
    if not is_number(value) or isinstance(value, bool) or not math.isfinite(value):
        raise EpifemError(f"{what} must be a finite number, not {value!r}.")
    if least is not None and value < least:
        raise EpifemError(f"{what} is {value:g}; it must be {least:g} or more.")
    if above is not None and value <= above:
        raise EpifemError(f"{what} is {value:g}; it must be greater than {above:g}.")
    return float(value)


def require_whole(value: Any, what: str, least: int) -> int:
    whole = isinstance(value, Integral) or (isinstance(value, float) and value.is_integer())
    if not (whole and is_number(value)) or isinstance(value, bool) or int(value) < least:
        raise EpifemError(f"{what} must be a whole number, {least} or more, not {value!r}.")
    return int(value)


def name_tuple(names: Any, what: str) -> tuple[str, ...]:
    """One name, or several, as a tuple with no repeats."""
    found = tuple(names) if isinstance(names, Iterable) and not isinstance(names, str) else (names,)
    if not found or not all(isinstance(name, str) for name in found):
        raise EpifemError(f"{what} must be a name or a list of names, not {names!r}.")
    for name in found:
        if found.count(name) > 1:
            raise EpifemError(f"{what} lists {name!r} twice. Give each name once.")
    return tuple(map(str, found))


def settle(description: Any, **values: Any) -> None:
    """Store the checked form of arguments on a frozen dataclass."""
    for name, value in values.items():
        object.__setattr__(description, name, value)
