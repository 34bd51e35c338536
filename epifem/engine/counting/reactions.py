"""The stage in which the flows fire, at every node of every path."""

from typing import Any

import numpy as np

from epifem.engine.block import Block
from epifem.engine.compiler.jit import jit
from epifem.engine.compiler.lanes import item, put
from epifem.engine.compiler.simd import any_lane
from epifem.engine.compiler.simd_math import maximum, minimum
from epifem.engine.compiler.simd_random import child_lanes
from epifem.engine.compiler.wide import inlined, inner, nearest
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
            self.space.work.reshape(-1),
            self.space.work.shape[1:],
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


@inner
def _gather(
    memory: np.ndarray, to: int, source: np.ndarray, first: int, where: np.ndarray, part: int
) -> None:
    """Fill a row of the memory from a row of `source`."""
    for lane in range(LANES):
        memory[np.uint64(to + lane)] = item(source, first + item(where, part + lane))


@inlined
def _read(nodes: Nodes, source: np.ndarray, start: int, where: np.ndarray, part: int, straight: int) -> Any:
    """The lanes of the row at `start`. They lie side by side from `straight` on, unless it is -1."""
    if straight >= 0:
        return row(source, start + straight)
    _gather(nodes.memory, nodes.spare, source, start, where, part)
    return row(nodes.memory, nodes.spare)


@inlined
def _write(
    nodes: Nodes, values: Any, work: np.ndarray, start: int, where: np.ndarray, straight: int, size: int
) -> None:
    if straight >= 0:
        put(work, start + straight, values)
    else:
        put(nodes.memory, nodes.spare, values)
        for lane in range(size):
            work[np.uint64(start + item(where, _ELEMENT + lane))] = item(nodes.memory, nodes.spare + lane)


@jit(_nrt=False)
def _fire_everywhere(
    fields: tuple,
    bits: np.ndarray,
    values: int,
    where: np.ndarray,
    work: np.ndarray,
    shape: tuple[int, int],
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
    """Run through every path at every node. Returns the outcome, and how many came before its lanes.

    `work` is flat, with the `shape` (nodes, lanes) to a row. `nodal` is (rows, nodes), and starts with the
    domain's number of each node.
    """
    nodes = Nodes(*fields)
    memory, count, paths, parts = nodes.memory, nodal.shape[1], len(keys), len(timed)
    by_path = values + (len(nodal) - 1) * LANES
    by_row = by_path + len(per_path) * LANES
    by_time, stride = by_row + len(read) * LANES, shape[0] * shape[1]
    streams = begin = end = row(memory, 0)
    for first in range(0, count * paths, LANES):
        size = min(LANES, count * paths - first)
        dense = first if paths == shape[1] and size == LANES else -1
        alone = dense if paths == 1 else -1
        if first == 0 or alone < 0:
            node, path = divmod(first, paths)
            for lane in range(LANES):  # those past the end stay at the last node, and are given no time
                where[_NODE + lane], where[_PATH + lane] = node, path
                where[_ELEMENT + lane] = node * shape[1] + path
                node, path = (node, path + 1) if path + 1 < paths else (min(node + 1, count - 1), 0)
        if first == 0 or LANES % paths:
            streams = _read(nodes, keys, 0, where, _PATH, -1)
            begin = _read(nodes, spans, 0, where, _PATH, -1) * parts
            end = _read(nodes, spans, paths, where, _PATH, -1) * parts
            for k in range(len(per_path)):
                _gather(memory, by_path + k * LANES, per_path, k * per_path.shape[1], where, _PATH)
        if size < LANES:
            put(memory, nodes.spare, end)
            memory[nodes.spare + size : nodes.spare + LANES] = 0
            end = row(memory, nodes.spare)
        for k in range(1, len(nodal)):
            put(memory, values + (k - 1) * LANES, _read(nodes, nodal, k * count, where, _NODE, alone))
        for k in range(len(read)):
            put(memory, by_row + k * LANES, _read(nodes, work, read[k] * stride, where, _ELEMENT, dense))
        weights = row(memory, values)
        for k in range(nodes.outside // LANES):
            put(memory, k * LANES, nearest(_read(nodes, work, k * stride, where, _ELEMENT, dense) * weights))
        own = child_lanes(streams, _read(nodes, nodal, 0, where, _NODE, alone))
        for part in range(parts):
            for k in range(timed.shape[1]):
                put(memory, by_time + k * LANES, weights * 0.0 + timed[part, k])
            share = maximum(minimum(end, part + 1) - maximum(begin, part), 0.0)
            outcome = advance(nodes, bits, child_lanes(own, part), share * length / parts, small)
            if outcome != FINE:
                return outcome, first
        changed = False
        for flow in range(len(amounts)):
            at, start = item(nodes.flows, 3 * flow + 2) + FIRED, amounts[flow] * stride
            if any_lane(row(memory, at) > 0.0):
                before = nearest(_read(nodes, work, start, where, _ELEMENT, dense) * weights)
                _write(nodes, (before + row(memory, at)) / weights, work, start, where, dense, size)
                put(memory, at, weights * 0.0)
                changed = True
        for k in range(nodes.outside // LANES if changed else 0):
            _write(nodes, row(memory, k * LANES) / weights, work, k * stride, where, dense, size)
    return FINE, 0
