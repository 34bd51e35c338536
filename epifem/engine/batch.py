"""A batch of paths, stepped together in the lanes of one array."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from epifem.engine.block import Block
from epifem.engine.engine import Engine
from epifem.engine.pulses import pulse_amount
from epifem.engine.workspace import Workspace
from epifem.expressions import Expr, evaluate

_BLOCK_STEPS = 256
_BLOCK_EVENTS = 500_000


class Batch:
    """Paths that are stepped together, one in each lane.

    The time loop over one `Workspace`.

    Random numbers are drawn a block of steps ahead, but never beyond the step `horizon`. There, the
    compartments and `memory` are all that the paths carry into the future.
    `watch` is called with the time after each step, and again after any interventions at that time.
    """

    def __init__(self, engine: Engine, paths: Sequence[int], streams: Sequence[int] | None = None) -> None:
        self.engine, self.system, self.grid = engine, engine.system, engine.layout.grid
        self.space = space = Workspace(engine.layout, paths, streams)
        self.horizon = self.grid.steps
        self.block: Block | None = None
        self.watch: Callable[[float], None] | None = None
        self.draws = [source.start(space) for source in self.system.noise]
        self.stages = [stage.start(space) for stage in engine.stages]
        events = sum(source.events_per_time for source in self.system.noise) * self.grid.dt * space.lanes
        self.block_steps = int(np.clip(_BLOCK_EVENTS / max(events, 1), 1, _BLOCK_STEPS))

    def begin(self) -> None:
        """Set the state at the first time."""
        for row, expr in zip(self.space.state, self.system.initial, strict=True):
            row[:] = self.evaluate(expr)
        self.engine.scheme.accept_state(self.space)
        self._arrive()

    def advance(self, step: int) -> None:
        """Go on until the start of the time grid's `step`."""
        space = self.space
        while space.step < step:
            block = self.current_block()
            k = space.step - block.steps.start
            for draw in self.draws:
                draw.step(block, k)
            for stage in self.stages:
                stage(block, k)
            space.step += 1
            self._arrive()

    def rewind(self) -> None:
        """Go back to the first time with the present state. For a system without noise."""
        self.space.step, self.block = 0, None

    def current_block(self) -> Block:
        """The block of the next step. After a restored `step`, earlier blocks are drawn again on the way."""
        while self.block is None or self.block.steps.stop <= min(self.space.step, self.horizon - 1):
            start = 0 if self.block is None else self.block.steps.stop
            steps = range(start, min(start + self.block_steps, self.horizon))
            self.block = Block(
                self.grid, steps, self.engine.scheme.phase, self.system.inputs, self.space.paths
            )
            for draw in self.draws:
                draw.block(self.block)
        return self.block

    def memory(self) -> dict[str, np.ndarray]:
        """What the random sources remember at the horizon, by their labels, with the lanes last."""
        assert self.block is None or self.block.steps.stop == self.space.step, "the draws are ahead"
        return {draw.label: memory for draw in self.draws if (memory := draw.memory()) is not None}

    def remember(self, memory: Mapping[str, np.ndarray]) -> None:
        """Go on from another `memory`. Each lane keeps its own random numbers."""
        for draw in self.draws:
            if draw.label in memory:
                draw.remember(memory[draw.label])

    def evaluate(self, expr: Expr) -> np.ndarray:
        """An expression of the present state and time, as (nodes, lanes)."""
        space = self.space
        values = self.system.inputs.at(space.time, space.paths)
        values |= zip(self.system.compartments, space.state, strict=True)
        if self.block is not None:
            for name in expr.names & self.system.inputs.random.keys():
                values[name] = self.block.values[name][space.step - 1 - self.block.steps.start]
        return np.broadcast_to(evaluate(expr, values), space.state.shape[1:])

    def _arrive(self) -> None:
        """What happens at the start of a step, which is also the end of the last."""
        step, watch = self.space.step, self.watch
        if watch is not None:
            watch(self.grid.edges.item(step))
        if step in self.engine.pulses:
            self._intervene()
            if watch is not None:
                watch(self.space.time)

    def _intervene(self) -> None:
        names: list[str] = []
        for pulse in self.engine.pulses[self.space.step]:
            amount = pulse_amount(self.space, pulse, self.evaluate)
            self.engine.scheme.intervene(self.space, pulse, amount, names.count(pulse.name))
            names.append(pulse.name)
