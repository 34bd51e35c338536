"""A model on a domain as the engine sees it: expressions and plain arrays, in the engine's node order."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from epifem.engine.inputs import Inputs
from epifem.expressions import Expr

if TYPE_CHECKING:
    from epifem.engine.noise.source import Source


@dataclass(frozen=True)
class Transition:
    name: str
    source: str | None
    target: str | None
    rate: Expr


def amount_row(name: str) -> str:
    """The row in which a flow's or an intervention's amount adds up between saved times."""
    return f"amount.{name}"


@dataclass(frozen=True)
class Pulse:
    """At `time`, the density `amount` moves. With a `count` it is first scaled down to that many people."""

    name: str
    time: float
    source: str | None
    target: str | None
    amount: Expr
    count: Expr | None = None


@dataclass(frozen=True)
class Diffusion:
    diffusivities: dict[str, tuple[Expr, ...]]  # one expression, or a tensor's row by row
    plan: Any  # engine.movement's ordering and analysis
    assemble: Callable[[np.ndarray], Any]  # nodal diffusivity, in the domain's order -> stiffness
    residence: np.ndarray | None  # in the domain's order
    points: np.ndarray  # likewise


@dataclass(frozen=True)
class Contact:
    """The convolutions in the rates: `operator(arguments, out)` gives the values of `symbols`."""

    symbols: tuple[str, ...]
    arguments: tuple[Expr, ...]
    argument_of: tuple[int, ...]  # for each symbol
    operator: Any


@dataclass(frozen=True)
class System:
    compartments: tuple[str, ...]
    transitions: tuple[Transition, ...]
    initial: tuple[Expr, ...]
    inputs: Inputs
    order: np.ndarray  # engine position -> the domain's node
    weights: np.ndarray
    diffusion: Diffusion | None
    contact: Contact | None
    aggregation: Any  # operator(state, dt), or None
    noise: tuple[Source, ...]
    demographic: bool
    pulses: tuple[Pulse, ...]
    breaks: tuple[float, ...]  # times on which steps must land
    place: Callable[[int], str]  # words for an engine position, for messages

    @property
    def nodes(self) -> int:
        return len(self.weights)

    @property
    def amounts(self) -> tuple[str, ...]:
        """The flows and interventions whose amounts are reported."""
        return tuple(
            dict.fromkeys([flow.name for flow in self.transitions] + [each.name for each in self.pulses])
        )

    def in_domain_order(self, values: np.ndarray) -> np.ndarray:
        """Reorder the last axis, which runs over the nodes."""
        out = np.empty_like(values)
        out[..., self.order] = values
        return out
