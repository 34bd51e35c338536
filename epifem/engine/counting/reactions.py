"""The stage in which the flows fire, at every node of every path."""

import numpy as np

from epifem.engine.block import Block
from epifem.engine.compiler.jit import jit
from epifem.engine.counting.events import (
    FINE,
    MOST_INDIVIDUALS,
    MOST_LEAPS,
    TOO_FAST,
    TOO_MANY,
    Node,
    advance,
)
from epifem.engine.counting.keys import Keys
from epifem.engine.counting.rates import Rates
from epifem.engine.counting.slices import Slicer
from epifem.engine.noise.streams import child, uniforms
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
        self.nodal = np.column_stack([system.weights, *at_start])
        self.layers = {k: expr for k, expr in enumerate(rates.nodal, 1) if expr.op == "layer"}
        self.read = np.array([layout.rows[each.value] for each in rates.rows], np.int64)
        self.amounts = np.array([layout.rows[amount_row(flow.name)] for flow in system.flows])
        self.order = system.order.astype(np.int64)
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
        places, flows = [*stage.system.compartments, None], stage.system.flows
        self.node = Node(
            *stage.rates.addresses,
            sources=np.array([places.index(flow.source) for flow in flows], np.uint64),
            targets=np.array([places.index(flow.target) for flow in flows], np.uint64),
            values=np.zeros(stage.rates.values),
            counts=np.full(len(places), np.inf),
            predicted=np.zeros(len(places)),
            rates=np.zeros(2 * len(flows) + 1),
            later=np.zeros(2 * len(flows) + 1),
            fired=np.zeros(len(flows)),
            leaping=np.zeros(len(flows), bool),
        )
        self.fields = tuple(self.node)  # numba is slow to recognise a named tuple

    def step(self, block: Block, k: int) -> None:
        stage = self.stage
        if block is not self.block:
            self.block, self.per_path = block, block.table(stage.rates.per_path)
            self.bounds, self.timed = stage.slicer.table(block)
        for column, expr in stage.layers.items():
            middle = block.edges[k] + block.lengths[k] / 2
            self.nodal[:, column] = evaluate(expr, stage.system.inputs.at(middle))[:, 0]
        if self.moments:
            self.spans[int(stage.end is MOMENT)] = uniforms(self.moments.now(), 0)
        outcome, node, lane = _fire_everywhere(
            self.fields,
            self.space.work,
            self.keys.now(),
            stage.order,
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
            raise self.refusal(outcome, self.space.locate(block.edges[k], node, lane))

    def refusal(self, outcome: int, where: str) -> EpifemError:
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
        problem = describe_fault(self.node.rates[outcome] / self.node.values[0])
        return EpifemError(
            f"The rate of the flow {self.stage.system.flows[outcome].name!r} is {problem} {where}. "
            "A rate must be finite, and zero or more, for any whole number of individuals: check its formula "
            "and parameters, and write a flow that can reverse as two flows."
        )


@jit(_nrt=False)
def _fire_everywhere(
    fields: tuple,
    work: np.ndarray,
    keys: np.ndarray,
    order: np.ndarray,
    nodal: np.ndarray,
    per_path: np.ndarray,
    read: np.ndarray,
    timed: np.ndarray,
    amounts: np.ndarray,
    length: float,
    spans: np.ndarray,
    small: float,
) -> tuple[int, int, int]:
    node = Node(*fields)
    values, counts, fired = node.values, node.counts, node.fired
    first_row = nodal.shape[1] + len(per_path)
    for at in range(len(order)):
        weight = nodal[at, 0]
        for k in range(nodal.shape[1]):
            values[k] = nodal[at, k]
        for lane in range(len(keys)):
            for k in range(len(per_path)):
                values[nodal.shape[1] + k] = per_path[k, lane]
            for k in range(len(read)):
                values[first_row + k] = work[read[k], at, lane]
            for c in range(len(counts) - 1):
                counts[c] = np.rint(work[c, at, lane] * weight)
            key = child(keys[lane], order[at])
            for part in range(len(timed)):
                for k in range(timed.shape[1]):
                    values[first_row + len(read) + k] = timed[part, k]
                share = min(spans[1, lane] * len(timed), part + 1) - max(spans[0, lane] * len(timed), part)
                if share <= 0:
                    continue
                outcome = advance(node, child(key, part), share * length / len(timed), small)
                if outcome != FINE:
                    return outcome, at, lane
            changed = False
            for flow in range(len(fired)):
                if fired[flow]:
                    before = np.rint(work[amounts[flow], at, lane] * weight)
                    work[amounts[flow], at, lane] = (before + fired[flow]) / weight
                    fired[flow], changed = 0.0, True
            for c in range(len(counts) - 1 if changed else 0):
                work[c, at, lane] = counts[c] / weight
    return FINE, 0, 0
