"""The start, interventions and aggregation, made to change whole individuals."""

import numpy as np

from epifem.engine.block import Block
from epifem.engine.counting.keys import Keys
from epifem.engine.counting.rounding import counts_of, whole
from epifem.engine.stages import Stage, Step
from epifem.engine.system import Pulse, System, amount_row
from epifem.engine.workspace import Workspace
from epifem.expressions.flows import Flow


def round_state(space: Workspace) -> None:
    """Make given densities whole individuals."""
    space.state[:] = whole(space, space.state, Keys(space, "start").now()) / space.weights[:, None]


def move_whole(space: Workspace, pulse: Pulse, amount: np.ndarray, turn: int) -> None:
    """Carry out an intervention that would move the density `amount`."""
    move(space, pulse, whole(space, amount[None], Keys(space, f"pulse {turn} of {pulse.name}").now())[0])


def move(space: Workspace, way: Pulse | Flow, counts: np.ndarray) -> None:
    """Move `counts` (nodes, lanes), or as many as there are. Negative ones go backwards."""
    if way.source is not None:
        counts = np.minimum(counts, counts_of(space, space.row(way.source)))
    if way.target is not None:
        counts = np.maximum(counts, -counts_of(space, space.row(way.target)))
    for name, sign in ((way.source, -1), (way.target, 1), (amount_row(way.name), 1)):
        if name is not None:
            add(space, name, sign * counts)


def add(space: Workspace, name: str, counts: np.ndarray) -> None:
    row = space.row(name)
    row[:] = (counts_of(space, row) + counts) / space.weights[:, None]


class Aggregate(Stage):
    """The stage that aggregates for `share` of the step, after which each fraction joins its neighbours'."""

    def __init__(self, system: System, share: float, label: str) -> None:
        assert system.aggregation is not None
        self.transport, self.names = system.aggregation, system.compartments
        self.share, self.label = share, label
        edges = system.aggregation.edges
        edges = edges[:, system.order[edges[0]] < system.order[edges[1]]]
        self.edges = np.ascontiguousarray(edges[:, np.lexsort(system.order[edges])])

    def start(self, space: Workspace) -> Step:
        keys = {c: Keys(space, f"{self.label} of {self.names[c]}") for c in self.transport.moving}

        def step(block: Block, k: int) -> None:
            self.transport(space.state, self.share * float(block.lengths[k]))
            for c, own in keys.items():
                counts = whole(space, np.maximum(space.state[c : c + 1], 0), own.now(), self.edges)
                space.state[c] = counts[0] / space.weights[:, None]

        return step
