"""Which compartments drive each flow, found by evaluating its rate with a trace of each in turn.

Coefficients get arbitrary positive values, so the answer holds for any parameters, place and time.
"""

from __future__ import annotations

import zlib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from epifem.expressions import Expr, evaluate, number, parse, substitute, symbol, total
from epifem.expressions.flows import Flow, parse_flow
from epifem.expressions.names import Scope
from epifem.expressions.tree import rewrite

# The source's size and a trace's, over enough scales to pass any threshold. Powers of two add up exactly.
_SOURCE, _TRACE = 2.0 ** np.array([[-10, 0, 0, 10, 20, 30, 40], [-20, -20, -6, 3, 10, 23, 36]])[..., None]
_ABSENT = 1e-60  # not zero, so that a product of two compartments still shows both
_NOTHING = 1e-24
_GATHERING = ("conv", "total", "region_total", "pooled", "contacts")


@dataclass(frozen=True)
class Influence:
    """A flow, the other compartments whose presence speeds it, and whether it runs without them."""

    name: str
    source: str | None
    target: str | None
    drivers: frozenset[str]
    spontaneous: bool
    uses: frozenset[str]  # the compartments in its rate


def as_local(expr: Expr) -> Expr:
    """`expr` where every place and stratum is alike, up to positive factors."""

    def rule(part: Expr) -> Expr | None:
        if part.op == "met":
            return as_local(part.args[0]) / as_local(part.args[1])
        return as_local(part.args[-1]) if part.op in _GATHERING else None

    return rewrite(expr, rule)


def influences(
    compartments: Sequence[str], flows: Mapping[str, str], definitions: Mapping[str, str]
) -> list[Influence]:
    """The influence on each flow. A definition that is empty stands for the sum of the compartments."""
    expanded = _expanded(compartments, flows, definitions)
    drivers = {flow.name: _drivers(flow) for flow in expanded}
    # What no driven flow can change, such as staff or a stock of drugs, is only a coefficient.
    links = [(flow.source, flow.target) for flow in expanded if flow.source]
    links += [(name, flow.target) for flow in expanded if not flow.source for name in drivers[flow.name]]
    changing = reached((flow.target for flow in expanded if flow.source and drivers[flow.name]), links)
    found = []
    for flow in expanded:
        own = drivers[flow.name] & changing
        state = {name: 0.0 if name in own else _TRACE for name in flow.rate.names}
        alone = np.abs(evaluate(flow.rate, {**state, str(flow.source): _SOURCE}))
        runs = not own or bool((alone > _NOTHING).any())
        found.append(Influence(flow.name, flow.source, flow.target, own, runs, flow.rate.names))
    return found


def reached(start: Iterable[str | None], links: Iterable[tuple[str | None, str | None]]) -> set[str]:
    """The compartments of `start`, and all that `links` lead to from them."""
    onward: dict[str | None, list[str | None]] = {}
    for a, b in links:
        onward.setdefault(a, []).append(b)
    found, waiting = set(), list(start)
    while waiting:
        if (name := waiting.pop()) is not None and name not in found:
            found.add(name)
            waiting += onward.get(name, ())
    return found


def _expanded(
    compartments: Sequence[str], flows: Mapping[str, str], definitions: Mapping[str, str]
) -> list[Flow]:
    """The flows as formulas in the compartments alone."""
    state = frozenset(compartments)

    def expand(rate: Expr) -> Expr:
        rate = as_local(rate)
        return substitute(rate, {name: scope(name) for name in rate.names})

    def define(name: str) -> Expr:
        return expand(parse(definitions[name])) if definitions[name] else total(map(symbol, compartments))

    def arbitrary(part: Expr) -> Expr | None:
        if part.op == "number" or part in known:
            return known.get(part, part)
        if part.op == "where" and part.args[0].names.isdisjoint(state):
            return rewrite(part.args[1] + part.args[2], arbitrary)
        if part.op != "neg" and part.names.isdisjoint(state):
            return number(0.5 + 0.4 * zlib.crc32(repr(part).encode()) / 2**32)
        return None

    scope = Scope[Expr](definitions, define, symbol, hidden=definitions)
    known: dict[Expr, Expr] = {}
    if definitions.get("N") == "":  # the one long formula that most rates share
        known[scope("N")] = scope("N")
    parsed = (parse_flow(name, text, compartments) for name, text in flows.items())
    return [Flow(f.name, f.source, f.target, rewrite(expand(f.rate), arbitrary)) for f in parsed]


def _drivers(flow: Flow) -> frozenset[str]:
    """The compartments of which a trace raises the rate, among people who are all in the source."""
    others = sorted(flow.rate.names - {flow.source})
    if not others:
        return frozenset()
    # The columns are a trace of each of the others, then of the source, then of nothing.
    units = np.eye(len(others) + 2)
    state = {name: _ABSENT + _TRACE * unit for name, unit in zip(others, units, strict=False)}
    state[str(flow.source)] = _SOURCE + _TRACE * units[-2]
    rates = np.abs(evaluate(flow.rate, state))
    with np.errstate(invalid="ignore", over="ignore"):
        base = rates[:, -1:]
        rise = rates - base
        switched_on = (rise > 1e6 * base) & (base < _NOTHING)
        added = (rise > 1e-9 * base) & (rise > _NOTHING)
        # A rate that follows the whole population rises just as much with one more in the source.
        added &= np.abs(rise - rise[:, -2:-1]) > 1e-6 * rise
    return frozenset(
        name for name, drives in zip(others, (switched_on | added).any(axis=0), strict=False) if drives
    )
