"""Triggers: conditions on totals that start and end a change, or fire a pulse, on each path."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from epifem.engine.block import Block
from epifem.engine.noise.source import Draw, Source
from epifem.engine.structure.groups import Groups
from epifem.engine.workspace import Workspace
from epifem.errors import warn
from epifem.expressions import Expr

_CHATTER = 12  # switches in as many steps


@dataclass(eq=False)
class Trigger(Source):
    """A switch for each of `groups`, which turns on where `when` holds and off where `until` does.

    The equations read `symbol`: the share of the step for which it is on. With several groups that is a row,
    and `symbol.<group>` is the same for one group. A trigger that fires the pulse numbered `pulse` has no
    `until`: it is on for as long as `when` holds.
    """

    label: str
    symbol: str
    when: Expr
    until: Expr | None
    groups: Groups
    columns: Mapping[
        str, np.ndarray
    ]  # for the list of events: each group's region and stratum, if it has one
    acts: np.ndarray  # whether each group holds any node that the intervention applies to
    pulse: int | None = None
    ends: bool = False  # turning on ends a change, which began at a set time

    def renumbered(self, order: np.ndarray) -> "Trigger":
        return replace(self, groups=self.groups.renumbered(order))

    def start(self, space: Workspace) -> "Switches":
        return Switches(self, space)


class Switches(Draw):
    """A trigger's switches on one batch. `on` and `share` are (groups, lanes)."""

    def __init__(self, trigger: Trigger, space: Workspace) -> None:
        super().__init__(trigger, space)
        self.trigger, self.on = trigger, np.zeros((trigger.groups.count, space.lanes), bool)
        self.share = self.on.astype(float)
        self._streak, self._switched = np.zeros(self.on.shape, int), np.full(self.on.shape, -2)

    def memory(self) -> np.ndarray:
        return self.on.astype(float)

    def remember(self, memory: np.ndarray) -> None:
        self.on[:] = memory != 0
        self.set_share(self.on)

    def symbols(self) -> dict[str, np.ndarray]:
        """The values of the symbols that are the same at all nodes."""
        name = self.trigger.symbol
        return (
            {name: self.share[0]}
            if len(self.on) == 1
            else {f"{name}.{g}": row for g, row in enumerate(self.share)}
        )

    def block(self, block: Block) -> None:
        block.values |= {name: np.broadcast_to(row, block.shape) for name, row in self.symbols().items()}

    def set_share(self, share: np.ndarray) -> None:
        self.share = share.astype(float)
        if self.trigger.symbol in self.space:
            self.space.row(self.trigger.symbol)[:] = self.share[self.trigger.groups.of]

    def switch(self, which: np.ndarray, times: np.ndarray) -> None:
        """Turn over the switches marked in `which`, and list that as having happened at `times`."""
        trigger, step = self.trigger, self.space.step
        self.on ^= which
        self.set_share(self.on)
        group, lane = np.nonzero(which & (self.on | (trigger.pulse is None)))
        places = {name: values[group] for name, values in trigger.columns.items()}
        self.record(
            lane=lane, time=times[group, lane], mark=1.0 * (self.on[group, lane] != trigger.ends), **places
        )
        self._streak[which] = np.where(step - self._switched[which] <= 1, self._streak[which] + 1, 1)
        self._switched[which] = step
        if trigger.pulse is None and (self._streak[which] == _CHATTER).any():
            warn(
                f"The trigger of {self.label} chatters: it switches at every step, so the step decides its "
                "effect. Leave a wider gap between `when` and `until`, or lower dt."
            )
