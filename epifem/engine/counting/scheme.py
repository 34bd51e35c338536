"""The stages of a step in whole individuals."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from epifem.engine.counting.changes import Aggregate
from epifem.engine.counting.environmental_noise import noise_stages
from epifem.engine.counting.reactions import Reactions
from epifem.engine.inputs import STEP
from epifem.engine.schemes.splitting import midpoint_convolutions
from epifem.engine.stages import Stage
from epifem.engine.system import System
from epifem.errors import EpifemError

if TYPE_CHECKING:
    from epifem.engine.batch import Batch
    from epifem.engine.block import Block
    from epifem.engine.stages import Step


def counting_stages(system: System, scheme: str, dtype: np.dtype) -> list[Stage]:
    """Other noise, the flows, then movement. Under "second_order" the flows go on both sides of movement."""
    if scheme not in ("default", "second_order"):
        raise EpifemError(
            f"The scheme {scheme!r} moves fractions of individuals, so it does not go with Demographic "
            "noise. Choose 'default' or 'second_order'."
        )
    if dtype != np.float64:
        raise EpifemError(
            f"Demographic noise needs dtype='float64': {dtype.name} cannot tell a few million individuals "
            "from one more, and would count no faster."
        )
    stages = noise_stages(system, dtype)
    movement: list[Stage] = []
    if system.diffusion:
        from epifem.engine.counting.hops import Hop  # brings SciPy's solvers

        movement = [Hop()]
    if system.aggregation and movement:
        movement = [Aggregate(0.5, "early aggregation"), *movement, Aggregate(0.5, "late aggregation")]
    elif system.aggregation:
        movement = [Aggregate(1.0, "aggregation")]
    if movement and scheme == "second_order":
        stages += _flows(system, dtype, 0.0, 0.5) + movement + _flows(system, dtype, 0.5, 1.0)
    else:
        stages += _flows(system, dtype, 0.0, 1.0) + movement
    return [*stages, _FillSpareLanes()]


def _flows(system: System, dtype: np.dtype, begin: float, end: float) -> list[Stage]:
    if not system.transitions:
        return []
    return [*midpoint_convolutions(system, dtype, (end - begin) * STEP), Reactions(begin, end)]


class _FillSpareLanes(Stage):
    """Counting skips the spare lanes, but the vector kernels check them."""

    def start(self, batch: Batch) -> Step:
        spare, last = batch.state[..., batch.count :], batch.state[..., batch.count - 1, None]

        def step(block: Block, k: int) -> None:
            spare[:] = last

        return step
