"""Descriptions of noise, turned into the engine's random sources."""

from collections import Counter
from typing import Any, Protocol

import numpy as np

from epifem.domain.domain import Domain
from epifem.domain.stratified import unstratified
from epifem.engine.inputs import Inputs
from epifem.engine.noise.brownian import Brownian, Spectral
from epifem.engine.noise.correlated import Correlated
from epifem.engine.noise.gamma import Gamma
from epifem.engine.noise.jumps import Intensity, JumpSource
from epifem.engine.noise.reach import Balls, EachNode, Everywhere
from epifem.engine.noise.source import Source
from epifem.engine.noise.white import White
from epifem.errors import EpifemError, warn
from epifem.expressions import Expr, evaluate, symbol
from epifem.model.noise import (
    Demographic,
    GammaNoise,
    Hawkes,
    Jumps,
    Wiener,
    is_distribution,
    per_target,
    require_stable,
)
from epifem.simulation.binding.binder import Binder
from epifem.simulation.binding.marks import Mark, mean_size
from epifem.simulation.binding.modes import neumann_modes


class BoundNoise(Protocol):
    """A source of noise, read and checked. `exprs` gives its strength or size on each target."""

    label: str
    exprs: dict[str, Expr]

    def source(self, inputs: Inputs, order: np.ndarray) -> Source: ...


def bind_noise(binder: Binder, t_end: float) -> list[BoundNoise]:
    """Read and check the model's noise. Each item gives its source once the engine's node order is known.

    A source's label keys its random numbers. It is made from the targets, not from the place in the list,
    so that scenarios which differ in their other sources still share this one.
    """
    seen: Counter[str] = Counter()
    bound = []
    for noise in binder.model.noise:
        if not isinstance(noise, Demographic):
            kind = _KINDS[type(noise)]
            label = noise.name or f"{kind.noun} on {', '.join(noise.on)}"
            seen[label] += 1
            bound.append(kind(noise, f"{label} #{seen[label]}" if seen[label] > 1 else label, binder, t_end))
    return bound


class _Wiener:
    """Wiener noise, bound."""

    noun = "Wiener noise"

    def __init__(self, noise: Wiener, label: str, binder: Binder, t_end: float) -> None:
        self.noise, self.label, self.domain = noise, label, binder.domain
        sigmas = zip(noise.on, per_target(noise.sigma, noise.on, "sigma"), strict=True)
        self.exprs = {target: binder.value(sigma, f"sigma of the {label}") for target, sigma in sigmas}
        if noise.length == 0 and self.domain.cells.shape[1] > 2:
            warn(
                f"The {label} is white in space (length=0), which has no limit under mesh refinement beyond "
                "1D: results depend on the mesh. Give a correlation length for noise that does not."
            )
        if noise.length or (noise.spectrum is not None and len(noise.spectrum) > 1):
            _require_distances(self.domain, label)
        if noise.length and self.domain.dim and np.ptp(self.domain.points, axis=0).max() > 1e6 * noise.length:
            raise EpifemError(
                f"The correlation length {noise.length:g} of the {label} is under a millionth of the domain. "
                "Check its unit (km on a map), or use length=0 for white noise."
            )

    def source(self, inputs: Inputs, order: np.ndarray) -> Source:
        noise, domain, common = self.noise, self.domain, (self.label, self.exprs, inputs)
        base = unstratified(domain)
        places = order % len(base.points)  # the strata of one place feel the same noise
        if noise.spectrum is not None:
            return Spectral(
                *common, neumann_modes(base, len(noise.spectrum))[places] * np.sqrt(noise.spectrum)
            )
        if noise.length is None or len(base.points) == 1:
            return Brownian(*common)
        if noise.length == 0:
            return White(*common, 1 / domain.weights[order], places)
        return Correlated(self.label, self.exprs, domain.points[order], noise.length)


