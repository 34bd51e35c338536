"""Travel and ageing of whole individuals, each on its own and exactly in law."""

import math
from typing import Any

import numpy as np

from epifem.engine.block import Block
from epifem.engine.compiler.jit import jit
from epifem.engine.counting.draws import binomial, following
from epifem.engine.counting.keys import Keys
from epifem.engine.noise.streams import child
from epifem.engine.stages import Stage, Step
from epifem.engine.structure.migration import MOST_TRIPS, Ageing, Travel, leaving_rates
from epifem.engine.structure.network import Routes
from epifem.engine.system import System
from epifem.engine.workspace import Workspace

_MOST_CHANCES = 128  # far beyond any Poisson number whose mean is MOST_TRIPS


def whole_migration_stages(system: System, half: str) -> list[Stage]:
    ageing: list[Stage] = [] if system.ageing is None else [WholeAgeing(system, 0.5, half)]
    return [*ageing, *(WholeTravel(system, name, 0.5, half) for name in system.travel)]


class WholeAgeing(Ageing):
    """Ageing in whole individuals. `label` keys the random numbers."""

    def __init__(self, system: System, share: float, label: str) -> None:
        super().__init__(system, share)
        self.label, self.names = label, system.compartments

    def start(self, space: Workspace) -> Step:
        keys = [Keys(space, f"{self.label} ageing of {name}") for name in self.names]
        positions = space.layout.positions.reshape(len(self.positions), -1)

        def step(block: Block, k: int) -> None:
            beyond = np.cumsum(self.chances(block, k)[:, ::-1], axis=1)[:, ::-1].copy()
            for row, own in zip(space.state, keys, strict=True):
                _age(row, space.weights, positions, beyond, own.now())

        return step


class WholeTravel(Travel):
    """One compartment's trips in whole individuals. `label` keys the random numbers."""

    def __init__(self, system: System, name: str, share: float, label: str) -> None:
        super().__init__(system, name, share)
        groups, self.label = self.network.groups, label
        self.members = np.lexsort((system.order, groups.of))
        self.bounds = np.searchsorted(groups.of[self.members], np.arange(groups.count + 1))
        self.below = np.append(0, np.cumsum((self.network.shape * self.network.weights)[self.members]))

    def start(self, space: Workspace) -> Step:
        row, keys = space.row(self.name), Keys(space, f"{self.label} travel of {self.name}")
        nodes = (self.members, self.bounds, self.below)

        def step(block: Block, k: int) -> None:
            _travel(
                row, space.weights, *nodes, self.network.routes, *self.scales(space, block, k), keys.now()
            )

        return step


@jit
def _age(
    row: np.ndarray, weights: np.ndarray, positions: np.ndarray, beyond: np.ndarray, keys: np.ndarray
) -> None:
    """Age the oldest first. beyond[a, b] is the chance of getting from a to b or further."""
    strata, places = positions.shape
    for place in range(places):
        weight = weights[positions[0, place]]
        for lane in range(len(keys)):
            key = child(keys[lane], place)
            for a in range(strata - 2, -1, -1):
                count = np.rint(row[positions[a, place], lane] * weight)
                for b in range(a + 1, strata):
                    key = following(key)
                    count = binomial(key, count, min(beyond[a, b] / beyond[a, b - 1], 1.0)) if count else 0.0
                    if count == 0:
                        break
                    for at, change in ((positions[b - 1, place], -count), (positions[b, place], count)):
                        row[at, lane] = (np.rint(row[at, lane] * weight) + change) / weight


@jit
def _deal(count: float, below: np.ndarray, low: int, high: int, key: Any, dealt: np.ndarray) -> None:
    """Add a multinomial draw to dealt[low:high], by halving. `below` sums up the chances."""
    waiting = [(count, low, high)]
    while waiting:
        count, low, high = waiting.pop()
        while high - low > 1:
            middle, key = (low + high) // 2, following(key)
            left = binomial(key, count, (below[middle] - below[low]) / (below[high] - below[low]))
            if 0 < left < count:
                waiting.append((count - left, middle, high))
            count, low, high = (left, low, middle) if left else (count, middle, high)
        dealt[low] += count


@jit
def _travel(
    row: np.ndarray,
    weights: np.ndarray,
    members: np.ndarray,
    bounds: np.ndarray,
    below: np.ndarray,
    routes: Routes,
    factor: np.ndarray,
    table: np.ndarray,
    time: float,
    keys: np.ndarray,
) -> None:
    """Everyone has a Poisson number of chances to leave, at the fastest region's rate, and takes some."""
    regions, entries = len(routes.starts) - 1, len(routes.destinations)
    rates, leaving, running = np.empty(entries), np.empty(regions), np.zeros(entries + 1)
    taken, counts = np.zeros(entries), np.empty(len(members))
    first_trips = np.zeros((_MOST_CHANCES, regions))  # by the chance at which they are made
    for lane in range(len(keys)):
        for k, at in enumerate(members):
            counts[k] = np.rint(row[at, lane] * weights[at])
        for first in range(0, len(bounds) - 1, regions):
            fastest = leaving_rates(
                routes, factor[first : first + regions, lane].copy(), table[lane], rates, leaving
            )
            running[1:] = np.cumsum(rates)
            pieces, key = math.ceil(fastest * time / MOST_TRIPS), child(keys[lane], first)
            for _ in range(pieces):
                onward, last = _onward(fastest * time / pieces), 0
                for a in range(regions):
                    for k in range(bounds[first + a], bounds[first + a + 1] if leaving[a] else 0):
                        waiting, chance = counts[k], 0
                        while waiting:
                            key = following(key)
                            waiting = binomial(child(key, 0), waiting, onward[chance])
                            going = binomial(child(key, 1), waiting, leaving[a] / fastest) if waiting else 0.0
                            first_trips[chance, a] += going
                            counts[k], waiting = counts[k] - going, waiting - going
                            last, chance = max(last, chance), chance + 1
                under_way, settled, chance = np.zeros(regions), np.zeros(regions), 0
                while chance <= last or under_way.any():
                    arriving = np.zeros(regions)
                    for a in range(regions):
                        key, going = following(key), first_trips[chance, a]
                        if under_way[a]:
                            restless = binomial(child(key, 0), under_way[a], onward[chance])
                            again = binomial(child(key, 1), restless, leaving[a] / fastest)
                            settled[a] += under_way[a] - restless
                            under_way[a], going = restless - again, going + again
                        if going:
                            _deal(
                                going, running, routes.starts[a], routes.starts[a + 1], child(key, 2), taken
                            )
                            for entry in range(routes.starts[a], routes.starts[a + 1]):
                                arriving[routes.destinations[entry]] += taken[entry]
                                taken[entry] = 0
                    first_trips[chance], under_way, chance = 0, under_way + arriving, chance + 1
                for b in range(regions):
                    if settled[b]:
                        key = following(key)
                        _deal(
                            settled[b], below, bounds[first + b], bounds[first + b + 1], child(key, 0), counts
                        )
        for k, at in enumerate(members):
            row[at, lane] = counts[k] / weights[at]


@jit
def _onward(mean: float) -> np.ndarray:
    """[k]: the chance that a Poisson number exceeds k, given that it is at least k."""
    onward = np.zeros(_MOST_CHANCES)
    ratio = 0.0  # of the chances of more than k and of exactly k
    for k in range(_MOST_CHANCES - 2, -1, -1):
        ratio = mean / (k + 1) * (1 + ratio)
        onward[k] = ratio / (1 + ratio)
    return onward
