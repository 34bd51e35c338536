"""Sampling error."""

from typing import Any

import numpy as np
from scipy.special import stdtrit

from epifem.checks import is_number
from epifem.errors import EpifemError


def require_level(level: Any) -> None:
    if not (is_number(level) and 0 < level < 1):
        raise EpifemError(f"level is {level!r}. Give the confidence as a share, such as 0.95.")


def half_width(samples: np.ndarray, level: float) -> float:
    """The half-width of Student's interval for the mean. One sample stands for a model without noise."""
    count = len(samples)
    if count < 2:
        return 0.0
    return float(stdtrit(count - 1, (1 + level) / 2) * np.std(samples, ddof=1) / np.sqrt(count))
