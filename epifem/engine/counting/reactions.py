"""The stage in which the flows fire, at every node of every path."""

from typing import Any

import numpy as np

from epifem.engine.block import Block
from epifem.engine.compiler.jit import jit
from epifem.engine.compiler.lanes import item, put
from epifem.engine.compiler.simd import any_lane
from epifem.engine.compiler.simd_math import maximum, minimum
from epifem.engine.compiler.simd_random import child_lanes, inlined, nearest
from epifem.engine.counting.events import (
    FINE,
    MOST_INDIVIDUALS,
    MOST_LEAPS,
    TOO_FAST,
    TOO_MANY,
    Nodes,
    advance,
)
from epifem.engine.counting.keys import Keys
from epifem.engine.counting.rates import FIRED, RATE, Rates
from epifem.engine.counting.slices import Slicer
from epifem.engine.counting.tape import LANES, row
from epifem.engine.noise.streams import uniforms
from epifem.engine.stages import Stage, Step, describe_fault
from epifem.engine.system import System, amount_row
from epifem.engine.workspace import Layout, Workspace
from epifem.errors import EpifemError
from epifem.expressions import evaluate

MOMENT = None  # in place of a share of the step: the random moment at which a path's jumps land
_SMALL = 2000.0  # a well-mixed population up to this size never leaps


class Reactions(Stage):
    """The stage that counts the flows' events, from the share `begin` of each step to the share `end`."""

    def __init__(self, system: System, begin: float | None, end: float | None) -> None:
        self.system, self.begin, self.end = system, begin, end

    def prepare(self, layout: Layout) -> None:
        system = self.system
        self.rates = rates = Rates(system)
        self.widest = (self.begin or 0.0, self.end or 1.0)
        self.slicer = Slicer(rates.timed, system.inputs, layout, *self.widest)
        at_start = (system.inputs.at_start(expr, system.nodes) for expr in rates.nodal)
        self.nodal = np.stack([system.order, system.weights, *at_start])
        self.layers = {k: expr for k, expr in enumerate(rates.nodal, 2) if expr.op == "layer"}
        self.read = np.array([layout.rows[each.value] for each in rates.rows], np.int64)
        self.amounts = np.array([layout.rows[amount_row(flow.name)] for flow in system.flows])
        self.small = _SMALL if system.nodes == 1 else -1.0

    def start(self, space: Workspace) -> Step:
        return _Reacting(self, space).step


class _Reacting:
    """The reactions of one batch, with their working memory."""

    def __init__(self, stage: Reactions, space: Workspace) -> None:
        self.stage, self.space = stage, space
        self.nodal = stage.nodal.copy() if stage.layers else stage.nodal
        self.block: Block | None = None
        self.keys = Keys(space, f"flows from {stage.begin}")
        self.moments = Keys(space, "moment of the jumps") if MOMENT in (stage.begin, stage.end) else None
        self.spans = np.repeat([[0.0], [1.0]], space.count, axis=1)  # each path's part of the widest span
        rates = stage.rates
        self.nodes = Nodes(
            rates.memory(), rates.flows, *rates.tapes, rates.outside, rates.pace, rates.spare, rates.fault
        )
        self.fields = tuple(self.nodes)  # numba is slow to recognise a named tuple
        self.bits, self.where = self.nodes.memory.view(np.uint64), np.zeros(3 * LANES, np.int64)

    def step(self, block: Block, k: int) -> None:
        stage = self.stage
        if block is not self.block:
            self.block, self.per_path = block, block.table(stage.rates.per_path)
            self.bounds, self.timed = stage.slicer.table(block)
        for column, expr in stage.layers.items():
            middle = block.edges[k] + block.lengths[k] / 2
            self.nodal[column] = evaluate(expr, stage.system.inputs.at(middle))[:, 0]
        if self.moments:
            self.spans[int(stage.end is MOMENT)] = uniforms(self.moments.now(), 0)
        outcome, first = _fire_everywhere(
            self.fields,
            self.bits,
            stage.rates.values,
            self.where,
            self.space.work,
            self.keys.now().view(np.float64),
            self.nodal,
            self.per_path[k],
            stage.read,
            self.timed[self.bounds[k] : self.bounds[k + 1]],
            stage.amounts,
            block.lengths[k] * (stage.widest[1] - stage.widest[0]),
            self.spans,
            stage.small,
        )
        if outcome != FINE:
            at = int(self.nodes.memory[self.nodes.fault :][:LANES].argmax())
            node, lane = divmod(first + at, self.space.count)
            where = self.space.locate(block.edges[k], min(node, self.space.nodes - 1), lane)
            raise self.refusal(outcome, self.nodes.memory[at:], where)

    def refusal(self, outcome: int, memory: np.ndarray, where: str) -> EpifemError:
        if outcome == TOO_MANY:
            return EpifemError(
                f"There are over {MOST_INDIVIDUALS:.0e} individuals {where}, more than Demographic noise can "
                "count. Check whether the model grows without bound, or leave that noise out."
            )
        if outcome == TOO_FAST:
            return EpifemError(
                f"The flows are so fast {where} that Demographic noise needs over {MOST_LEAPS:,} leaps for "
                "one step. Check the rates and their unit of time, or lower dt."
            )
        problem = describe_fault(
            memory[self.nodes.flows[outcome, 2] + RATE] / memory[self.stage.rates.values]
        )
        return EpifemError(
            f"The rate of the flow {self.stage.system.flows[outcome].name!r} is {problem} {where}. "
            "A rate must be finite, and zero or more, for any whole number of individuals: check its formula "
            "and parameters, and write a flow that can reverse as two flows."
        )


