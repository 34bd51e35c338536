"""The bound on how deep names and formulas may rest on one another."""

import sys

from epifem.errors import EpifemError

MAX_DEPTH = 500
_FRAMES_PER_LEVEL = 12


def allow_depth(depth: int) -> None:
    """Refuse a depth beyond the limit. Below it, see that Python has the stack for walks that recurse."""
    if depth > MAX_DEPTH:
        raise EpifemError(
            f"A chain of definitions, parameters or Changes is more than {MAX_DEPTH} operations deep, which "
            "is the limit. Write it with fewer steps, or give values that follow time as one Series."
        )
    if depth > 50 and sys.getrecursionlimit() < 1000 + _FRAMES_PER_LEVEL * depth:
        sys.setrecursionlimit(1000 + _FRAMES_PER_LEVEL * depth)
