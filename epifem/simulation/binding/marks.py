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
        return np.minimum(inverse(probabilities), np.inf if self.cap is None else self.cap)

    def mean(self) -> float:
        if self.cap is None:
            return float(self.distribution.mean())
        values, weights = self.rule(_FINE)
        return float(values @ weights)

    def rule(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Quadrature: the atoms of a discrete law, or else the tanh-sinh rule over the quantiles."""
        low, high = self(np.array([1e-14, 1 - 1e-14]))
        atoms = getattr(
            self.distribution, "xk", getattr(getattr(self.distribution, "dist", None), "xk", None)
        )
        if atoms is not None or high - low <= _MOST_ATOMS:
            values = low + (np.arange(high - low + 1) if atoms is None else np.asarray(atoms) - atoms[0])
            weights = self.distribution.pmf(values) if hasattr(self.distribution, "pmf") else np.zeros(1)
            if weights.any():
                below = (weights > 0) & (values < high)
                return np.append(values[below], high), np.append(weights[below], 1 - weights[below].sum())
        mass = 1.0 if self.cap is None else float(self.distribution.cdf(self.cap))
        s = np.linspace(-3.1, 3.1, count)
        stretched = np.pi / 2 * np.sinh(s)
        weights = np.cosh(s) / np.cosh(stretched) ** 2
        values = self(np.maximum(mass, 1e-300) / (1 + np.exp(-2 * stretched)))
        return np.append(values, high), np.append(mass * weights / weights.sum(), 1 - mass)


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
            heavy = len(values) > _MOST_ATOMS and (np.abs(terms[-2]) > 1e-4 * np.abs(terms).sum(axis=0)).any()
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
