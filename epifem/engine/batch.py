"""A batch of paths, stepped together in the lanes of one array."""

import weakref
from collections.abc import Callable, Mapping, Sequence
from functools import partial

import numpy as np

from epifem.engine.block import Block
from epifem.engine.engine import Engine
from epifem.engine.pulses import pulse_amount
from epifem.engine.system import State
from epifem.engine.trigger_watch import TriggerWatch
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
        # The proxy keeps the batch's arrays from outliving it in a cycle of references.
        value = partial(Batch.evaluate, weakref.proxy(self))
        self.triggers = (
            TriggerWatch(self.system, engine.scheme, space, value) if self.system.triggers else None
        )
        switches = self.triggers.switches if self.triggers else []
        self.draws = [*switches, *(source.start(space) for source in self.system.noise)]
        self.stages = [stage.start(space) for stage in engine.stages]
        events = sum(source.events_per_time for source in self.system.noise) * self.grid.dt * space.lanes
        self.block_steps = int(np.clip(_BLOCK_EVENTS / max(events, 1), 1, _BLOCK_STEPS))
        if self.triggers:  # a switch renews the block's tables, and the size of a jump may depend on it
            self.block_steps = 1 if events else 16

    def begin(self) -> None:
        """Set the state at the first time."""
        if (earlier := self.system.earlier) is not None:
            self.set_state(earlier.take(self.space.streams.astype(int) % len(earlier.densities)))
        else:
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
            if self.triggers:
                self.triggers.step(block, k, self.stages, self._report)
            else:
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

    def set_state(self, state: State) -> None:
        """Go on from a state with a path for each lane, which keeps its own random numbers."""

        def laid(values: np.ndarray) -> np.ndarray:
            values = np.moveaxis(values, 0, -1)
            return (
                values.take(self.system.order, axis=-2) if values.shape[-2] == self.system.nodes else values
            )

        self.space.state[:] = laid(state.densities)
        self.engine.scheme.accept_state(self.space)
        for draw in self.draws:
            own = draw.memory()
            if (
                draw.label in state.memory
                and own is not None
                and own.shape == state.memory[draw.label].T.shape
            ):
                draw.remember(laid(state.memory[draw.label]))
        if self.triggers:
            self.triggers.forget()

    def evaluate(self, expr: Expr, known: Mapping[str, np.ndarray] | None = None) -> np.ndarray:
        """An expression of the present state and time, and of the symbols in `known`, as (nodes, lanes)."""
        space = self.space
        values = self.system.inputs.at(space.time, space.paths)
        values |= zip(self.system.compartments, space.state, strict=True)
        if self.block is not None and space.step > self.block.steps.start:
            for name in expr.names & self.system.inputs.random.keys():
                values[name] = self.block.values[name][space.step - 1 - self.block.steps.start]
        values |= {**(self.triggers.symbols() if self.triggers else {}), **(known or {})}
        return np.broadcast_to(evaluate(expr, values), space.state.shape[1:])

    def _arrive(self) -> None:
        """What happens at the start of a step, which is also the end of the last."""
        self._report()
        if self.space.step in self.engine.pulses:
            self._intervene()
            self._report()
            if self.triggers:
                self.triggers.forget()
        if self.triggers and not self.triggers.readings:
            self.triggers.settle()
            self._report()

    def _report(self) -> None:
        if self.watch is not None:
            self.watch(self.grid.edges.item(self.space.step))

    def _intervene(self) -> None:
        names: list[str] = []
        for pulse in self.engine.pulses[self.space.step]:
            amount = pulse_amount(self.space, pulse, self.evaluate)
            self.engine.scheme.intervene(self.space, pulse, amount, names.count(pulse.name))
            names.append(pulse.name)
