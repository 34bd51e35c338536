"""A domain with a copy of its mesh for each stratum, which is how the engine sees strata."""

from collections.abc import Sequence

import numpy as np

from epifem.aliases import Value, Values
from epifem.domain.domain import Domain
from epifem.domain.parts import Parts
from epifem.domain.places import describe_node
from epifem.errors import EpifemError
from epifem.meshing.limits import MAX_NODES


class StratifiedDomain(Domain):
    """Disjoint copies of `base`: stratum a's copy of node i is node a * len(base.points) + i."""

    def __init__(self, base: Domain, labels: Sequence[str]) -> None:
        copies, nodes = len(labels), len(base.points)
        if copies * nodes > MAX_NODES:
            raise EpifemError(
                f"{copies} strata on {nodes:,} nodes make {copies * nodes:,} values of each compartment, "
                f"and the limit is {MAX_NODES:,}. Use fewer strata or a coarser mesh."
            )
        self.base, self.labels = base, tuple(labels)
        cells = np.concatenate([base.cells + nodes * copy for copy in range(copies)])
        regions = (base.regions, np.tile(base.node_regions, copies), base._region_codes)
        fields = {name: np.tile(values, copies) for name, values in base.fields.items()}
        self._fill(Parts(np.tile(base.points, (copies, 1)), cells, base._crs_wkt, *regions, fields))

    def evaluate(
        self, value: Value, *, t: float = 0.0, parameters: Values | None = None, missing: float | None = None
    ) -> np.ndarray:
        return np.tile(
            self.base.evaluate(value, t=t, parameters=parameters, missing=missing), len(self.labels)
        )


def unstratified(domain: Domain) -> Domain:
    """The user's own domain."""
    return domain.base if isinstance(domain, StratifiedDomain) else domain


def describe_copy(domain: Domain, node: int) -> str:
    """Where a node is and, if there are strata, in which."""
    label = (
        f" (stratum {domain.labels[node // len(domain.base.points)]})"
        if isinstance(domain, StratifiedDomain)
        else ""
    )
    return describe_node(domain, node) + label


def count_strata(domain: Domain) -> int:
    """How many copies of the user's mesh a domain holds."""
    return len(domain.labels) if isinstance(domain, StratifiedDomain) else 1