class _Jumps:
    """Jumps, bound."""

    noun = "jumps"

    def __init__(self, noise: Jumps, label: str, binder: Binder, t_end: float) -> None:
        self.noise, self.label, self.domain, self.inputs = noise, label, binder.domain, binder.inputs
        self.on_flows = any(target in binder.model.flows for target in noise.on)
        if noise.radius:
            _require_distances(self.domain, label)
        self.marks: dict[str, Mark] = {}
        local = {} if noise.mark is None else {"mark": self.mark(noise.mark)}
        bound: dict[int, Expr] = {}  # one size for several targets stays one expression
        self.exprs = {}
        for target, size in zip(noise.on, per_target(noise.size, noise.on, "size"), strict=True):
            if id(size) not in bound:
                what = f"the size of the {label}"
                bound[id(size)] = (
                    self.mark(size) if is_distribution(size) else binder.value(size, what, local=local)
                )
                self.check_size(bound[id(size)])
            self.exprs[target] = bound[id(size)]
        self.means = {
            target: mean_size(size, self.marks, binder.inputs, label)
            for target, size in self.exprs.items()
            if noise.compensated
        }
        self.intensity, self.typical_rate = self.read_rate(binder, t_end)

    def mark(self, distribution: Any) -> Expr:
        for name, mark in self.marks.items():
            if mark.distribution is distribution:
                return symbol(name)
        self.marks[name := f"mark.{len(self.marks)}"] = Mark(distribution, self.noise.cap)
        return symbol(name)

    def check_size(self, size: Expr) -> None:
        """Catch before the run what would otherwise stop it at some unlucky jump."""
        values = self.inputs.at(0.0)
        if size.names <= {*values, *self.marks}:
            quantiles = np.array([1e-9, 1e-3, 0.1, 0.5, 0.9, 1 - 1e-3, 1 - 1e-9])
            sizes = evaluate(size, values | {name: mark(quantiles) for name, mark in self.marks.items()})
            for wrong in sizes[~(np.isfinite(sizes) & (sizes > -1))][:1]:
                raise EpifemError(
                    f"The size of the {self.label} can be {wrong:.3g}. A size must be finite and greater "
                    "than -1, since the jump multiplies by 1 + size."
                )

    def read_rate(self, binder: Binder, t_end: float) -> tuple[Intensity, float]:
        rate, inputs, what = self.noise.rate, binder.inputs, f"the rate of the {self.label}"
        if isinstance(rate, Hawkes):
            exprs = [binder.coefficient(each, what) for each in (rate.baseline, rate.excitation, rate.decay)]
            if any(not expr.names <= {*inputs.constants, *inputs.swept} for expr in exprs):
                raise EpifemError(
                    f"The Hawkes process of the {self.label} changes with time or place. Give numbers."
                )
            table = np.broadcast_arrays(
                *(np.ravel(evaluate(e, inputs.constants | inputs.swept)) for e in exprs)
            )
            for each in np.unique(np.transpose(table), axis=0):
                require_stable(*each)
            return Intensity(*exprs), float(np.max(table[0] / (1 - table[1] / table[2])))
        expr = binder.coefficient(rate, what)
        if any(name.startswith("trigger.") for name in expr.names):
            raise EpifemError(
                f"A Change with `when` or `until` cannot alter the rate of the {self.label}, which are drawn "
                "ahead. Let it change their size."
            )
        timed = not expr.names.isdisjoint(inputs.timed)
        if not inputs.is_per_path(expr) and (timed or self.noise.radius != 0):
            raise EpifemError(
                f"The rate of the {self.label} depends on the place, which needs radius=0 and a rate fixed "
                "in time. Let the size depend on the place instead."
            )
        times = np.linspace(0, t_end, 64) if timed else [0.0]
        rates = np.array([evaluate(expr, inputs.at(time, slice(None))) for time in times])
        for wrong in rates[~(np.isfinite(rates) & (rates >= 0))][:1]:
            raise EpifemError(
                f"The rate of the {self.label} can be {wrong:.3g}. Make it finite, and zero or more."
            )
        return Intensity(expr), float(rates.mean())

    def source(self, inputs: Inputs, order: np.ndarray) -> Source:
        radius = self.noise.radius
        reach, places = Everywhere(len(order)), len(unstratified(self.domain).points)
        if radius is not None and places > 1:
            reach = Balls(self.domain.points[order], radius) if radius else EachNode(order, places)
        sizes = (dict(self.marks), self.exprs, self.means)
        return JumpSource(self.label, inputs, self.intensity, reach, *sizes, self.typical_rate, self.on_flows)  # type: ignore[arg-type]


def _require_distances(domain: Domain, label: str) -> None:
    if not domain.dim and len(unstratified(domain).points) > 1:
        raise EpifemError(
            f"The {label} needs distances, and well-mixed regions have none. Give a length or radius of 0 "
            f"for noise that differs between regions, or leave it out for the same in all."
        )


class _Gamma:
    """Gamma noise, bound."""

    noun = "gamma noise"

    def __init__(self, noise: GammaNoise, label: str, binder: Binder, t_end: float) -> None:
        self.label, self.sigma = label, binder.coefficient(noise.sigma, f"sigma of the {label}")
        self.exprs = dict.fromkeys(noise.on, self.sigma)
        if not binder.inputs.is_per_path(self.sigma):
            raise EpifemError(
                f"sigma of the {label} depends on the place, but one gamma process serves the whole domain. "
                "Give one value, or use Wiener noise."
            )

    def source(self, inputs: Inputs, order: np.ndarray) -> Source:
        return Gamma(self.label, tuple(self.exprs), self.sigma, inputs)


_KINDS: dict[type, Any] = {Wiener: _Wiener, Jumps: _Jumps, GammaNoise: _Gamma}
