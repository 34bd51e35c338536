"""A trace of infection, stepped by the engine and rescaled so that it never stops being a trace."""

import numpy as np

from epifem.analysis.reproduction.disease_free_problem import inhabited
from epifem.engine.batch import Batch
from epifem.engine.workspace import Workspace
from epifem.errors import EpifemError
from epifem.model.roles import Roles
from epifem.simulation.binding.problem import Problem
from epifem.simulation.ensemble import Ensemble
from epifem.simulation.estimate import engine_needs, require_memory
from epifem.simulation.run import Run

_TRACE = 1e-60  # of the uninfected: far too little to disturb them, and far from underflow
_STEPS_BETWEEN_RESCALINGS = 32


class Invasion:
    """All the paths of a run, held at once. The trace starts as the same share of `people` everywhere."""

    def __init__(self, problem: Problem, roles: Roles, people: np.ndarray) -> None:
        self.run = run = Run(problem)
        held = -(-len(run.batches()) // run.settings.threads)
        require_memory({remedy: held * size for remedy, size in engine_needs(run).items()})
        names = run.system.compartments
        self.infected = [names.index(name) for name in roles.carriers]
        self.others = [names.index(name) for name in roles.susceptible]
        self.empty = np.ix_(np.array(self.infected), np.flatnonzero(~inhabited(problem)[run.system.order]))
        run.listed_paths = 0
        self.ensemble = Ensemble(run)
        self.ensemble.begin()
        for batch in self.ensemble.batches:
            batch.space.state[self.infected] = people[run.system.order, None]
            self._rescale(batch.space)

    def advance(self, step: int) -> np.ndarray:
        """Go on to `step`. Returns by how much the logarithm of the total infected grew, on each path."""

        def work(batch: Batch, paths: range) -> np.ndarray:
            space = batch.space
            growth = np.zeros(space.lanes)
            while space.step < step:
                before = _total(space, self.infected)
                batch.advance(min(step, space.step + _STEPS_BETWEEN_RESCALINGS))
                growth += np.log(self._rescale(space) / before)
            return growth[: space.count]

        return np.concatenate(self.ensemble.each(work))

    def _rescale(self, space: Workspace) -> np.ndarray:
        """Bring the infected back to a trace, and return their total from before."""
        space.state[self.empty] = 0
        infected, at_risk = _total(space, self.infected), _total(space, self.others)
        if ((at_risk > 0) & (at_risk < 1e-150)).any():
            raise EpifemError(
                "The uninfected population dies out, so a rare infection has no lasting growth rate. "
                "Add births, or shorten t_end."
            )
        if not (infected > 0).all():
            raise EpifemError("The infected vanish at once. Leave out the Transfer that removes them all.")
        space.state[self.infected] *= _TRACE * np.where(at_risk > 0, at_risk, 1) / infected
        return infected


def _total(space: Workspace, rows: list[int]) -> np.ndarray:
    return sum((space.weights @ space.state[row] for row in rows), np.zeros(space.lanes))
