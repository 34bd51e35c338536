"""The bound on the size of a mesh."""

from epifem.errors import EpifemError

MAX_NODES = 5_000_000


def check_nodes(estimate: float, what: str) -> None:
    """Refuse a mesh that would be too large, before it is made. `what` is a capitalised subject."""
    if not estimate <= MAX_NODES:
        raise EpifemError(
            f"{what} would have about {estimate:,.0f} nodes; the limit is {MAX_NODES:,}. "
            "Use a larger size or fewer nodes."
        )
