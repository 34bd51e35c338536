"""The random keys of a batch's paths, for one purpose at one time."""

import numpy as np

from epifem.engine.noise.streams import children, stream_keys
from epifem.engine.workspace import Workspace


class Keys:
    """Keys that name a step by its time, so that scenarios whose interventions differ share numbers."""

    def __init__(self, space: Workspace, purpose: str) -> None:
        self.space = space
        self.paths = stream_keys(space.layout.seed, f"counting/{purpose}", space.streams[: space.count])
        self.moments = space.layout.grid.edges.view(np.int64)

    def now(self) -> np.ndarray:
        """One key for each path. Spare lanes get none."""
        return children(self.paths, self.moments[self.space.step].repeat(len(self.paths)))
