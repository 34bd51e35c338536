"""What a random source gives the schemes (terms, in symbols) and a batch (those symbols' values)."""

from collections.abc import Mapping
from dataclasses import dataclass
from types import MappingProxyType

import numpy as np

from epifem.engine.block import Block
from epifem.engine.noise.streams import stream_keys
from epifem.engine.workspace import Workspace
from epifem.expressions import Expr


@dataclass(frozen=True)
class Gaussian:
    """A Wiener term: sigma dW on each target, where dW is `increment`, of `variance` per unit of time."""

    increment: Expr
    variance: Expr
    sigmas: dict[str, Expr]


@dataclass(frozen=True)
class Impulse:
    """A step's jumps on one target: the sums of size and of log(1 + size), and the expected sum of size.

    On a flow there are also the sum of the squared sizes, the sums of size and of its square over the first
    half of the step, and the `drag`: the compensator per unit of time, without any self-excitation.
    """

    target: str
    summed: Expr
    log_factor: Expr
    compensator: Expr
    squares: Expr
    early: tuple[Expr, Expr]
    drag: Expr


class Source:
    """A source of randomness, shared by all threads. `label` names it in results and keys its numbers.

    A symbol that is the same at all nodes is entered in `Inputs.random` and filled block by block.
    Any other becomes a row of the batch, filled step by step.
    """

    label: str
    terms: tuple[Gaussian | Impulse, ...] = ()
    factors: Mapping[str, Expr] = MappingProxyType({})  # of mean 1, on the rates of the flows so named
    events_per_time: float = 0.0  # expected, on one path
    bytes_per_lane: int = 0

    def start(self, space: Workspace) -> "Draw":
        raise NotImplementedError


class Draw:
    """A source's random numbers for one batch. Blocks arrive in order, from the first."""

    def __init__(self, source: Source, space: Workspace) -> None:
        self.label, self.space = source.label, space
        self.keys = stream_keys(space.layout.seed, source.label, space.streams)
        self.events: list[dict[str, np.ndarray]] = []  # columns, with at least "lane" and "time"
        self.recorded_lanes = space.count

    def block(self, block: Block) -> None:
        """Add this source's symbols to `block.values`."""

    def step(self, block: Block, k: int) -> None:
        """Fill this source's rows for the block's k-th step."""

    def memory(self) -> np.ndarray | None:
        """What the source remembers at the end of the last block, as (1 or nodes, lanes), if anything."""
        return None

    def remember(self, memory: np.ndarray) -> None:
        """Go on from `memory`. Lanes in which it is new draw their waiting times again."""

    def record(self, **columns: np.ndarray) -> None:
        wanted = columns["lane"] < self.recorded_lanes
        if wanted.any():
            self.events.append({name: values[wanted] for name, values in columns.items()})
