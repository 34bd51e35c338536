"""Couplings: the terms through which a rate at one node depends on the state at others."""

from collections.abc import Callable, Iterable, Mapping
from typing import Protocol

import numpy as np

from epifem.engine.compiler.simd import aligned_zeros
from epifem.expressions import Expr


class Coupling(Protocol):
    """Linear operators over the nodes: `symbols[j]` is one of them applied to `arguments[argument_of[j]]`.

    An argument that `argument_of` does not name is a coefficient of the operators. Any may use the symbols of
    the system's earlier couplings. Threads share a coupling.
    """

    @property
    def symbols(self) -> tuple[str, ...]: ...
    @property
    def arguments(self) -> tuple[Expr, ...]: ...
    @property
    def argument_of(self) -> tuple[int, ...]: ...
    @property
    def bytes(self) -> int: ...

    def apply(self, arguments: np.ndarray, out: np.ndarray) -> None:
        """Apply the operators to (arguments, nodes, lanes), filling (symbols, nodes, lanes)."""


def argument_rows(coupling: Coupling) -> list[str]:
    """The rows of a batch that hold the coupling's arguments."""
    return [f"argument.{coupling.symbols[0]}.{k}" for k in range(len(coupling.arguments))]


def coupled_values(
    couplings: Iterable[Coupling],
    nodes: int,
    argument: Callable[[Expr, Mapping[str, np.ndarray]], np.ndarray | float],
) -> dict[str, np.ndarray]:
    """Every symbol's nodal values for one state. `argument` evaluates one, given the symbols so far."""
    found: dict[str, np.ndarray] = {}
    for coupling in couplings:
        given = aligned_zeros((len(coupling.arguments), nodes, 1), float)
        for row, expr in zip(given, coupling.arguments, strict=True):
            row[:, 0] = argument(expr, found)
        out = aligned_zeros((len(coupling.symbols), nodes, 1), float)
        coupling.apply(given, out)
        found |= zip(coupling.symbols, out[..., 0], strict=True)
    return found
