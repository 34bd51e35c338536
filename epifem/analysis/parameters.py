"""The things that an analysis may vary: parameters, diffusivities and initial sizes, each by one name."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from epifem.analysis.bounds import Bounds, Unknown
from epifem.checks import is_number
from epifem.data.layers import read_once
from epifem.data.spatial import Points, Raster, Spot, Table
from epifem.domain.domain import Domain
from epifem.domain.regions import find_regions
from epifem.domain.stratified import count_strata
from epifem.errors import EpifemError, suggest
from epifem.expressions.tree import parts
from epifem.model.model import Model
from epifem.model.strata import ByStratum
from epifem.simulation.binding.problem import bind_problem
from epifem.simulation.settings import Settings


class Parameters:
    """The values of a model and its start that an analysis may vary.

    A name is a parameter, "diffusion" (all that move), "diffusion.I", or "initial.I" (the total of I).
    """

    def __init__(
        self,
        model: Model,
        domain: Domain,
        initial: Mapping[str, Any],
        settings: Settings,
        *,
        may_go_on: bool = False,
    ) -> None:
        if isinstance(model, Model) and isinstance(domain, Domain) and isinstance(initial, Mapping):
            # The model is about to run many times: read its files once.
            model = model.replace(parameters=_read(model.parameters, domain))
            initial = _read(initial, domain)
        self.model, self.domain, self.initial = model, domain, initial
        self.problem = bind_problem(model, domain, initial, settings, may_go_on=may_go_on)
        self.known = [
            *model.parameters,
            *(["diffusion"] if model.diffusion else []),
            *(f"{kind}.{name}" for kind in ("diffusion", "initial") for name in model.compartments),
        ]

    def require(self, name: Any, also: tuple[str, ...] = ()) -> None:
        if name not in (*self.known, *also):
            raise EpifemError(
                f"There is no parameter {name!r} to vary. {suggest(name, [*self.known, *also])}"
            )

    def current(self, name: str) -> float | None:
        """The value that the model and the start have now, if it is one number."""
        kind, _, compartment = name.partition(".")
        if name in self.model.parameters:
            value = self.model.parameters[name]
        elif kind == "initial":
            value = self.domain.integrate(self.density(compartment).sum(axis=0))
        else:
            value = self.model.diffusion.get(compartment or next(iter(self.model.diffusion)))
        return float(value) if is_number(value) else None

    def start(self, unknowns: Sequence[Unknown], bounds: Bounds) -> np.ndarray:
        """The point of the model's values where they lie within the bounds, and otherwise the middle."""
        values = bounds.values(np.full(len(unknowns), 0.5))
        for k, each in enumerate(unknowns):
            own = self.current(each.name) if each.name in self.known else None
            if own is not None and each.region and each.name.startswith("initial."):
                own /= len(self.domain.regions)
            if own is not None and each.lower < own < each.upper:
                values[k] = own
        return bounds.point(values)

    def fresh(self, count: int, stem: str = "varied") -> list[str]:
        """Names that neither the model nor the domain uses."""
        model = self.model
        taken = [*model.compartments, *model.parameters, *model.definitions, *model.kernels, *model.flows]
        while any(name.startswith(stem) for name in (*taken, *self.domain.fields)):
            stem += "_"
        return [f"{stem}{k}" for k in range(count)]

    def set(
        self, values: Mapping[str, Any], extra: Mapping[str, float] | None = None
    ) -> tuple[Model, dict[str, Any]]:
        """The model and the start with `values`, which may name the new parameters in `extra`."""
        parameters, diffusion = {**self.model.parameters, **(extra or {})}, dict(self.model.diffusion)
        initial: Any = dict(self.initial) if isinstance(self.initial, Mapping) else self.initial
        if not isinstance(initial, dict) and any(name.startswith("initial.") for name in values):
            raise EpifemError(
                "The start is an earlier result, whose sizes cannot be varied. Vary parameters only."
            )
        self._require_fixed_shapes(values)
        shapes = self.fresh(len(values), "shape")
        for (name, value), shape in zip(values.items(), shapes, strict=True):
            kind, _, compartment = name.partition(".")
            if name in self.model.parameters:
                parameters[name] = value
            elif kind == "diffusion":
                diffusion |= dict.fromkeys([compartment] if compartment else diffusion, value)
            elif not extra:
                initial[compartment] = self._by_stratum(
                    self.domain.evaluate(value) * self._shape(compartment, value)
                )
            else:
                parameters |= {
                    shape: self._by_stratum(self._shape(compartment, value)),
                    f"{shape}_size": value,
                }
                initial[compartment] = self._by_stratum(
                    [f"{shape}_size * {shape}"] * count_strata(self.problem.domain)
                )
        return self.model.replace(parameters=parameters, diffusion=diffusion), initial

    def _require_fixed_shapes(self, names: Mapping[str, Any]) -> None:
        for compartment, expr in zip(self.model.compartments, self.problem.initial, strict=True):
            used = parts(expr) if f"initial.{compartment}" in names else []
            for name in (name for name in names if self.problem.parameters.get(name) in used):
                raise EpifemError(
                    f"'initial.{compartment}' keeps the shape of the initial {compartment}, which {name!r} "
                    "would change. Put a factor into that formula as a parameter, and vary it instead."
                )

    def density(self, compartment: str) -> np.ndarray:
        """A compartment at the start, as (strata, nodes)."""
        expr = self.problem.initial[self.model.compartments.index(compartment)]
        return self.problem.inputs.at_start(expr, len(self.problem.domain.weights)).reshape(
            -1, len(self.domain.weights)
        )

    def _by_stratum(self, values: Any) -> Any:
        return values[0] if self.model.strata is None else ByStratum(list(values))

    def _shape(self, compartment: str, size: Any) -> np.ndarray:
        """The initial density scaled to a total of 1: in all, or in each region if `size` is by region."""
        density, domain = self.density(compartment), self.domain
        parts = {"": np.ones(len(domain.weights), bool)}
        if isinstance(size, Mapping):
            found = zip(size, find_regions(domain, list(size)), strict=True)
            parts = {f" in {name}": domain.node_regions == region for name, region in found}
        shape = np.zeros(density.shape)
        for where, part in parts.items():
            if not density[:, part].any():
                raise EpifemError(
                    f"The initial {compartment} is zero{where}, so there is no shape to scale to a new size. "
                    f"Give {compartment} some initial value there."
                )
            shape[:, part] = density[:, part] / (density[:, part] @ domain.weights[part]).sum()
        return shape


def _read(values: Mapping[str, Any], domain: Domain) -> dict[str, Any]:
    spatial = Spot | Table | Points | Raster
    return {
        name: read_once(each, domain) if isinstance(each, spatial) else each for name, each in values.items()
    }
