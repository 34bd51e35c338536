"""A trace of infection, stepped by the engine and rescaled so that it never stops being a trace."""

from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from epifem.analysis.reproduction.disease_free_problem import DiseaseFreeProblem
from epifem.engine.batch import Batch
from epifem.engine.compiler.simd import flush_subnormals
from epifem.errors import EpifemError
from epifem.expressions import ZERO, symbol
from epifem.simulation.estimate import engine_needs, require_memory
from epifem.simulation.run import Run

_TRACE = 1e-60  # of the uninfected: far too little to disturb them, and far from underflow
_STEPS_BETWEEN_RESCALINGS = 32


def start_from(rare: DiseaseFreeProblem, state: Mapping[str, np.ndarray]) -> None:
    """Make `state` the problem's start, with nobody infected."""
    rare.inputs.nodal |= {f"start.{name}": values for name, values in state.items()}
    names = rare.problem.model.compartments
    rare.problem.initial = tuple(symbol(f"start.{name}") if name in state else ZERO for name in names)


class Invasion:
    """All the paths of a run, held at once. The trace starts as the same share of everyone at risk."""

    def __init__(self, rare: DiseaseFreeProblem, people: np.ndarray) -> None:
        self.run = run = Run(rare.problem)
        self.weights = run.system.weights
        held = -(-len(run.batches()) // run.settings.threads)
        require_memory({remedy: held * size for remedy, size in engine_needs(run).items()})
        names = run.system.compartments
        self.infected = [names.index(name) for name in rare.infected]
        self.others = [names.index(name) for name in rare.roles.susceptible]
        run.listed_paths = 0
        self.batches = [run.batch(paths) for paths in run.batches()]
        for batch in self.batches:
            batch.begin()
            batch.state[self.infected] = people[run.system.order, None]
            self.rescale(batch)

    def advance(self, edge: int) -> np.ndarray:
        """Step to `edge`. Returns by how much the logarithm of the total infected grew, on each path."""

        def work(batch: Batch) -> np.ndarray:
            growth = np.zeros(batch.lanes)
            with flush_subnormals():
                while batch.step < edge:
                    before = self._total(batch, self.infected)
                    batch.advance(min(edge, batch.step + _STEPS_BETWEEN_RESCALINGS))
                    growth += np.log(self.rescale(batch) / before)
            return growth[: batch.count]

        if len(self.batches) == 1:
            return work(self.batches[0])
        with ThreadPoolExecutor(self.run.settings.threads) as pool:
            return np.concatenate(list(pool.map(work, self.batches)))

    def rescale(self, batch: Batch) -> np.ndarray:
        """Bring the infected back to a trace, and return their total from before."""
        infected = self._total(batch, self.infected)
        at_risk = self._total(batch, self.others)
        if ((at_risk > 0) & (at_risk < 1e-150)).any():
            raise EpifemError(
                "The uninfected population dies out, so a rare infection has no lasting growth rate. "
                "Add births, or shorten t_end."
            )
        if not (infected > 0).all():
            raise EpifemError("The infected vanish at once. Leave out the Transfer that removes them all.")
        batch.state[self.infected] *= _TRACE * np.where(at_risk > 0, at_risk, 1) / infected
        return infected

    def _total(self, batch: Batch, rows: list[int]) -> np.ndarray:
        return sum((self.weights @ batch.state[row] for row in rows), np.zeros(batch.lanes))
