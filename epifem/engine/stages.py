"""The stages that a scheme strings together into a step."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from epifem.engine.compiler.codegen import generate, rows_used
from epifem.engine.compiler.jit import load_source
from epifem.engine.compiler.loops import TILE
from epifem.engine.compiler.program import Program
from epifem.engine.compiler.simd import aligned_zeros, width
from epifem.engine.inputs import Coefficient
from epifem.errors import EpifemError

if TYPE_CHECKING:
    from collections.abc import Callable

    from epifem.engine.batch import Batch
    from epifem.engine.block import Block
    from epifem.engine.engine import Engine

    Step = Callable[[Block, int], None]


class Stage:
    """Shared by all threads. What belongs to one batch lives in the function that `start` returns."""

    def rows(self) -> list[str]:
        """The rows of a batch that the stage needs. New ones are laid side by side, in this order."""
        return []

    def prepare(self, engine: Engine) -> None:
        """Called once, when the rows have their places."""

    def start(self, batch: Batch) -> Step:
        """The function that does this stage of a block's k-th step on `batch`."""
        raise NotImplementedError


class Local(Stage):
    """A program, run at every node by its generated kernel."""

    def __init__(self, program: Program) -> None:
        self.program = program

    def rows(self) -> list[str]:
        return rows_used(self.program)

    def prepare(self, engine: Engine) -> None:
        self.generated = generate(self.program, engine.rows, engine.across_nodes)
        self.kernel = load_source(self.generated.source).kernel
        self.per_node = [Coefficient(expr, self.program.inputs) for expr in self.generated.per_node]

    def start(self, batch: Batch) -> Step:
        return _Running(self, batch).step


class _Running:
    def __init__(self, stage: Local, batch: Batch) -> None:
        self.stage, self.batch = stage, batch
        self.block: Block | None = None
        self.nodes = batch.system.nodes
        self.fault = aligned_zeros((width(batch.work.dtype),), batch.work.dtype)
        self.held = aligned_zeros((stage.generated.held, TILE, len(self.fault)), batch.work.dtype)
        self.per_node = aligned_zeros((len(stage.per_node), batch.work.shape[1]), batch.work.dtype)
        self.numbers: list[np.ndarray] = []
        self.filled_for: list[bytes | None] = [None] * len(stage.per_node)

    def step(self, block: Block, k: int) -> None:
        work, nodes = self.batch.work, self.nodes
        if block is not self.block:
            self.block = block
            self.per_path = block.table(self.stage.generated.per_path, work.dtype)
            self.numbers = [block.table(each.numbers)[:, :, 0] for each in self.stage.per_node]
        for row, numbers in enumerate(self.numbers):
            if self.filled_for[row] != (key := numbers[k].tobytes()):
                self.filled_for[row] = key
                self.per_node[row, :nodes] = self.stage.per_node[row](numbers[k])
                self.per_node[row, nodes:] = self.per_node[row, nodes - 1]
        if work.shape[2] == 1:
            work[:, nodes:] = work[:, nodes - 1 : nodes]  # the last vector runs past the last node
        failed, offset = self.stage.kernel(
            work, self.per_path, self.per_node, k, nodes, self.fault, self.held
        )
        if failed >= 0:
            raise self.refusal(failed, offset, block.edges[k])

    def refusal(self, failed: int, offset: int, time: float) -> EpifemError:
        check = self.stage.program.checks[failed]
        worst = int(np.argmin(np.where(np.isfinite(self.fault), self.fault, -np.inf)))
        node, lane = divmod(offset + worst, self.batch.work.shape[2])
        where = self.batch.locate(time, min(node, self.nodes - 1), lane)
        return EpifemError(f"{check.subject} is {describe_fault(self.fault[worst])} {where}. {check.remedy}")


def describe_fault(value: float) -> str:
    """What is wrong with a value that should be finite, and zero or more."""
    return "not a number" if np.isnan(value) else "infinite" if np.isinf(value) else f"negative ({value:.3g})"


class Convolve(Stage):
    """Turns the rows that hold the arguments of conv() into the rows that the rates read."""

    def __init__(self, arguments: list[str], results: list[str]) -> None:
        self.arguments, self.results = arguments, results

    def start(self, batch: Batch) -> Step:
        assert batch.system.contact is not None
        operator = batch.system.contact.operator
        arguments, results = batch.span(self.arguments), batch.span(self.results)
        return lambda block, k: operator(arguments, results)


class Aggregate(Stage):
    """Transport down the aggregation potentials, for `share` of the step."""

    def __init__(self, share: float = 1.0) -> None:
        self.share = share

    def start(self, batch: Batch) -> Step:
        return lambda block, k: batch.system.aggregation(batch.state, self.share * float(block.lengths[k]))
