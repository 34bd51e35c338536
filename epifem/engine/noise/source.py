"""What a random source gives the schemes (terms, in symbols) and a batch (those symbols' values)."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from epifem.engine.noise.streams import stream_keys
from epifem.expressions import Expr

if TYPE_CHECKING:
    from epifem.engine.batch import Batch
    from epifem.engine.block import Block


@dataclass(frozen=True)
class Gaussian:
    """sigma dW on each target, where dW is `increment`, of `variance` per unit of time."""

    increment: Expr
    variance: Expr
    sigmas: dict[str, Expr]


@dataclass(frozen=True)
class Impulse:
    """A step's jumps on one target: the sums of size and of log(1 + size), and the expected sum of size."""

    target: str
    summed: Expr
    log_factor: Expr
    compensator: Expr


class Source:
    """Shared by all threads. `label` names the source in results and keys its random numbers.

    A symbol that is the same at all nodes is entered in `Inputs.random` and filled block by block.
    Any other becomes a row of the batch, filled step by step.
    """

    label: str
    terms: tuple[Gaussian | Impulse, ...] = ()
    events_per_time: float = 0.0  # expected, on one path
    bytes_per_lane: int = 0

    def start(self, batch: Batch) -> Draw:
        raise NotImplementedError


class Draw:
    """A source's random numbers for one batch. Blocks arrive in order, from the first."""

    def __init__(self, source: Source, batch: Batch) -> None:
        self.label, self.batch = source.label, batch
        self.keys = stream_keys(batch.engine.seed, source.label, batch.streams)
        self.events: list[dict[str, np.ndarray]] = []  # columns, with at least "lane" and "time"
        self.recorded_lanes = batch.count

    def block(self, block: Block) -> None:
        """Add this source's symbols to `block.values`."""

    def step(self, block: Block, k: int) -> None:
        """Fill this source's rows for the block's k-th step."""

    def record(self, **columns: np.ndarray) -> None:
        wanted = columns["lane"] < self.recorded_lanes
        if wanted.any():
            self.events.append({name: values[wanted] for name, values in columns.items()})
