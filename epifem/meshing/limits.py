"""The bound on the size of a mesh."""

import math
import numbers

from epifem.errors import EpifemError

MAX_NODES = 5_000_000
MAX_OUTLINE_NODES = 300_000
MAX_REGIONS = 100_000
DEFAULT_NODES = 10_000


def check_nodes(estimate: float, what: str) -> None:
    """Refuse a mesh that would be too large, before it is made. `what` is a capitalised subject."""
    if not estimate <= MAX_NODES:
        raise EpifemError(
            f"{what} would have about {estimate:,.0f} nodes; the limit is {MAX_NODES:,}. "
            "Use a larger size or fewer nodes."
        )


def check_regions(count: int) -> None:
    """Refuse more regions than a result can hold totals for."""
    if count > MAX_REGIONS:
        raise EpifemError(
            f"There are {count:,} regions; the limit is {MAX_REGIONS:,}. Take the regions from a coarser "
            "level. Data can still be given on the fine one, as points or a raster."
        )


def require_resolution(size: object, nodes: object) -> None:
    """Refuse all but an edge length, a node count, or neither."""
    if size is not None and nodes is not None:
        raise EpifemError("Both `size` and `nodes` are given, and each decides the other. Leave one out.")
    for name, value, least in (("size", size, 0), ("nodes", nodes, 2)):
        real = isinstance(value, numbers.Real) and not isinstance(value, bool)
        if value is not None and not (real and least < value < math.inf):  # type: ignore[operator]
            raise EpifemError(f"`{name}` is {value!r:.60}. Give a number above {least}.")
