"""The random marks of jumps: their quantiles, and means over them for the compensator."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from epifem.engine.inputs import Inputs
from epifem.errors import EpifemError
from epifem.expressions import Expr, call, derivative, evaluate, number, substitute, symbol, total
from epifem.expressions.tree import parts

_FINE, _COARSE = 8192, 48
_MOST_ATOMS = 4096


@dataclass(frozen=True)
class Mark:
    """The smaller of `cap` and a draw from a SciPy distribution."""

    distribution: Any
    cap: float | None

    def __call__(self, probabilities: np.ndarray) -> np.ndarray:
        if not len(probabilities):
            return probabilities
        inverse = getattr(self.distribution, "ppf", None) or self.distribution.icdf
        if self.cap is None:
            return np.asarray(inverse(probabilities), float)
        # SciPy searches for some quantiles, and far out in a heavy tail that takes all the memory.
        values, below = (
            np.full(len(probabilities), float(self.cap)),
            probabilities <= self.distribution.cdf(self.cap),
        )
        if below.any():
            values[below] = np.minimum(inverse(probabilities[below]), self.cap)
        return values

    def mean(self) -> float:
        if self.cap is None:
            return float(self.distribution.mean())
        values, weights = self.rule(_FINE)
        return float(values @ weights)

    def rule(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Quadrature: the atoms of a discrete law, or else the tanh-sinh rule over the quantiles."""
        if atoms := self._atoms(count):
            return atoms
        high = self(np.array([1 - 1e-14]))
        mass = 1.0 if self.cap is None else float(self.distribution.cdf(self.cap))
        s = np.linspace(-3.1, 3.1, count)
        stretched = np.pi / 2 * np.sinh(s)
        weights = np.cosh(s) / np.cosh(stretched) ** 2
        values = self(np.maximum(mass, 1e-300) / (1 + np.exp(-2 * stretched)))
        return np.append(values, high), np.append(mass * weights / weights.sum(), 1 - mass)

    def _atoms(self, count: int) -> tuple[np.ndarray, np.ndarray] | None:
        """A discrete law's values and their chances. None for any other law, or for a very wide one."""
        law, cap = self.distribution, np.inf if self.cap is None else self.cap
        if hasattr(family := getattr(law, "dist", law), "pk"):
            return self._drawn(np.asarray(family.pk, float))
        if not hasattr(law, "pmf"):
            return None
        values = self(np.array([1e-14])) + np.arange(_MOST_ATOMS + 1)
        values = values[: np.searchsorted(values, cap) + 1]
        # A classic law may be shifted, and its pmf is zero wherever the shift does not cancel to the bit.
        weights = np.diff(law.cdf(values + 0.5), prepend=0) if hasattr(law, "ppf") else law.pmf(values)
        below = np.cumsum(weights)
        if not below[-1]:
            return None
        if values[-1] >= cap or below[-1] > 1 - 1e-12:
            return self._drawn(weights[: np.searchsorted(below, 1 - 1e-14) + 1])
        head = count // 2
        if below[head - 1] < 0.99:
            return None
        # A long tail, in bins that widen.
        edges = np.unique(np.rint(np.geomspace(head, min(cap - values[0] + 1, 1e15), head)))
        tail = values[0] + np.floor(np.sqrt(edges[:-1] * edges[1:]))
        chances = law.pmf(tail) * np.diff(edges)
        rest = max(1 - below[head - 1], 0.0)
        if self.cap is not None:
            tail, chances = np.append(tail, cap), np.append(chances, max(rest - chances.sum(), 0.0))
        kept = chances > 0
        chances = chances[kept] * (rest / max(chances.sum(), 1e-300))
        return np.minimum(np.append(values[:head], tail[kept]), cap), np.append(weights[:head], chances)

    def _drawn(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Atoms from their chances, by the quantiles: the values are to the last bit those that are drawn."""
        weights = np.append(weights[:-1], 1 - weights[:-1].sum())
        weights = weights[weights > 0]
        return self(np.clip(np.cumsum(weights) - weights / 2, 1e-300, 1 - 1e-14)), weights


def mean_size(size: Expr, marks: dict[str, Mark], inputs: Inputs, label: str) -> Expr:
    """The mean of `size` over the one mark in it, as an expression in whatever else it depends on."""
    for name in size.names & marks.keys():
        mark = marks[name]
        if _is_affine(size, name):
            return substitute(size, {name: _stored(np.array(mark.mean()), inputs, label)})
        fixed = inputs.constants | inputs.nodal
        if size.names <= {name, *fixed}:
            values, weights = mark.rule(_FINE)
            chunks = range(0, len(values), 64)
            terms = np.array(
                [_weighted(size, fixed, name, values[k : k + 64], weights[k : k + 64]) for k in chunks]
            )
            # Where the far tail still counts, the mean is infinite or too large to be of use.
            last = _weighted(size, fixed, name, values[-1:], weights[-1:] * (weights[-1:] < 1e-12))
            far = terms[-2] if len(values) > _MOST_ATOMS and weights[-2] < 1e-12 else 0.01 * last
            usual = _weighted(call("abs", size), fixed, name, values[:64], weights[:64])
            heavy = (np.abs(far) > 1e-4 * np.maximum(np.abs(terms).sum(axis=0), usual)).any()
            return _stored(np.array(np.inf) if heavy else terms.sum(axis=0), inputs, label)
        values, weights = mark.rule(_COARSE)
        return total(
            call("*", weight, substitute(size, {name: number(value)}))
            for value, weight in zip(values, weights, strict=True)
        )
    return size


def _weighted(
    size: Expr, fixed: dict[str, Any], name: str, values: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    return weights @ evaluate(size, fixed | {name: values[:, None]})


def _is_affine(size: Expr, name: str) -> bool:
    smooth = all(
        part.op in ("symbol", "+", "-", "*", "/", "neg") for part in parts(size) if name in part.names
    )
    return smooth and name not in derivative(size, name).names


def _stored(mean: np.ndarray, inputs: Inputs, label: str) -> Expr:
    if not np.isfinite(mean).all():
        raise EpifemError(
            f"The size of the {label} has no finite mean, so they cannot be compensated. "
            "Give a cap, or set compensated=False."
        )
    name = f"mean.{len(inputs.constants) + len(inputs.nodal)}"
    if mean.size == 1:
        inputs.constants[name] = mean.item()
    else:
        inputs.nodal[name] = mean
    return symbol(name)
