"""A model on a domain as the engine sees it: expressions and plain arrays, in the engine's node order."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from epifem.engine.coupling import Coupling
from epifem.engine.inputs import Inputs
from epifem.engine.noise.source import Source
from epifem.expressions import Expr
from epifem.expressions.flows import Flow

if TYPE_CHECKING:  # these bring SciPy, which a well-mixed run does without
    from scipy import sparse

    from epifem.engine.movement.plan import MovementPlan
    from epifem.engine.nonlocal_terms.aggregation import Aggregation


def amount_row(name: str) -> str:
    """The row in which a flow's or an intervention's amount adds up between saved times."""
    return f"amount.{name}"


@dataclass(frozen=True)
class Pulse:
    """A sudden move of the density `amount`. With a `count` it is first scaled down to that many people."""

    name: str
    time: float
    source: str | None
    target: str | None
    amount: Expr
    count: Expr | None = None


@dataclass(frozen=True)
class Diffusion:
    """The compartments that diffuse, and the means to build their operators."""

    diffusivities: dict[str, tuple[Expr, ...]]  # one expression, or a tensor's row by row
    plan: MovementPlan
    assemble: Callable[
        [np.ndarray], sparse.csr_matrix
    ]  # nodal diffusivity, in the domain's order -> stiffness
    residence: np.ndarray | None  # in the domain's order
    points: np.ndarray  # likewise


@dataclass(frozen=True)
class System:
    """The equations of a run."""

    compartments: tuple[str, ...]
    flows: tuple[Flow, ...]
    initial: tuple[Expr, ...]
    inputs: Inputs
    order: np.ndarray  # engine position -> the domain's node
    weights: np.ndarray
    regions: int
    node_regions: np.ndarray  # -1 for a node in none
    diffusion: Diffusion | None
    couplings: tuple[Coupling, ...]  # each after those that it uses
    aggregation: Aggregation | None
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
        return tuple(dict.fromkeys([flow.name for flow in self.flows] + [each.name for each in self.pulses]))

    def in_domain_order(self, values: np.ndarray) -> np.ndarray:
        """Reorder the last axis, which runs over the nodes."""
        out = np.empty_like(values)
        out[..., self.order] = values
        return out
