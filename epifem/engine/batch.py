"""A batch of paths, stepped together in the lanes of one array."""

from collections.abc import Sequence

import numpy as np

from epifem.engine.block import Block
from epifem.engine.compiler.simd import aligned_zeros, width
from epifem.engine.engine import Engine
from epifem.engine.pulses import apply_pulse
from epifem.expressions import Expr, evaluate

_BLOCK_STEPS = 256
_BLOCK_EVENTS = 500_000


class Batch:
    """`work` is (rows, nodes, lanes): the compartments, then the amounts, then what stages pass on.

    `paths` index the varied inputs, and `streams` choose the random numbers. Random numbers depend on
    nothing else, so the compartments, the amounts and `edge` are all there is to a batch's state.
    """

    def __init__(self, engine: Engine, paths: Sequence[int], streams: Sequence[int] | None = None) -> None:
        self.engine, self.system = engine, engine.system
        self.count = len(paths)
        vector = width(engine.dtype)
        self.lanes = 1 if engine.across_nodes else -(-self.count // vector) * vector
        # Spare lanes repeat the last path, so that they can fail no check that it passes.
        filled = np.minimum(np.arange(self.lanes), self.count - 1)
        self.paths = np.asarray(paths)[filled]
        self.streams = np.asarray(paths if streams is None else streams, np.uint64)[filled]

        nodes = -(-self.system.nodes // vector) * vector if engine.across_nodes else self.system.nodes
        if nodes > 64 and nodes * self.lanes * engine.dtype.itemsize % 4096 == 0:
            nodes += vector if engine.across_nodes else 1  # or all the rows would share their cache sets
        self.work = aligned_zeros((len(engine.rows), nodes, self.lanes), engine.dtype)
        compartments = len(self.system.compartments)
        self.reported = self.work[: compartments + len(self.system.amounts), : self.system.nodes]
        self.state, self.amounts = self.reported[:compartments], self.reported[compartments:]

        self.step = 0
        self.block: Block | None = None
        self.draws = [source.start(self) for source in self.system.noise]
        self.stages = [stage.start(self) for stage in engine.stages]
        events = sum(source.events_per_time for source in self.system.noise) * engine.grid.dt * self.lanes
        self.block_steps = int(np.clip(_BLOCK_EVENTS / max(events, 1), 1, _BLOCK_STEPS))

    def row(self, name: str) -> np.ndarray:
        return self.work[self.engine.rows[name], : self.system.nodes]

    def span(self, names: Sequence[str]) -> np.ndarray:
        first = self.engine.rows[names[0]]
        return self.work[first : first + len(names), : self.system.nodes]

    def begin(self) -> None:
        """Set the state at time 0."""
        for row, expr in zip(self.state, self.system.initial, strict=True):
            row[:] = self.evaluate(expr)
        if self.system.demographic:
            from epifem.engine.counting.changes import round_start

            round_start(self)
        self._intervene()

    def advance(self, edge: int) -> None:
        """Step until `edge` of the grid."""
        while self.step < edge:
            block = self.current_block()
            k = self.step - block.steps.start
            for draw in self.draws:
                draw.step(block, k)
            for stage in self.stages:
                stage(block, k)
            self.step += 1
            self._intervene()

    def current_block(self) -> Block:
        """The block of the next step. After a restored `edge`, earlier blocks are drawn again on the way."""
        grid = self.engine.grid
        while self.block is None or self.block.steps.stop <= min(self.step, grid.steps - 1):
            start = 0 if self.block is None else self.block.steps.stop
            steps = range(start, min(start + self.block_steps, grid.steps))
            self.block = Block(grid, steps, self.engine.scheme.phase, self.system.inputs, self.paths)
            for draw in self.draws:
                draw.block(self.block)
        return self.block

    def evaluate(self, expr: Expr) -> np.ndarray:
        """An expression of the present state and time, as (nodes, lanes)."""
        values = self.system.inputs.at(self.engine.grid.edges[self.step], self.paths)
        values |= zip(self.system.compartments, self.state, strict=True)
        for name in expr.names & self.system.inputs.random.keys() if self.block else ():
            values[name] = self.block.values[name][self.step - 1 - self.block.steps.start]  # type: ignore[union-attr]
        return np.broadcast_to(evaluate(expr, values), self.state.shape[1:])

    def locate(self, time: float, node: int, lane: int) -> str:
        return f"at t = {time:g}, {self.system.place(node)}, on path {self.paths[lane]}"

    def _intervene(self) -> None:
        for pulse in self.engine.pulses.get(self.step, ()):
            apply_pulse(self, pulse)
