"""The bound on how deep names and formulas may rest on one another."""

import sys
from contextvars import ContextVar

from epifem.errors import EpifemError

MAX_DEPTH = 500
_FRAMES_PER_LEVEL = 12
# A derivative is deeper than its formula, and the limit is on what users write.
DIFFERENTIATING = ContextVar("differentiating", default=False)


def allow_depth(depth: int) -> None:
    """Refuse the level that passes the limit, and see that Python has the stack for walks that recurse."""
    if depth == MAX_DEPTH + 1 and not DIFFERENTIATING.get():
        raise EpifemError(
            f"A chain of definitions, parameters or Changes is more than {MAX_DEPTH} operations deep, which "
            "is the limit. Write it with fewer steps, or give values that follow time as one Series."
        )
    if depth > 50 and sys.getrecursionlimit() < 1000 + _FRAMES_PER_LEVEL * depth:
        sys.setrecursionlimit(1000 + _FRAMES_PER_LEVEL * depth)
