"""The flows at one node as counting processes: event by event, or in leaps.

In a leap, the flows that expect few events still fire one at a time, for half the leap before and after
the others. Those take the trapezoidal Poisson step of Hu, Li and Min, which is of second order in the mean
and the variance. A leap is short beside every rate per head, so a flow that leaps has many to draw on, and
the fate of the last few individuals is always decided event by event. So is the last stretch to a threshold.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from epifem.engine.compiler.jit import jit
from epifem.engine.counting.draws import following, poisson
from epifem.engine.counting.rates import LEAP, call_back
from epifem.engine.noise.streams import child, uniform

MOST_INDIVIDUALS = 2.0**50  # beyond this, a density times a weight no longer tells the count
MOST_LEAPS = 1_000_000  # in one step
TOO_MANY, TOO_FAST, FINE = -3, -2, -1  # any other outcome is the index of a flow whose rate is wrong

_FEW = 4.0  # events that a flow must expect in order to leap
_CHEAP = 8.0  # events that cost no more than one leap
_RUN = 64  # events after which the choice of method is made again
_MOST_EXACT = 1e6  # events in one step, however small the population
_ROUNDING = 16 * np.finfo(np.float64).eps

# A node is too many words to pass in a call.
_inlined = jit(_nrt=False, forceinline=True)


class Node(NamedTuple):
    """One thread's working memory. The last of `counts` stands for the outside, and is infinite."""

    rates_at: int
    pace_at: int
    sources: np.ndarray
    targets: np.ndarray
    values: np.ndarray
    counts: np.ndarray
    predicted: np.ndarray
    rates: np.ndarray  # then the pace, then whether each flow is barred from leaping
    later: np.ndarray
    fired: np.ndarray
    leaping: np.ndarray


@_inlined
def _checked(node: Node) -> tuple[int, float]:
    """Check `node.rates`, stop the flows whose source is empty, and add up those that are not leaping."""
    counts, rates, total = node.counts, node.rates, 0.0
    for flow in range(len(node.fired)):
        source, target = node.sources[flow], node.targets[flow]
        if not 0 <= rates[flow] < np.inf:
            people = 0.0
            for end in (source, target):
                people += counts[end] if counts[end] < np.inf else 0.0
            if not -_ROUNDING * people <= rates[flow] < np.inf:
                return flow, 0.0
            rates[flow] = 0.0
        if counts[source] == 0:
            rates[flow] = 0.0
        if not node.leaping[flow]:
            total += rates[flow]
    return FINE, total


@_inlined
def _fire(node: Node, flow: int, events: float) -> None:
    node.counts[node.sources[flow]] -= events
    node.counts[node.targets[flow]] += events
    node.fired[flow] += events


@_inlined
def _one_by_one(node: Node, key: Any, left: float, most: float) -> tuple[int, float]:
    """Gillespie's method for the flows that are not leaping. Returns the time left after `most` events."""
    events = 0
    while events < most:
        outcome, total = _checked(node)
        if outcome != FINE or total == 0:
            return outcome, 0.0
        level, key = uniform(key), following(key)
        if level > total * left:  # the wait, -log(1 - level) / total, is longer still
            return FINE, 0.0
        left += math.log(1 - level) / total
        if left <= 0:
            return FINE, 0.0
        level, key, chosen = uniform(key) * total, following(key), 0
        for flow in range(len(node.fired)):
            if level > 0 and node.rates[flow] > 0 and not node.leaping[flow]:
                level, chosen = level - node.rates[flow], flow
        _fire(node, chosen, 1.0)
        call_back(node.rates_at, node.counts, node.values, node.rates)
        events += 1
    return FINE, left


@_inlined
def _plan_leap(node: Node, left: float, total: float) -> float:
    """The length of a leap that suits both the present state and the predicted one. Marks who leaps."""
    flows = len(node.fired)
    length = left / max(1.0, np.ceil(left * node.rates[flows] / LEAP))
    while True:
        for c in range(len(node.counts)):
            node.predicted[c] = node.counts[c]
        for flow in range(flows):
            node.predicted[node.sources[flow]] -= length * node.rates[flow]
            node.predicted[node.targets[flow]] += length * node.rates[flow]
        call_back(node.pace_at, node.predicted, node.values, node.later)
        if length * node.later[flows] <= 2 * LEAP or total * length <= _CHEAP:
            break
        length /= 2
    for flow in range(flows):
        many = length * node.rates[flow] >= _FEW or length * node.later[flow] >= 2 * _FEW
        node.leaping[flow] = many and node.rates[flows + 1 + flow] == 0
    return length


@_inlined
def _leap(node: Node, key: Any, length: float) -> int:
    outcome, _ = _one_by_one(node, child(key, 0), length / 2, np.inf)
    if outcome != FINE:
        return outcome
    draw = child(key, 1)
    for half in range(2):
        for flow in range(len(node.fired)):
            if node.leaping[flow]:
                rate = 2 * node.rates[flow] - node.later[flow] if half else node.rates[flow]
                node.later[flow], draw = node.rates[flow], following(draw)
                if rate > 0:
                    events = poisson(draw, min(rate * length / 2, 2 * MOST_INDIVIDUALS))
                    _fire(node, flow, min(events, node.counts[node.sources[flow]]))
        call_back(node.rates_at, node.counts, node.values, node.rates)
        outcome, _ = _checked(node)
        if outcome != FINE:
            return outcome
    return _one_by_one(node, child(key, 2), length / 2, np.inf)[0]


@_inlined
def advance(node: Node, key: Any, left: float, small: float) -> int:
    """Let the time `left` pass. While there are at most `small` individuals, nothing leaps."""
    for turn in range(MOST_LEAPS):
        for flow in range(len(node.fired)):
            node.leaping[flow] = False
        call_back(node.pace_at, node.counts, node.values, node.rates)
        outcome, total = _checked(node)
        if outcome != FINE or total == 0:
            return outcome
        people = 0.0
        for c in range(len(node.counts) - 1):
            people += node.counts[c]
        length = 0.0
        if total * left > (_MOST_EXACT if people <= small else _CHEAP):
            length = _plan_leap(node, left, total)
        if total * length > _CHEAP:
            outcome = _leap(node, child(key, turn), length)
            left -= length
        else:
            for flow in range(len(node.fired)):
                node.leaping[flow] = False
            outcome, left = _one_by_one(node, child(key, turn), left, float(_RUN))
        for c in range(len(node.counts) - 1):
            if node.counts[c] > MOST_INDIVIDUALS:
                return TOO_MANY
        if outcome != FINE or left <= 0:
            return outcome
    return TOO_FAST
