"""Kernels by name. Each function returns the text of an expression in the distance `r`.

Arguments are numbers, or text such as a parameter's name. Lengths are in the domain's units (km on a
map). `strength` is the value at r = 0 or, if `dim` is given, the integral over a space of that many
dimensions. In `aggregation`, a kernel that falls with distance repels, and one that rises attracts.
"""

import math
from numbers import Real

from epifem.aliases import Scalar
from epifem.errors import EpifemError

__all__ = ["bump", "exponential", "gaussian", "morse", "top_hat"]


def gaussian(length: Scalar, strength: Scalar = 1, *, dim: int | None = None) -> str:
    """The kernel exp(-r^2 / (2 length^2)).

    Parameters
    ----------
    length
        The standard deviation along each axis, in the domain's unit (km on a map): a number, or a formula
        such as a parameter's name.
    strength
        The value at r = 0 or, with `dim`, the integral: a number or a formula.
    dim
        1, 2 or 3, the dimension of the space over which the kernel integrates to `strength`.

    Returns
    -------
    str
        A formula in the distance `r`, for a model's `kernels` or `aggregation`.

    Examples
    --------
    >>> import epifem as ef
    >>> ef.kernels.gaussian(5)
    '1 * exp(-r**2 / (2 * 5**2))'
    """
    integrals = ("sqrt(2 * pi)", "2 * pi", "(2 * pi)**1.5")
    return _scaled("exp(-r**2 / (2 * {}**2))", length, strength, dim, integrals)


def exponential(length: Scalar, strength: Scalar = 1, *, dim: int | None = None) -> str:
    """The kernel exp(-r / length).

    Parameters
    ----------
    length
        The distance over which it falls by a factor e, in the domain's unit (km on a map): a number, or a
        formula such as a parameter's name.
    strength
        The value at r = 0 or, with `dim`, the integral: a number or a formula.
    dim
        1, 2 or 3, the dimension of the space over which the kernel integrates to `strength`.

    Returns
    -------
    str
        A formula in the distance `r`, for a model's `kernels` or `aggregation`.

    Examples
    --------
    >>> import epifem as ef
    >>> ef.kernels.exponential("reach", dim=1)
    '1 * exp(-r / reach) / (2 * reach**1)'
    """
    return _scaled("exp(-r / {})", length, strength, dim, ("2", "2 * pi", "8 * pi"))


def bump(radius: Scalar, strength: Scalar = 1, *, dim: int | None = None) -> str:
    """The kernel (1 - r^2 / radius^2)^2 within a radius, and zero beyond.

    Parameters
    ----------
    radius
        Its reach, in the domain's unit (km on a map): a number, or a formula such as a parameter's name.
    strength
        The value at r = 0 or, with `dim`, the integral: a number or a formula.
    dim
        1, 2 or 3, the dimension of the space over which the kernel integrates to `strength`.

    Returns
    -------
    str
        A formula in the distance `r`, for a model's `kernels` or `aggregation`.

    Examples
    --------
    >>> import epifem as ef
    >>> ef.kernels.bump(3, strength=2)
    '2 * max(1 - (r / 3)**2, 0)**2'
    """
    integrals = ("16 / 15", "pi / 3", "32 * pi / 105")
    return _scaled("max(1 - (r / {})**2, 0)**2", radius, strength, dim, integrals)


def top_hat(radius: Scalar, strength: Scalar = 1, *, dim: int | None = None) -> str:
    """The kernel that is 1 within a radius, and zero beyond.

    Its jump makes it slower and less accurate than `bump`.

    Parameters
    ----------
    radius
        Its reach, in the domain's unit (km on a map): a number, or a formula such as a parameter's name.
    strength
        The value at r = 0 or, with `dim`, the integral: a number or a formula.
    dim
        1, 2 or 3, the dimension of the space over which the kernel integrates to `strength`.

    Returns
    -------
    str
        A formula in the distance `r`, for a model's `kernels` or `aggregation`.

    Examples
    --------
    >>> import epifem as ef
    >>> ef.kernels.top_hat(3)
    '1 * (r < 3)'
    """
    return _scaled("(r < {})", radius, strength, dim, ("2", "pi", "4 * pi / 3"))


def morse(
    repulsion: Scalar,
    repulsion_length: Scalar,
    attraction: Scalar,
    attraction_length: Scalar,
) -> str:
    """The kernel repulsion exp(-r / repulsion_length) - attraction exp(-r / attraction_length).

    Parameters
    ----------
    repulsion, attraction
        Each term's value at r = 0: a number, or a formula such as a parameter's name.
    repulsion_length, attraction_length
        The distance over which each falls by a factor e, in the domain's unit (km on a map).

    Returns
    -------
    str
        A formula in the distance `r`, for a model's `aggregation`.

    Examples
    --------
    >>> import epifem as ef
    >>> ef.kernels.morse(repulsion=2, repulsion_length=1, attraction=1, attraction_length=4)
    '2 * exp(-r / 1) - 1 * exp(-r / 4)'
    """
    return f"{exponential(repulsion_length, repulsion)} - {exponential(attraction_length, attraction)}"


def _scaled(shape: str, length: Scalar, strength: Scalar, dim: int | None, integrals: tuple[str, ...]) -> str:
    if isinstance(length, Real) and length <= 0:
        raise EpifemError(f"A kernel's length or radius must be positive, not {length}.")
    if dim not in (None, 1, 2, 3):
        raise EpifemError(f"A kernel's dim is 1, 2 or 3, the dimension of the domain, not {dim!r}.")
    text = f"{_term(strength)} * {shape.format(_term(length))}"
    return text if dim is None else f"{text} / ({integrals[int(dim) - 1]} * {_term(length)}**{dim})"


def _term(value: Scalar) -> str:
    if isinstance(value, str):
        return value if value.isidentifier() else f"({value})"
    if not isinstance(value, Real) or not math.isfinite(value):
        raise EpifemError(f"A kernel takes finite numbers or the names of parameters, not {value!r}.")
    return repr(float(value)).removesuffix(".0")
