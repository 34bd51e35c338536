"""Descriptions of noise. One object is one random source, shared by all the targets in its `on`.

A target is a compartment (the noise is proportional to it) or a flow (the noise acts on its rate).
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from epifem.checks import is_number, name_tuple, require_number, settle
from epifem.errors import EpifemError


def is_distribution(value: Any) -> bool:
    """Whether `value` is a SciPy distribution, of the classic or the newer kind."""
    return hasattr(value, "support") and (hasattr(value, "ppf") or hasattr(value, "icdf"))


def per_target(value: Any, on: tuple[str, ...], what: str) -> tuple[Any, ...]:
    """One value for each target, from a list that matches them or from one value for all."""
    if not isinstance(value, list | tuple):
        return (value,) * len(on)
    if len(value) != len(on):
        raise EpifemError(
            f"{what} lists {len(value)} values for the {len(on)} targets {list(on)}. Give one each."
        )
    return tuple(value)


def _frozen(value: Any) -> Any:
    return tuple(value) if isinstance(value, list) else value


@dataclass(frozen=True)
class Wiener:
    """Ito noise: sigma u dW on a compartment, sigma rate dW on a flow.

    By default W is one Brownian motion for the whole domain. With `length > 0` it has unit variance
    everywhere and correlation exp(-r^2 / (2 length^2)); with `length=0` it is space-time white. With
    `spectrum=[a_0, a_1, ...]` it is the sum of sqrt(a_k) B_k e_k over the Neumann eigenfunctions.
    `sigma` is any value, may depend on the state, and may be a list that matches `on`.
    """

    on: Any
    sigma: Any
    length: float | None = None
    spectrum: Any = None
    name: str | None = None

    def __post_init__(self) -> None:
        settle(self, on=name_tuple(self.on, "`on` of Wiener"), sigma=_frozen(self.sigma))
        for sigma in per_target(self.sigma, self.on, "sigma"):
            if is_number(sigma):
                require_number(sigma, "sigma")
        if self.length is not None:
            require_number(self.length, "The correlation length", least=0)
        if self.spectrum is not None:
            if self.length is not None:
                raise EpifemError("Wiener noise takes a length or a spectrum, not both. Drop one.")
            if np.ndim(self.spectrum) != 1 or not len(self.spectrum):
                raise EpifemError("A spectrum is a list of variances [a_0, a_1, ...], one per eigenfunction.")
            settle(
                self,
                spectrum=tuple(require_number(a, "A spectrum's variance", least=0) for a in self.spectrum),
            )


@dataclass(frozen=True)
class Hawkes:
    """A self-exciting rate of jumps: baseline + excitation * sum of exp(-decay (t - T_i)) over past jumps."""

    baseline: Any
    excitation: Any
    decay: Any

    def __post_init__(self) -> None:
        arguments = (self.baseline, self.excitation, self.decay)
        if not any(isinstance(each, str) for each in arguments):
            require_stable(*arguments)


def require_stable(baseline: Any, excitation: Any, decay: Any) -> None:
    require_number(baseline, "The Hawkes baseline", least=0)
    require_number(excitation, "The Hawkes excitation", least=0)
    if excitation >= require_number(decay, "The Hawkes decay", above=0):
        raise EpifemError(
            f"A Hawkes process with excitation {excitation:g} and decay {decay:g} explodes: each jump causes "
            "one or more others on average. Make excitation smaller than decay."
        )


@dataclass(frozen=True)
class Jumps:
    """Jumps: a compartment u becomes u (1 + size); a flow moves size times its rate at once.

    `rate` is how often any one place is hit, or a `Hawkes`. `size` is above -1: any value, a SciPy
    distribution, or an expression in `mark`, which each jump draws from the distribution `mark`. `cap`
    bounds what is drawn from above. By default a jump hits the whole domain; with `radius > 0` a ball
    around a random place; with `radius=0` each node on its own. Compensated jumps leave the mean alone.
    """

    on: Any
    rate: Any
    size: Any
    radius: float | None = None
    compensated: bool = True
    mark: Any = None
    cap: float | None = None
    name: str | None = None

    def __post_init__(self) -> None:
        settle(self, on=name_tuple(self.on, "`on` of Jumps"), size=_frozen(self.size))
        if is_number(self.rate):
            require_number(self.rate, "The rate of jumps", least=0)
        if self.radius is not None:
            require_number(self.radius, "The radius of jumps", least=0)
        if not isinstance(self.compensated, bool | np.bool_):
            raise EpifemError(f"compensated must be True or False, not {self.compensated!r}.")
        sizes = per_target(self.size, self.on, "size")
        drawn = [each for each in (self.mark, *sizes) if is_distribution(each)]
        if self.mark is not None and not is_distribution(self.mark):
            raise EpifemError("mark must be a SciPy distribution, such as scipy.stats.expon(scale=1).")
        if self.cap is not None:
            require_number(self.cap, "The cap of jumps")
            if not drawn:
                raise EpifemError("cap bounds a random size or mark, and these jumps have none. Drop it.")
        for distribution in drawn:
            _require_usable(distribution)
        for size in sizes:
            if is_number(size):
                require_number(size, "A jump's size", above=-1)
            elif is_distribution(size) and size.cdf(-1) + (size.support()[0] < -1) > 0:
                raise EpifemError(
                    f"The distribution of jump sizes reaches {size.support()[0]:g}, but a size must be "
                    'greater than -1. Truncate it, or draw a mark and use size="exp(mark) - 1".'
                )


def _require_usable(distribution: Any) -> None:
    try:
        usable = np.shape(distribution.support()) == (2,) and not np.isnan(distribution.support()).any()
    except TypeError:
        usable = False
    if not usable:
        raise EpifemError(
            "A distribution of jumps has missing or invalid parameters. Give one distribution with its "
            "parameters, such as scipy.stats.gamma(2, scale=0.1)."
        )


@dataclass(frozen=True)
class Demographic:
    """Whole individuals: every flow and every move is a counting process."""
