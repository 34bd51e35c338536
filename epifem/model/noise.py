"""Descriptions of noise. One object is one random source, shared by all the targets in its `on`.

A target is a compartment (the noise is proportional to it) or a flow (the noise acts on its rate).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from epifem.aliases import Distribution, Names, Scalar, Value
from epifem.checks import is_number, name_tuple, require_number, settle
from epifem.errors import EpifemError


def is_distribution(value: Any) -> bool:
    """Whether `value` is a SciPy distribution, of the classic or the newer kind."""
    return hasattr(value, "support") and (hasattr(value, "ppf") or hasattr(value, "icdf"))


def per_target(value: Any, on: Sequence[str], what: str) -> tuple[Any, ...]:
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

    By default W is one Brownian motion for the whole domain.

    Parameters
    ----------
    on
        The compartments or flows that share this noise.
    sigma
        The strength: per square root of time on a compartment, and in square roots of time on a flow. It is
        any value, may depend on the state, and may be a list that matches `on`.
    length
        The correlation length, in the domain's unit (km on a map). Above 0, W has unit variance everywhere
        and the correlation exp(-r^2 / (2 length^2)). At 0 it is space-time white.
    spectrum
        Variances [a_0, a_1, ...], in place of `length`. W is then the sum of sqrt(a_k) B_k e_k over the
        normalised Neumann eigenfunctions.
    name
        The source's name, by which two scenarios with one seed share its random numbers.

    Examples
    --------
    >>> import epifem as ef
    >>> model = ef.models.sir().replace(noise=[ef.Wiener("infection", sigma=0.3, length=50)])
    >>> model.noise[0].on
    ('infection',)
    """

    on: Names
    sigma: Value | Sequence[object]
    length: float | None = None
    spectrum: Sequence[float] | np.ndarray | None = None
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
    """A self-exciting rate of jumps: baseline + excitation * sum of exp(-decay (t - T_i)) over past jumps.

    Each argument is a number, or a formula in the model's parameters.

    Parameters
    ----------
    baseline
        The rate without any past jump, in jumps per unit of time.
    excitation
        What each jump adds to the rate, per unit of time. It must be below `decay`.
    decay
        How fast that addition fades, per unit of time.

    Examples
    --------
    >>> import epifem as ef
    >>> clustered = ef.Jumps("I", rate=ef.Hawkes(baseline=0.02, excitation=0.3, decay=0.5), size=0.1)
    >>> model = ef.models.sir().replace(noise=[clustered])
    """

    baseline: Scalar
    excitation: Scalar
    decay: Scalar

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
    """Jumps at random times: a compartment u becomes u (1 + size); a flow moves size times its rate at once.

    Parameters
    ----------
    on
        The compartments or flows that jump together.
    rate
        How often any one place is hit, per unit of time: a value, or a `Hawkes`.
    size
        A share of a compartment, or a time's worth of a flow; above -1. It is any value, a SciPy distribution
        or a formula in `mark`, and may be a list that matches `on`.
    radius
        In the domain's unit (km on a map). Above 0, a jump hits a ball around a random place; at 0, each node
        jumps on its own. By default a jump hits the whole domain.
    compensated
        Whether a drift takes away the jumps' effect on the mean.
    mark
        The SciPy distribution from which each jump draws its `mark`.
    cap
        An upper bound on what is drawn, in the unit of the mark or of the random size.
    name
        The source's name in `result.events`, by which two scenarios with one seed also share its random
        numbers.

    Examples
    --------
    >>> import epifem as ef
    >>> from scipy import stats
    >>> gatherings = ef.Jumps("I", rate=0.05, size="0.1 * mark", mark=stats.expon(), radius=10)
    >>> model = ef.models.sir().replace(noise=[gatherings])
    """

    on: Names
    rate: Value | Hawkes
    size: Value | Distribution | Sequence[object]
    radius: float | None = None
    compensated: bool = True
    mark: Distribution | None = None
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
class GammaNoise:
    """Gamma noise: a flow's rate times dG / dt, where G is a gamma process of mean t and variance sigma^2 t.

    It is a Levy noise of infinite activity that keeps every rate positive. G is the same in the whole domain.

    Parameters
    ----------
    on
        The flows that share this noise.
    sigma
        The strength, in square roots of time: a number, a `Series`, or a formula in the parameters.
    name
        The source's name, by which two scenarios with one seed and one step share its random numbers.

    Examples
    --------
    >>> import epifem as ef
    >>> model = ef.models.sir().replace(noise=[ef.GammaNoise("infection", sigma=0.5), ef.Demographic()])
    >>> model.noise[0].on
    ('infection',)
    """

    on: Names
    sigma: Value
    name: str | None = None

    def __post_init__(self) -> None:
        settle(self, on=name_tuple(self.on, "`on` of GammaNoise"))
        if is_number(self.sigma):
            require_number(self.sigma, "sigma", least=0)
        elif isinstance(self.sigma, list | tuple):
            raise EpifemError(
                "GammaNoise has one sigma. For flows that differ, give each its own GammaNoise."
            )


@dataclass(frozen=True)
class Demographic:
    """Whole individuals: every flow and every move is a counting process.

    Examples
    --------
    >>> import epifem as ef
    >>> model = ef.models.sir().replace(noise=[ef.Demographic()])
    >>> result = ef.simulate(model, ef.Domain.well_mixed(), {"S": 99, "I": 1}, t_end=10, paths=8, seed=1)
    >>> bool((result.totals["I"] % 1 == 0).all())
    True
    """