_NODE, _PATH, _ELEMENT = range(0, 3 * LANES, LANES)  # the parts of `where`: what each lane stands for


@inlined
def _gathered(
    memory: np.ndarray, to: int, source: np.ndarray, first: int, where: np.ndarray, part: int
) -> Any:
    """Fill a row of the memory from a row of `source`, and return it."""
    for lane in range(LANES):
        memory[np.uint64(to + lane)] = item(source, first + item(where, part + lane))
    return row(memory, to)


@inlined
def _spread(
    nodes: Nodes, densities: Any, work: np.ndarray, target: int, where: np.ndarray, size: int
) -> None:
    put(nodes.memory, nodes.spare, densities)
    for lane in range(size):
        work[
            np.uint64(target), np.uint64(item(where, _NODE + lane)), np.uint64(item(where, _PATH + lane))
        ] = item(nodes.memory, nodes.spare + lane)


@jit(_nrt=False)
def _fire_everywhere(
    fields: tuple,
    bits: np.ndarray,
    values: int,
    where: np.ndarray,
    work: np.ndarray,
    keys: np.ndarray,
    nodal: np.ndarray,
    per_path: np.ndarray,
    read: np.ndarray,
    timed: np.ndarray,
    amounts: np.ndarray,
    length: float,
    spans: np.ndarray,
    small: float,
) -> tuple[int, int]:
    """The lanes run through every path at every node. Returns the outcome, and how many came before its lanes.

    `nodal` is (rows, nodes), and starts with the domain's number of each node.
    """
    nodes = Nodes(*fields)
    memory, spare, count, paths, parts = nodes.memory, nodes.spare, nodal.shape[1], len(keys), len(timed)
    by_path = values + (len(nodal) - 1) * LANES
    by_row = by_path + len(per_path) * LANES
    by_time, stride = by_row + len(read) * LANES, work.shape[1] * work.shape[2]
    node = path = 0
    streams = begin = end = row(memory, 0)
    for first in range(0, count * paths, LANES):
        for lane in range(LANES):  # those past the end repeat the last node
            where[_NODE + lane], where[_PATH + lane] = node, path
            where[_ELEMENT + lane] = node * work.shape[2] + path
            node, path = (node, path + 1) if path + 1 < paths else (min(node + 1, count - 1), 0)
        if first == 0 or LANES % paths:
            streams = _gathered(memory, spare, keys, 0, where, _PATH)
            begin = _gathered(memory, spare, spans, 0, where, _PATH) * parts
            end = _gathered(memory, spare, spans, paths, where, _PATH) * parts
            for k in range(len(per_path)):
                _gathered(memory, by_path + k * LANES, per_path, k * per_path.shape[1], where, _PATH)
        for k in range(1, len(nodal)):
            _gathered(memory, values + (k - 1) * LANES, nodal, k * count, where, _NODE)
        for k in range(len(read)):
            _gathered(memory, by_row + k * LANES, work, read[k] * stride, where, _ELEMENT)
        weights = row(memory, values)
        for k in range(nodes.outside // LANES):
            put(
                memory,
                k * LANES,
                nearest(_gathered(memory, spare, work, k * stride, where, _ELEMENT) * weights),
            )
        own, zero = child_lanes(streams, _gathered(memory, spare, nodal, 0, where, _NODE)), weights * 0.0
        for part in range(parts):
            for k in range(timed.shape[1]):
                memory[by_time + k * LANES : by_time + (k + 1) * LANES] = timed[part, k]
            share = maximum(minimum(end, part + 1) - maximum(begin, part), 0.0)
            outcome = advance(nodes, bits, child_lanes(own, part), share * length / parts, small)
            if outcome != FINE:
                return outcome, first
        changed, size = False, min(LANES, count * paths - first)
        for flow in range(len(amounts)):
            at = nodes.flows[flow, 2] + FIRED
            if any_lane(row(memory, at) > 0.0):
                before = nearest(
                    _gathered(memory, spare, work, amounts[flow] * stride, where, _ELEMENT) * weights
                )
                _spread(nodes, (before + row(memory, at)) / weights, work, amounts[flow], where, size)
                put(memory, at, zero)
                changed = True
        for k in range(nodes.outside // LANES if changed else 0):
            _spread(nodes, row(memory, k * LANES) / weights, work, k, where, size)
    return FINE, 0
