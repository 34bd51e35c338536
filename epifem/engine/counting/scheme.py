"""The stages of a step in whole individuals."""

import numpy as np

from epifem.engine.block import Block
from epifem.engine.counting.changes import Aggregate
from epifem.engine.counting.environmental_noise import noise_stages
from epifem.engine.counting.reactions import Reactions
from epifem.engine.inputs import STEP
from epifem.engine.schemes.splitting import midpoint_couplings
from epifem.engine.stages import Stage, Step
from epifem.engine.system import System
from epifem.engine.workspace import Workspace
from epifem.errors import EpifemError


def counting_stages(system: System, dtype: np.dtype, *, symmetric: bool) -> list[Stage]:
    """The stages of one step with whole individuals.

    Other noise, the flows, then movement. If `symmetric`, the flows go on both sides of movement.
    """
    if dtype != np.float64:
        raise EpifemError(
            f"Demographic noise needs dtype='float64': {dtype.name} cannot tell a few million individuals "
            "from one more, and would count no faster."
        )
    stages = noise_stages(system, dtype)
    movement: list[Stage] = []
    if system.diffusion:
        from epifem.engine.counting.hops import Hop  # brings SciPy's solvers

        movement = [Hop(system)]
    if system.aggregation and movement:
        movement = [
            Aggregate(system, 0.5, "early aggregation"),
            *movement,
            Aggregate(system, 0.5, "late aggregation"),
        ]
    elif system.aggregation:
        movement = [Aggregate(system, 1.0, "aggregation")]
    if movement and symmetric:
        stages += _flows(system, dtype, 0.0, 0.5) + movement + _flows(system, dtype, 0.5, 1.0)
    else:
        stages += _flows(system, dtype, 0.0, 1.0) + movement
    return [*stages, _FillSpareLanes()]


def _flows(system: System, dtype: np.dtype, begin: float, end: float) -> list[Stage]:
    if not system.flows:
        return []
    return [*midpoint_couplings(system, dtype, (end - begin) * STEP), Reactions(system, begin, end)]


class _FillSpareLanes(Stage):
    """A stage that copies the last path to the spare lanes: counting skips them, but kernels check them."""

    def start(self, space: Workspace) -> Step:
        spare, last = space.state[..., space.count :], space.state[..., space.count - 1, None]

        def step(block: Block, k: int) -> None:
            spare[:] = last

        return step
