"""A model's diffusivities and residence map, read and checked."""

from collections.abc import Mapping
from functools import partial
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from epifem.domain.domain import Domain
from epifem.domain.operators import diffusion_matrix
from epifem.domain.places import describe_node
from epifem.domain.stratified import count_strata
from epifem.engine.movement.plan import MovementPlan, plan_movement
from epifem.engine.system import Diffusion
from epifem.errors import EpifemError, warn
from epifem.expressions import Expr, evaluate
from epifem.model.interventions import Change
from epifem.model.strata import ByStratum
from epifem.model.temporal import Series, Switching
from epifem.simulation.binding.binder import Binder

_EMPTY = 1e-12  # of the densest place: land with fewer people is empty

# A mesh is ordered once for as long as its domain lives, however many runs a fit or a search makes on it.
_PLANS: WeakKeyDictionary[Domain, dict[bool, MovementPlan]] = WeakKeyDictionary()


def bind_diffusivities(binder: Binder) -> dict[str, tuple[Expr, ...]]:
    """Each moving compartment's diffusivity: one expression, or a tensor's entries row by row."""
    dim, inputs, found = binder.domain.dim, binder.inputs, {}
    for name, value in binder.model.diffusion.items():
        names = ("diffusion", f"diffusion.{name}")
        changes = [
            each.value
            for each in binder.model.interventions
            if isinstance(each, Change) and each.parameter in names
        ]
        tensor = any(map(_holds_tensor, [value, *changes]))
        if tensor and dim == 0:
            continue
        size = dim if tensor else 1
        picks = [partial(_entry, name=name, dim=dim, i=i, j=j) for i in range(size) for j in range(size)]
        what = f"the diffusivity of {name!r}"
        entries = tuple(
            binder.changed(binder.coefficient(value, what, pick=pick), names, pick) for pick in picks
        )
        if not tensor:
            start = inputs.at_start(entries[0], len(binder.domain.weights))
            for node in np.flatnonzero(start < 0)[:1]:
                raise EpifemError(
                    f"The diffusivity of {name!r} is negative ({start[node]:.3g}) at "
                    f"{describe_node(binder.domain, node)}. Make it zero or more."
                )
        if dim and not all(
            inputs.is_constant(each) and evaluate(each, inputs.constants) == 0 for each in entries
        ):
            found[name] = entries
    return found


def bind_residence(binder: Binder) -> np.ndarray | None:
    """The density as a share of the greatest. It is zero on empty land, which nobody enters or leaves."""
    if binder.model.residence is None:
        return None
    domain, what = binder.domain, "the residence map"
    values = binder.fixed(binder.coefficient(binder.model.residence, what), what, nodal=True)
    density = np.broadcast_to(values, domain.weights.shape)
    if not (np.isfinite(density).all() and density.min() >= 0 and density.any()):
        raise EpifemError(
            "The residence map must be finite, nowhere negative and not all zero. Give a population."
        )
    density = np.where(density > _EMPTY * density.max(), density / density.max(), 0.0)
    empty = domain.weights[density == 0].sum() / domain.measure
    if empty > 0.6:
        warn(
            f"The residence map is zero on {empty:.0%} of the domain, and nobody crosses empty land. "
            'To connect towns, add a rural density, as in "population + 1".'
        )
    return density


def as_divisor(residence: np.ndarray) -> np.ndarray:
    """The residence map with 1 on empty land, so that u / p is defined. Nothing moves there: any p serves."""
    return np.where(residence > 0, residence, 1.0)


def plan_diffusion(
    domain: Domain,
    diffusivities: Mapping[str, tuple[Expr, ...]],
    residence: np.ndarray | None,
    explicit: bool,
) -> Diffusion:
    plans = _PLANS.setdefault(domain, {})
    plan = plans[explicit] = plans.get(explicit) or plan_movement(
        domain.stiffness, domain.points, explicit=explicit, copies=count_strata(domain)
    )
    assemble = partial(diffusion_matrix, domain, density=residence)
    divisor = None if residence is None else as_divisor(residence)
    return Diffusion(dict(diffusivities), plan, assemble, divisor, domain.points)


def _is_tensor(value: Any) -> bool:
    if isinstance(value, np.ndarray):
        return value.ndim > 1 and value.shape[-1] == value.shape[-2]
    return isinstance(value, list | tuple) and bool(value) and isinstance(value[0], list | tuple | np.ndarray)


def _holds_tensor(value: Any) -> bool:
    if isinstance(value, ByStratum) and isinstance(value.values, Mapping):
        return _holds_tensor(value.values)
    if isinstance(value, Series | Switching | ByStratum):
        return any(map(_holds_tensor, value.values))
    return any(map(_holds_tensor, value.values())) if isinstance(value, Mapping) else _is_tensor(value)


def _entry(value: Any, name: str, dim: int, i: int, j: int) -> Any:
    """One entry of a tensor. Any other value stands for itself times the identity."""
    if not _is_tensor(value):
        return value if i == j else 0.0
    rows = np.moveaxis(value, (-2, -1), (0, 1)) if isinstance(value, np.ndarray) else value
    if len(rows) != dim or any(np.isscalar(row) or len(row) != dim for row in rows):
        raise EpifemError(
            f"The diffusivity tensor of {name!r} does not fit this domain. Give {dim} rows of {dim}."
        )
    return rows[i][j]
