"""Watching a batch's triggers, and finding where in a step their conditions come to hold."""

import copy
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from epifem.engine.block import Block
from epifem.engine.catalogue import Scheme
from epifem.engine.compiler.simd import aligned_zeros
from epifem.engine.pulses import pulse_amount
from epifem.engine.stages import Step
from epifem.engine.structure.triggers import Switches
from epifem.engine.system import System
from epifem.engine.workspace import Workspace
from epifem.errors import warn
from epifem.expressions import Expr, evaluate, symbol

Reading = dict[str, np.ndarray]  # what a trigger's conditions are made of, as (groups, lanes)

_HALVINGS = 20


class TriggerWatch:
    """The triggers of one batch. `value` evaluates an expression of the present state and some more names.

    A step in which a condition comes to hold is taken again with the same random numbers. The moment is
    interpolated from the first try. A change then counts for its share of the step, and a pulse is split
    between the step's two ends, so that both are of second order. Whole individuals move at the end.
    """

    def __init__(
        self,
        system: System,
        scheme: Scheme,
        space: Workspace,
        value: Callable[[Expr, Mapping[str, np.ndarray]], np.ndarray],
    ) -> None:
        self.system, self.scheme, self.space, self.value = system, scheme, space, value
        self.switches = [trigger.start(space) for trigger in system.triggers]
        self.readings: list[Reading] | None = None  # of the present state, while it has not been changed
        self._saved = np.empty_like(space.reported)
        self._blocks: tuple[Block, Block] | None = None  # the batch's, and the same with the present shares
        self._overruled: set[str] = set()

    def symbols(self) -> dict[str, np.ndarray]:
        """Every trigger's symbol, shaped to broadcast to (nodes, lanes)."""
        return {
            each.trigger.symbol: each.share if len(each.on) == 1 else each.share[each.trigger.groups.of]
            for each in self.switches
        }

    def settle(self) -> list[Reading]:
        """Switch and fire whatever is due in the present state, which pulses may change in turn."""
        for turn in range(len(self.switches) + 1):
            self.readings = self.readings or self._read()
            due = [
                self._due(each, reading, self.space.time)
                for each, reading in zip(self.switches, self.readings, strict=True)
            ]
            if not any(which.any() for which in due):
                break
            for each, which in zip(self.switches, due, strict=True):
                each.switch(which, np.full(which.shape, self.space.time))
                self._fire(each, which & each.on, 0.0, turn)
            self.readings = self._blocks = None
        self.readings = self.readings or self._read()
        return self.readings

    def step(self, block: Block, k: int, stages: Sequence[Step], before_pulses: Callable[[], None]) -> None:
        """Take the block's k-th step."""
        space, before = self.space, self.readings or self.settle()
        start, length = space.time, float(block.lengths[k])
        np.copyto(self._saved, space.reported)
        self._run(block, k, stages)
        self.readings = after = self._read()
        due = [
            self._due(each, reading, space.time) for each, reading in zip(self.switches, after, strict=True)
        ]
        if not any(which.any() for which in due):
            return
        moments = [
            self._locate(*each, start, length) for each in zip(self.switches, due, before, after, strict=True)
        ]
        np.copyto(space.reported, self._saved)
        space.step -= 1
        early = []
        for each, which, moment in zip(self.switches, due, moments, strict=True):
            each.set_share(np.where(which, np.where(each.on, moment, 1 - moment), each.on))
            early.append(
                0.0 if self.system.demographic else self._fire(each, (which & ~each.on) * (1 - moment), 0.0)
            )
        self._blocks = None
        left = [self._scale(each) for each in self.switches]
        self._run(block, k, stages)
        before_pulses()
        for j, each in enumerate(self.switches):
            early[j] = early[j] * self._scale(each) / np.where(left[j] > 0, left[j], 1)
        for each, which, moment, moved in zip(self.switches, due, moments, early, strict=True):
            each.switch(which, start + moment * length)
            self._fire(each, which & each.on, moved)
        self.readings = self._blocks = None
        self.settle()

    def saved(self) -> dict[str, np.ndarray]:
        """The switches and their events so far, which unlike those of noise cannot be drawn again."""
        arrays = {}
        for k, each in enumerate(self.switches):
            arrays[f"trigger.{k}"] = each.on.T[: self.space.count]
            for name in each.events[0] if each.events else ():
                arrays[f"trigger.{k}.{name}"] = np.concatenate([chunk[name] for chunk in each.events])
        return arrays

    def restore(self, saved: Mapping[str, np.ndarray]) -> None:
        for k, each in enumerate(self.switches):
            each.remember(saved[f"trigger.{k}"][self.space.filled].T)
            columns = {name.split(".")[2]: saved[name] for name in saved if name.startswith(f"trigger.{k}.")}
            each.events = [columns] if columns else []

    def forget(self) -> None:
        """The state or the switches were changed from outside."""
        self.readings = self._blocks = None

    def _run(self, block: Block, k: int, stages: Sequence[Step]) -> None:
        if self._blocks is None or self._blocks[0] is not block:
            # Stages keep tables of a block's values, so new values need a new block.
            self._blocks = (block, copy.copy(block))
            self._blocks[1].values = dict(block.values)
            for each in self.switches:
                each.block(self._blocks[1])
        for stage in stages:
            stage(self._blocks[1], k)
        self.space.step += 1

    def _read(self) -> list[Reading]:
        space, inputs, known = self.space, self.system.inputs, dict[str, np.ndarray]()
        for coupling in self.system.watched:
            arguments = aligned_zeros((len(coupling.arguments), space.nodes, space.lanes), float)
            for row, expr in zip(arguments, coupling.arguments, strict=True):
                row[:] = self.value(expr, known)
            out = aligned_zeros((len(coupling.symbols), space.nodes, space.lanes), float)
            coupling.apply(arguments, out)
            known |= zip(coupling.symbols, out, strict=True)
        readings = []
        for trigger in self.system.triggers:
            names = trigger.when.names.union(trigger.until.names if trigger.until else ())
            names = names.difference(inputs.constants, inputs.time_functions, ["t"])
            readings.append({name: self.value(symbol(name), known)[trigger.groups.first] for name in names})
        return readings

    def _due(self, switches: Switches, reading: Reading, time: float | np.ndarray) -> np.ndarray:
        """Which switches would turn over. A change does not start while its `until` holds."""
        trigger, on, inputs = switches.trigger, switches.on, self.system.inputs
        values = {name: clock(np.asarray(time)) for name, clock in inputs.time_functions.items()}
        values |= {**inputs.constants, "t": time, **reading}  # type: ignore[dict-item]
        when = evaluate(trigger.when, values) != 0
        if trigger.until is None:
            return (when != on) & trigger.acts[:, None]
        until = evaluate(trigger.until, values) != 0
        if (
            "t" not in trigger.until.names
            and trigger.label not in self._overruled
            and (when & until & ~on & trigger.acts[:, None]).any()
        ):
            self._overruled.add(trigger.label)
            warn(
                f"For {trigger.label}, `when` and `until` hold at the same time, so the change does not "
                f"start yet. If it should, give an `until` that is false whenever `when` is true."
            )
        return np.where(on, until, when & ~until) & trigger.acts[:, None]

    def _locate(
        self,
        switches: Switches,
        which: np.ndarray,
        before: Reading,
        after: Reading,
        start: float,
        length: float,
    ) -> np.ndarray:
        """The share of the step after which each switch in `which` became due, by bisection."""
        low, high = np.zeros(which.shape), np.ones(which.shape)
        for _ in range(_HALVINGS if which.any() else 0):
            middle = (low + high) / 2
            reading = {name: values + middle * (after[name] - values) for name, values in before.items()}
            due = self._due(switches, reading, start + middle * length)
            low, high = np.where(due, low, middle), np.where(due, middle, high)
        return high

    def _scale(self, switches: Switches) -> np.ndarray:
        """What a pulse is a fraction of, or 1. A part that was moved early is reckoned to grow with it."""
        pulse = None if switches.trigger.pulse is None else self.system.pulses[switches.trigger.pulse]
        return (
            self.space.row(pulse.source).copy()
            if pulse and pulse.source and pulse.count is None
            else np.ones(())
        )

    def _fire(
        self, switches: Switches, share: np.ndarray, moved: np.ndarray | float, turn: int = -1
    ) -> np.ndarray | float:
        """Move each group's `share` of the trigger's pulse, less the density `moved` already."""
        if switches.trigger.pulse is None or not share.any():
            return 0.0
        space, pulse = self.space, self.system.pulses[switches.trigger.pulse]
        present = space.row(pulse.source).copy() if pulse.source else np.inf
        if pulse.source:
            space.row(pulse.source)[:] += moved
        whole = pulse_amount(space, pulse, lambda expr: self.value(expr, {}))
        if pulse.source:
            space.row(pulse.source)[:] = present
        amount = np.clip(whole * share[switches.trigger.groups.of] - moved, 0, np.maximum(present, 0))
        # Scheduled pulses number their turns from 0, and these must draw other random numbers.
        self.scheme.intervene(
            space, pulse, amount.astype(space.work.dtype), -2 - turn - 100 * switches.trigger.pulse
        )
        return amount
