"""How a trace of infection would grow at a sample of nodes: what several notes derive their figures from."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from epifem.engine.coupling import coupled_values
from epifem.expressions import Expr, evaluate
from epifem.expressions.flows import Flow
from epifem.simulation.run import Run

State = Mapping[str, np.ndarray]


def sample(weights: np.ndarray, count: int = 64) -> np.ndarray:
    """Nodes at even quantiles of `weights`, so that a plain mean over them is a weighted one over all."""
    sums = np.cumsum(weights)
    return np.searchsorted(sums, (np.arange(count) + 0.5) / count * sums[-1])


def start_of(run: Run) -> dict[str, np.ndarray]:
    """Each compartment's initial density, in the domain's order."""
    system = run.system
    pairs = zip(system.compartments, system.initial, strict=True)
    return {name: system.in_domain_order(system.inputs.at_start(expr, system.nodes)) for name, expr in pairs}


class Onset:
    """The flows at some of the domain's `nodes`, each at its own time, as if all places were like it."""

    def __init__(self, run: Run, nodes: np.ndarray, times: np.ndarray | float) -> None:
        self.system = system = run.system
        self.infected = [name for name, sick in zip(system.compartments, run.infected, strict=True) if sick]
        self.count, positions = len(nodes), np.argsort(system.order)[nodes]
        self.values = system.inputs.at(times) | {
            name: values[positions] for name, values in system.inputs.nodal.items()
        }
        gains = coupled_values(system.couplings, system.nodes, lambda argument, known: 1.0)
        self.gains = {name: values[positions] for name, values in gains.items()}

    def at(self, exprs: Iterable[Expr], state: State) -> np.ndarray:
        """Expressions x nodes. What only a running path knows counts as zero, as does what is not finite."""
        values: dict[str, Any] = defaultdict(float, {**self.values, **state})
        for coupling in self.system.couplings:
            for name, k in zip(coupling.symbols, coupling.argument_of, strict=True):
                values[name] = self.gains[name] * evaluate(coupling.arguments[k], values)
        found = np.array([np.broadcast_to(evaluate(expr, values), self.count) for expr in exprs])
        return np.where(np.isfinite(found), found, 0.0).reshape(-1, self.count)

    def change(self, state: State, flows: Iterable[Flow] | None = None) -> np.ndarray:
        """The net inflow to each infected compartment: infected x nodes."""
        flows = list(self.system.flows if flows is None else flows)
        signs = [[(flow.target == name) - (flow.source == name) for flow in flows] for name in self.infected]
        return np.array(signs, float) @ self.at((flow.rate for flow in flows), state)

    def healthy(self, state: State) -> State:
        return {**state, **dict.fromkeys(self.infected, np.zeros(self.count))}

    def slopes(self, state: State, flows: Iterable[Flow] | None = None) -> np.ndarray:
        """The Jacobian of the infected compartments where they are empty: nodes x infected x infected."""
        healthy = self.healthy(state)
        trace = 1e-7 * np.sum(list(state.values()), axis=0) + 1e-200
        base = self.change(healthy, flows)
        columns = [(self.change({**healthy, name: trace}, flows) - base) / trace for name in self.infected]
        return np.transpose(columns, (2, 1, 0))
