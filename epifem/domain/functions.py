"""Python functions of the coordinates, evaluated at the nodes."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from epifem.domain.places import to_places
from epifem.errors import EpifemError

if TYPE_CHECKING:
    from epifem.domain.domain import Domain

_DEGREES = {"lon": 0, "long": 0, "longitude": 0, "lat": 1, "latitude": 1}
_AXES = {"x": 0, "y": 1, "z": 2}


def _arguments(function: Callable, dim: int) -> list[str]:
    """The names of the arguments that take coordinates; empty names where the function does not say."""
    if isinstance(function, np.ufunc):
        return [""] * function.nin
    try:
        parameters = inspect.signature(getattr(function, "pyfunc", function)).parameters.values()
    except (TypeError, ValueError):
        return [""] * dim
    names = [
        each.name
        for each in parameters
        if each.kind in (each.POSITIONAL_ONLY, each.POSITIONAL_OR_KEYWORD)
        and (each.default is each.empty or each.name in _AXES)
    ]
    if any(each.kind is each.VAR_POSITIONAL for each in parameters):
        names += [""] * (dim - len(names))
    return names


def _coordinates(domain: Domain, names: list[str]) -> np.ndarray:
    """The coordinates to call a function with: arguments x nodes, or dim x nodes for a lone argument.

    Coordinates that the domain lacks are zero.
    """
    if {"t", "time"} & set(names):
        raise EpifemError(
            "A function gives a value in space only, and this one takes the time. "
            'Use an expression such as "x * exp(-t)", or a Series.'
        )
    if len(names) > 3:
        raise EpifemError(f"The function takes {len(names)} arguments. Give one of the coordinates: f(x, y).")
    if domain.geographic and names and set(names) <= set(_DEGREES):
        return to_places(domain, domain.points).T[[_DEGREES[name] for name in names]]
    padded = np.pad(domain.points.T, ((0, 3 - domain.dim), (0, 0)))
    if len(names) == 1:
        return padded[: domain.dim or 3]
    if set(names) <= set(_AXES):
        return padded[[_AXES[name] for name in names]]
    return padded[: len(names)]


def evaluate_function(domain: Domain, function: Callable) -> np.ndarray:
    """A function's value at each node.

    It is called as f(x, y) by its arguments; a lone argument is dim x nodes or, failing that, nodes x dim. A
    call counts only if it returns one value per node. A single number may be a sum over all nodes, as from
    `norm(p)`, so it is never broadcast: such a function is called node by node, like one written with `math`.
    """
    names = _arguments(function, domain.dim or 1)
    coordinates = _coordinates(domain, names)
    nodes = len(domain.points)
    if nodes <= 3:
        # With as many nodes as coordinates, the shape of a result would not tell the conventions apart.
        coordinates = np.tile(coordinates, 4)
    count = coordinates.shape[1]
    faults: list[Exception] = []

    def attempt(call: Callable[[np.ndarray], Any]) -> np.ndarray | None:
        try:
            with np.errstate(all="ignore"):
                result = np.ma.asarray(call(coordinates.copy()))
            if result.dtype.kind == "c":
                raise ValueError("it returned complex numbers")
            if result.shape not in ((count,), (1, count), (count, 1)):
                raise ValueError(f"it returned shape {result.shape} for {count:,} points")
            return np.ma.filled(result.astype(np.float64), np.nan).ravel()[:nodes]
        except EpifemError:
            raise
        except Exception as fault:
            faults.append(fault)
            return None

    def spread(x: np.ndarray) -> Any:
        return function(*x)

    def spread_by_node(x: np.ndarray) -> Any:
        return [function(*point) for point in x.T]

    calls: list[Callable] = [spread, spread_by_node]
    if len(names) == 1:
        calls = [function, lambda x: function(x.T), lambda x: [function(point) for point in x.T]]
    if len(names) == 1 and len(coordinates) == 1:
        calls = [spread, *calls, spread_by_node]
        flat, stacked = attempt(spread), attempt(function)
        # A function that draws random numbers differs from itself too, and is not ambiguous.
        if _differ(flat, stacked) and not _differ(flat, attempt(spread)):
            raise EpifemError(
                "The function gives different values for x of shape (nodes,) and (1, nodes). "
                "Use either x or x[0] in it throughout, or pass a nodal array."
            )
    for call in calls:
        if (values := attempt(call)) is not None:
            return values
    raise EpifemError(
        f"The function {getattr(function, '__name__', function)!s:.60} gave no value per node: "
        f"{type(faults[0]).__name__}: {faults[0]}. Write it as f(x, y), or as f(p) with p[0] and p[1]."
    ) from faults[0]


def _differ(first: np.ndarray | None, second: np.ndarray | None) -> bool:
    if first is None or second is None:
        return False
    return not np.allclose(
        first, second, rtol=1e-9, atol=1e-12 * np.abs(np.nan_to_num(first)).max(), equal_nan=True
    )
