"""Which nodes a jump hits: all of them, those in a ball, or one."""

import math
from itertools import chain

import numpy as np

from epifem.engine.noise.streams import uniforms

Columns = dict[str, np.ndarray]


class Everywhere:
    """The reach of jumps that hit the whole domain, by one clock.

    `events_per_hit` is how many events it takes to hit a given place.
    """

    events_per_hit = 1.0

    def __init__(self, nodes: int) -> None:
        self.nodes = nodes
        self.clock_names = np.zeros(1, np.int64)

    def place(self, events: Columns) -> Columns:
        """Add the columns that say where each event is, and whether it is "missed" from the list."""
        return events

    def hits(self, events: Columns) -> tuple[np.ndarray, np.ndarray]:
        """The event and the node of every hit."""
        return np.divmod(np.arange(len(events["lane"]) * self.nodes), self.nodes)


class EachNode(Everywhere):
    def __init__(self, order: np.ndarray, places: int) -> None:
        """The strata of one of the `places` have clocks of one name, and so jump together."""
        self.clock_names, self.repeated = (order % places).astype(np.int64), order >= places

    def place(self, events: Columns) -> Columns:
        return events | {"node": self.clock_names[events["clock"]], "missed": self.repeated[events["clock"]]}

    def hits(self, events: Columns) -> tuple[np.ndarray, np.ndarray]:
        return np.arange(len(events["lane"])), events["clock"]


class Balls(Everywhere):
    """The reach of jumps that hit a ball around a random centre.

    Centres fall in a box one radius wider than the domain, so the coast is hit as often as inland.
    """

    def __init__(self, points: np.ndarray, radius: float) -> None:
        from scipy.spatial import KDTree

        super().__init__(len(points))
        self.radius, self.tree = radius, KDTree(points)
        self.low, self.extent = points.min(axis=0) - radius, np.ptp(points, axis=0) + 2 * radius
        dim = points.shape[1]
        self.events_per_hit = (
            float(np.prod(self.extent / radius)) * math.gamma(dim / 2 + 1) / math.pi ** (dim / 2)
        )

    def place(self, events: Columns) -> Columns:
        unit = np.column_stack([uniforms(events["key"], 2 + axis) for axis in range(len(self.low))])
        centres = self.low + self.extent * unit
        near = self.tree.query(centres, distance_upper_bound=self.radius)[0] <= self.radius
        # A Hawkes clock is excited by the events that miss, too, so they stay until it has counted them.
        return events | {"centre": centres, "missed": ~near}

    def hits(self, events: Columns) -> tuple[np.ndarray, np.ndarray]:
        found = self.tree.query_ball_point(events["centre"], self.radius, return_sorted=False)
        counts = np.fromiter(map(len, found), np.int64, len(found))
        return np.repeat(np.arange(len(found)), counts), np.fromiter(chain.from_iterable(found), np.int64)
