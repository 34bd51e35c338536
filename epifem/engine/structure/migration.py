"""Travel between regions and ageing between strata, each solved exactly over its share of a step."""

import math

import numpy as np

from epifem.engine.block import Block
from epifem.engine.compiler.jit import jit
from epifem.engine.stages import Stage, Step
from epifem.engine.structure.groups import blend
from epifem.engine.structure.network import Network, Routes, scale_trips
from epifem.engine.structure.operators import mix_strata, stratum_positions
from epifem.engine.system import System
from epifem.engine.workspace import Workspace
from epifem.errors import EpifemError
from epifem.expressions import evaluate

MOST_TRIPS = 30.0  # expected of one person in one piece of a step
_MOST_PIECES = 1000


def migration_stages(system: System, half: str) -> list[Stage]:
    ageing: list[Stage] = [] if system.ageing is None else [Ageing(system, 0.5)]
    return [*ageing, *(Travel(system, name, 0.5) for name in system.travel)]


def ageing_chances(rates: np.ndarray, time: float) -> np.ndarray:
    """[a, b]: the chance that someone in stratum a is in b after `time`."""
    from scipy.linalg import expm

    chances = np.maximum(expm(time * (np.diag(rates, 1) - np.diag(np.append(rates, 0)))), 0)
    chances[chances < 1e-18] = 0
    return chances / chances.sum(axis=1, keepdims=True)


class Ageing(Stage):
    """Every compartment grows older for `share` of the step."""

    def __init__(self, system: System, share: float) -> None:
        assert system.ageing is not None
        self.rates, self.share = system.ageing, share
        self.positions = stratum_positions(system.order, system.strata)
        self._chances: dict[float, np.ndarray] = {}

    def chances(self, block: Block, k: int) -> np.ndarray:
        if (time := self.share * float(block.lengths[k])) not in self._chances:
            self._chances[time] = ageing_chances(self.rates, time)
        return self._chances[time]

    def start(self, space: Workspace) -> Step:
        def step(block: Block, k: int) -> None:
            matrix = np.ascontiguousarray(self.chances(block, k).T, space.work.dtype)
            for row in space.state:
                mix_strata(matrix, self.positions, row, row)

        return step


class Travel(Stage):
    """One compartment's trips for `share` of the step."""

    def __init__(self, system: System, name: str, share: float) -> None:
        self.name, self.share, self.inputs = name, share, system.inputs
        self.network: Network = system.travel[name]
        self.fastest = max(
            (
                np.add.reduceat(np.append(each, 0), self.network.routes.starts[:-1]).max()
                for each in self.network.routes.tables
            ),
        )

    def scales(self, space: Workspace, block: Block, k: int) -> tuple[np.ndarray, np.ndarray, float]:
        """The network's factor and table in the block's k-th step, and the time for which people travel."""
        groups, time = self.network.groups, self.share * float(block.lengths[k])
        values = {}
        for name in frozenset().union(*(each.names for each in self.network.coefficients)):
            if name in block.values:
                values[name] = np.broadcast_to(block.values[name], block.shape)[k]
            else:
                values[name] = (space.row(name) if name in space else self.inputs.nodal[name][:, None])[
                    groups.first
                ]
        factor, table = (evaluate(each, values) for each in (self.network.factor, self.network.table))
        factor = np.array(np.broadcast_to(factor, (groups.count, space.lanes)), order="C")
        if not (np.isfinite(factor) & (factor >= 0)).all():
            raise EpifemError(
                f"A Change scales the travel of {self.name!r} by {factor.min():g}. Make it zero or more."
            )
        if factor.max() * self.fastest * time > MOST_TRIPS * _MOST_PIECES:
            raise EpifemError(
                f"People of {self.name!r} would make over {MOST_TRIPS * _MOST_PIECES:,.0f} trips each in "
                f"one step. Trips are people per unit of time: check them against the initial population."
            )
        return factor, np.array(np.broadcast_to(table, space.lanes)), time

    def start(self, space: Workspace) -> Step:
        row, network = space.row(self.name), self.network

        def step(block: Block, k: int) -> None:
            sums = network.groups.sums(row, network.weights)
            stay, arrived = np.empty_like(sums), np.empty_like(sums)
            _travel(network.routes, *self.scales(space, block, k), sums, stay, arrived)
            blend(row, stay, network.shape, arrived, network.groups.of, row)

        return step


@jit
def leaving_rates(
    routes: Routes, factor: np.ndarray, table: float, rates: np.ndarray, leaving: np.ndarray
) -> float:
    """Fill in the rate of each route and of leaving each region, and return the greatest of the latter."""
    scale_trips(routes, factor, table, rates)
    for a in range(len(leaving)):
        leaving[a] = rates[routes.starts[a] : routes.starts[a + 1]].sum()
    return leaving.max()


@jit
def _travel(
    routes: Routes,
    factor: np.ndarray,
    table: np.ndarray,
    time: float,
    sums: np.ndarray,
    stay: np.ndarray,
    arrived: np.ndarray,
) -> None:
    """The share that never leaves each group, and the people who end a trip there, by uniformisation.

    Everyone has a Poisson number of chances to leave, at the fastest region's rate. No term is negative.
    """
    regions = len(routes.starts) - 1
    rates, leaving = np.empty(len(routes.destinations)), np.empty(regions)
    for lane in range(len(table)):
        for first in range(0, len(sums), regions):
            own = slice(first, first + regions)
            fastest = leaving_rates(routes, factor[own, lane].copy(), table[lane], rates, leaving)
            stay[own, lane], arrived[own, lane] = np.exp(-time * leaving), 0
            pieces = math.ceil(fastest * time / MOST_TRIPS)
            home, away = sums[own, lane].copy(), np.zeros(regions)
            for _ in range(pieces):
                mean = fastest * time / pieces
                weight, chances = math.exp(-mean), 0
                unmoved, moved = home.copy(), away.copy()
                away *= weight
                while chances < mean or weight > 1e-12 * mean:
                    going = (unmoved + moved) / fastest
                    unmoved *= 1 - leaving / fastest
                    moved *= 1 - leaving / fastest
                    for a in range(regions):
                        for entry in range(routes.starts[a], routes.starts[a + 1]):
                            moved[routes.destinations[entry]] += rates[entry] * going[a]
                    chances += 1
                    weight *= mean / chances
                    away += weight * moved
                home *= np.exp(-time / pieces * leaving)
            if away.sum() != 0:  # those who left, exactly
                arrived[own, lane] = away * (
                    -(sums[own, lane] * np.expm1(-time * leaving)).sum() / away.sum()
                )
