"""Kernels by name. Each function returns the text of an expression in the distance `r`.

Arguments are numbers, or text such as a parameter's name. Lengths are in the domain's units (km on a
map). `strength` is the value at r = 0 or, if `dim` is given, the integral over a space of that many
dimensions. In `aggregation`, a kernel that falls with distance repels, and one that rises attracts.
"""

import math
from numbers import Real

from epifem.errors import EpifemError

__all__ = ["bump", "exponential", "gaussian", "morse", "top_hat"]


def gaussian(length: float | str, strength: float | str = 1, *, dim: int | None = None) -> str:
    """exp(-r^2 / (2 length^2)): `length` is the standard deviation along each axis."""
    integrals = ("sqrt(2 * pi)", "2 * pi", "(2 * pi)**1.5")
    return _scaled("exp(-r**2 / (2 * {}**2))", length, strength, dim, integrals)


def exponential(length: float | str, strength: float | str = 1, *, dim: int | None = None) -> str:
    """exp(-r / length)."""
    return _scaled("exp(-r / {})", length, strength, dim, ("2", "2 * pi", "8 * pi"))


def bump(radius: float | str, strength: float | str = 1, *, dim: int | None = None) -> str:
    """(1 - r^2 / radius^2)^2 within `radius`, and zero beyond."""
    integrals = ("16 / 15", "pi / 3", "32 * pi / 105")
    return _scaled("max(1 - (r / {})**2, 0)**2", radius, strength, dim, integrals)


def top_hat(radius: float | str, strength: float | str = 1, *, dim: int | None = None) -> str:
    """1 within `radius`, and zero beyond. Its jump makes it slower and less accurate than `bump`."""
    return _scaled("(r < {})", radius, strength, dim, ("2", "pi", "4 * pi / 3"))


def morse(
    repulsion: float | str,
    repulsion_length: float | str,
    attraction: float | str,
    attraction_length: float | str,
) -> str:
    """repulsion exp(-r / repulsion_length) - attraction exp(-r / attraction_length)."""
    return f"{exponential(repulsion_length, repulsion)} - {exponential(attraction_length, attraction)}"


def _scaled(
    shape: str, length: float | str, strength: float | str, dim: int | None, integrals: tuple[str, ...]
) -> str:
    if isinstance(length, Real) and length <= 0:
        raise EpifemError(f"A kernel's length or radius must be positive, not {length}.")
    if dim not in (None, 1, 2, 3):
        raise EpifemError(f"A kernel's dim is 1, 2 or 3, the dimension of the domain, not {dim!r}.")
    text = f"{_term(strength)} * {shape.format(_term(length))}"
    return text if dim is None else f"{text} / ({integrals[int(dim) - 1]} * {_term(length)}**{dim})"


def _term(value: float | str) -> str:
    if isinstance(value, str):
        return value if value.isidentifier() else f"({value})"
    if not isinstance(value, Real) or not math.isfinite(value):
        raise EpifemError(f"A kernel takes finite numbers or the names of parameters, not {value!r}.")
    return repr(float(value)).removesuffix(".0")
