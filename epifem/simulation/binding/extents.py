"""Over what an expression is the same: the whole domain or each region, all strata or each."""

from typing import NamedTuple

import numpy as np

from epifem.domain.stratified import count_strata
from epifem.engine.structure.groups import Groups, region_groups, stratum_groups
from epifem.expressions import Expr
from epifem.expressions.tree import NONLOCAL, parts
from epifem.simulation.binding.binder import Binder

DOMAIN, REGION, NODE = range(3)


class Extent(NamedTuple):
    """The finest unit of space in which a value differs, and whether it differs between strata."""

    space: int
    by_stratum: bool


def extent_of(binder: Binder, *exprs: Expr) -> Extent:
    domain, strata = binder.domain, count_strata(binder.domain)
    regions = domain.node_regions[: len(domain.points) // strata]
    first = np.unique(regions, return_index=True, return_inverse=True)
    finest = DOMAIN if len(regions) == 1 else NODE if domain.dim else REGION
    found: dict[Expr, Extent] = {}
    for part in parts(*exprs):
        inner = [
            found[arg] for arg in part.args[part.op in NONLOCAL and part.op != "met" and len(part.args) > 1 :]
        ]
        space, by_stratum = (
            max([DOMAIN, *(each.space for each in inner)]),
            any(each.by_stratum for each in inner),
        )
        if part.op == "symbol" and part.value in binder.inputs.nodal:
            values = binder.inputs.nodal[part.value].reshape(strata, -1)
            by_region = np.array_equal(values, values[:, first[1][first[2]]])
            space = DOMAIN if not np.ptp(values, axis=1).any() else REGION if by_region else NODE
            by_stratum = bool(np.ptp(values, axis=0).any())
        elif part.op == "symbol" and part.value in binder.model.compartments:
            space, by_stratum = finest, strata > 1
        elif part.op == "symbol" and part.value in binder.inputs.switched:
            space, by_stratum = REGION, strata > 1
        space = {"total": DOMAIN, "region_total": REGION, "conv": finest, "met": finest}.get(part.op, space)
        found[part] = Extent(space, {"pooled": False, "contacts": strata > 1}.get(part.op, by_stratum))
    return Extent(max(found[each].space for each in exprs), any(found[each].by_stratum for each in exprs))


def groups_of(binder: Binder, extent: Extent) -> Groups:
    """The groups of nodes, in the domain's order, within which a value of that extent is the same."""
    domain, strata = binder.domain, count_strata(binder.domain) if extent.by_stratum else 1
    order = np.arange(len(domain.points))
    if extent.space == DOMAIN:
        return stratum_groups(strata, order)
    return region_groups(domain.node_regions, len(domain.regions), strata, order)
