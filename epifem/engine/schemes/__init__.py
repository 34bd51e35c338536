"""Time-stepping schemes by name. Each turns a system into the list of stages that make one step."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from epifem.engine.schemes import classical, splitting
from epifem.engine.stages import Stage
from epifem.engine.system import System


@dataclass(frozen=True)
class Scheme:
    stages: Callable[[System, np.dtype], list[Stage]]
    phase: float  # how far through a step its coefficients are taken
    positive: bool


# Just inside the step, so that a coefficient that jumps at its start counts with the new value.
_START = 1e-5

SCHEMES = {
    "default": Scheme(splitting.default, phase=0.5, positive=True),
    "second_order": Scheme(splitting.second_order, phase=0.5, positive=True),
    "euler_maruyama": Scheme(classical.euler_maruyama, phase=_START, positive=False),
    "milstein": Scheme(classical.milstein, phase=_START, positive=False),
}
