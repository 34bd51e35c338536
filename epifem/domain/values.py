"""Every way to give a value in space, turned into one number per node."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from epifem import expressions
from epifem.domain.functions import evaluate_function
from epifem.domain.places import describe_node, to_places
from epifem.domain.regions import find_regions
from epifem.errors import EpifemError, listing
from epifem.expressions.names import Scope

if TYPE_CHECKING:
    from epifem.domain.domain import Domain


def coordinate_names(domain: Domain) -> tuple[str, ...]:
    """The names that `coordinate` knows."""
    return ("x", "y", "z", "lon", "lat") if domain.geographic else ("x", "y", "z")


def coordinate(domain: Domain, name: str) -> np.ndarray:
    """x, y, z, lon or lat at the nodes. A coordinate that the domain lacks is zero."""
    if name in ("lon", "lat"):
        return to_places(domain, domain.points)[:, int(name == "lat")]
    axis = "xyz".index(name)
    return domain.points[:, axis] if axis < domain.dim else np.zeros(len(domain.points))


def as_numbers(value: Any) -> np.ndarray:
    """A new float64 array of any shape, with NaN where `value` is masked."""
    try:
        array = np.ma.asarray(value)
        if value is not None and array.dtype.kind in "biufO":
            return np.array(np.ma.filled(array.astype(np.float64), np.nan))
    except (TypeError, ValueError, OverflowError):
        pass
    raise EpifemError(
        f"Cannot use {value!r:.80} as a value in space. Give a real number, an expression, a nodal array, "
        "a function of the coordinates, a dict by region, or a Spot, Table, Points or Raster."
    )


@dataclass(frozen=True)
class Evaluator:
    """Values on one domain at one time."""

    domain: Domain
    t: float
    parameters: Mapping[str, Any]
    missing: float | None
    scope: Scope[np.ndarray | float] | None = None  # that of the value whose parameter is being read

    def finite(self, value: Any) -> np.ndarray:
        result = self.nodal(value)
        bad = np.flatnonzero(~np.isfinite(result))
        if len(bad):
            what = repr(value) if isinstance(value, str) else "given"
            raise EpifemError(
                f"The value {what} is {result[bad[0]]} at {describe_node(self.domain, bad[0])} "
                f"({len(bad):,} of {len(result):,} nodes). Make it finite everywhere."
            )
        return result

    def nodal(self, value: Any) -> np.ndarray:
        if isinstance(value, str):
            value = expressions.parse(value)
        if isinstance(value, expressions.Expr):
            value = self._expression(value)
        elif hasattr(value, "_on"):
            value = value._on(self.domain)
        elif isinstance(value, Mapping) or _labelled_by_text(value):
            value = self._by_region(list(value.items()))
        elif callable(value):
            value = evaluate_function(self.domain, value)
        array, nodes = as_numbers(value), len(self.domain.points)
        if array.ndim == 0:
            return np.full(nodes, array)
        for old, ends in self.domain._refined_from:
            if array.size == old == max(array.shape):
                array = np.append(array, array.ravel()[ends].mean(axis=0))
        if array.shape not in ((nodes,), (nodes, 1), (1, nodes)):
            raise EpifemError(
                f"The array has shape {array.shape}, and the domain has {nodes:,} nodes. "
                "Give one value per row of domain.points."
            )
        return array.ravel()

    def _expression(self, expr: expressions.Expr) -> np.ndarray:
        known = {"t", *coordinate_names(self.domain), *self.domain.fields, *self.parameters}
        expressions.require_known(expr, known, f"the expression {str(expr)!r}")
        scope = self.scope or self._new_scope()
        return expressions.evaluate(expr, {name: scope(name) for name in expr.names})

    def _new_scope(self) -> Scope[np.ndarray | float]:
        def parameter(name: str) -> np.ndarray:
            return replace(self, missing=None, scope=scope).nodal(self.parameters[name])

        scope = Scope[np.ndarray | float](self.parameters, parameter, self._of_domain, self.domain.fields)
        return scope

    def _of_domain(self, name: str) -> np.ndarray | float:
        fields = self.domain.fields
        if name in fields:
            return fields[name]
        return self.t if name == "t" else coordinate(self.domain, name)

    def _by_region(self, items: list[tuple[Any, Any]]) -> np.ndarray:
        domain = self.domain
        rest = next((value for key, value in items if key == "*"), self.missing)
        items = [(key, value) for key, value in items if key != "*"]
        regions = find_regions(domain, [key for key, _ in items])
        result = np.zeros(len(domain.points))
        for region, (_, value) in zip(regions, items, strict=True):
            inside = domain.node_regions == region
            result[inside] = value if isinstance(value, float) else self.nodal(value)[inside]
        left = ~np.isin(domain.node_regions, regions)
        if left.any():
            if rest is None:
                names = [
                    repr(domain.regions[region]) if region >= 0 else "the nodes in no region"
                    for region in np.unique(domain.node_regions[left])
                ]
                raise EpifemError(
                    f"No value is given for {listing(names, 8, str)}. Add them, or give the rest "
                    'a value with the key "*".'
                )
            result[left] = self.nodal(rest)[left]
        return result


def _labelled_by_text(value: Any) -> bool:
    """A pandas Series indexed by names is a dict by region, whatever its length."""
    return (
        getattr(getattr(value, "index", None), "inferred_type", None) in ("string", "categorical")
        and value.ndim == 1
    )
