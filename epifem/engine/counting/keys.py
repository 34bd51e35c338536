"""The random keys of a batch's paths, for one purpose at one time."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from epifem.engine.noise.streams import children, stream_keys

if TYPE_CHECKING:
    from epifem.engine.batch import Batch


class Keys:
    """Steps are named by their time, so that scenarios whose interventions differ still share numbers."""

    def __init__(self, batch: Batch, purpose: str) -> None:
        self.batch = batch
        self.paths = stream_keys(batch.engine.seed, f"counting/{purpose}", batch.streams[: batch.count])
        self.moments = batch.engine.grid.edges.view(np.int64)

    def now(self) -> np.ndarray:
        """One key for each path. Spare lanes get none."""
        return children(self.paths, self.moments[self.batch.step].repeat(len(self.paths)))
