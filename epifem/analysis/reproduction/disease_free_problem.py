"""A model at the moment when infection is rare: who is infected, and what is left without them."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from epifem.checks import name_tuple
from epifem.domain.domain import Domain
from epifem.engine.system import Transition
from epifem.errors import EpifemError, suggest
from epifem.expressions import ZERO, Expr, derivative, number, substitute, symbol, total
from epifem.expressions.tree import COMPARISONS, rewrite
from epifem.model.model import Model
from epifem.model.roles import missing_stages, roles
from epifem.simulation.binding.problem import Problem
from epifem.simulation.settings import Settings

_TRACE = number(1e-100)


class DiseaseFreeProblem:
    """`problem` has no imported infection, which would swamp a rare one."""

    def __init__(
        self, model: Model, domain: Domain, initial: Mapping[str, Any], infected: Any, settings: Settings
    ) -> None:
        self.problem = problem = Problem(model, domain, initial, settings)
        self.roles = roles(model, known_names(infected, model.compartments, "infected", "compartment"))
        self.infected = self.roles.infected
        if not self.infected:
            raise EpifemError(
                'The flows do not show which compartments carry infection. Name them, as in infected=["I"].'
            )
        if missing := missing_stages(model, self.infected):
            raise EpifemError(
                f"`infected` leaves out {', '.join(missing)}, through which the infection passes. List every "
                "stage, whether it is infectious or not."
            )
        self.others = tuple(name for name in model.compartments if name not in self.infected)
        self.inputs = problem.binder.inputs
        self._absent = dict.fromkeys(self.infected, ZERO)
        self._absent |= {
            name: ZERO for (_, of), name in problem.kernels.terms.items() if self.without(of) == ZERO
        }
        problem.transitions = tuple(map(self._without_imports, problem.transitions))
        problem.pulses = tuple(
            pulse
            for pulse in problem.pulses
            if pulse.target not in self.infected or pulse.source in self.infected
        )

    def without(self, expr: Expr) -> Expr:
        """`expr` when nobody is infected."""
        return substitute(expr, self._absent)

    def slope(self, expr: Expr, name: str) -> Expr:
        """The derivative when nobody is infected. A kink there, as in max(0, I), is taken from above."""
        slope = derivative(expr, name)
        if name in self._absent:
            trace = self._absent | {name: _TRACE}
            slope = rewrite(slope, lambda part: substitute(part, trace) if part.op in COMPARISONS else None)
        return self.without(slope)

    def coefficients(self) -> list[Expr]:
        """What the flows and the movement are made of."""
        entries = [entry for each in self.problem.diffusivities.values() for entry in each]
        arguments = [argument for _, argument in self.problem.kernels.terms]
        return [*(flow.rate for flow in self.problem.transitions), *entries, *arguments]

    def freeze(self, names: Iterable[str], time: float) -> None:
        """Hold the symbols in `names`, which are time or depend on it, at their values at `time`."""
        values, problem = self.inputs.at(time), self.problem
        held = {name: number(float(values[name])) for name in names}
        problem.transitions = tuple(replace(f, rate=substitute(f.rate, held)) for f in problem.transitions)
        problem.diffusivities = {
            name: tuple(substitute(entry, held) for entry in entries)
            for name, entries in problem.diffusivities.items()
        }
        problem.kernels.terms = {
            (kernel, substitute(of, held)): name for (kernel, of), name in problem.kernels.terms.items()
        }

    def start(self) -> dict[str, np.ndarray]:
        """The other compartments at time 0, with the infected handed back to where they came from."""
        problem, nodes = self.problem, len(self.problem.domain.weights)
        given = {
            name: self.inputs.at_start(expr, nodes)
            for name, expr in zip(problem.model.compartments, problem.initial, strict=True)
        }
        state = {name: given[name].copy() for name in self.others}
        for name in self.infected:
            origins = self._origins(name)
            present = sum(given[origin] for origin in origins)
            for origin in origins:
                share = np.full(nodes, float(origin == origins[0]))
                state[origin] += given[name] * np.divide(given[origin], present, out=share, where=present > 0)
        return state

    def people(self, state: Mapping[str, np.ndarray]) -> np.ndarray:
        """The density of those who can be infected, or 1 in a model that has no such compartment."""
        found = sum(
            (state[name] for name in self.roles.susceptible), np.zeros(len(self.problem.domain.weights))
        )
        return found if found.any() else found + 1

    def _origins(self, name: str) -> list[str]:
        upstream, flows = {name}, self.problem.transitions
        for _ in self.infected:
            upstream |= {
                f.source for f in flows if f.source and f.target in upstream.intersection(self.infected)
            }
        return [each for each in self.others if each in upstream]

    def _without_imports(self, flow: Transition) -> Transition:
        if flow.target not in self.infected or self.without(flow.rate) == ZERO:
            return flow
        terms = (self.slope(flow.rate, name) * symbol(name) for name in self._absent)
        return replace(flow, rate=total(terms))


def known_names(names: Any, known: Iterable[str], argument: str, noun: str) -> tuple[str, ...] | None:
    """An argument that lists some of the model's compartments or flows, checked."""
    if names is None:
        return None
    found, known = name_tuple(names, argument), list(known)
    for name in found:
        if name not in known:
            raise EpifemError(f"Unknown {noun} {name!r} in `{argument}`. {suggest(name, known)}")
    return found
