"""A model's contacts, commuting, travel and ageing, bound to its initial population."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import cast

import numpy as np

from epifem.data.trip_matrix import trips_per_head
from epifem.domain.stratified import count_strata, unstratified
from epifem.engine.structure.network import Network, routes_of
from epifem.errors import EpifemError, warn
from epifem.expressions import ONE, ZERO, Expr, substitute
from epifem.expressions.flows import Flow
from epifem.model.commuting import AnyTrips
from epifem.model.temporal import Series, Switching
from epifem.simulation.binding.binder import Binder
from epifem.simulation.binding.extents import NODE, REGION, Extent, extent_of, groups_of


@dataclass(frozen=True)
class Structure:
    """What ties strata and regions together. Nodes are in the domain's order."""

    contacts: Mapping[str | None, np.ndarray] = field(default_factory=dict)  # by setting; None for their sum
    commuting: Network | None = None
    travel: Mapping[str, Network] = field(default_factory=dict)
    ageing: np.ndarray | None = None

    def coefficients(self) -> list[Expr]:
        networks = filter(None, [self.commuting, *self.travel.values()])
        return [expr for network in networks for expr in network.coefficients]

    def substituted(self, meanings: Mapping[str, Expr]) -> "Structure":
        def new(network: Network) -> Network:
            return replace(
                network,
                factor=substitute(network.factor, meanings),
                table=substitute(network.table, meanings),
            )

        travel = {name: new(network) for name, network in self.travel.items()}
        return replace(self, commuting=self.commuting and new(self.commuting), travel=travel)


def bind_structure(
    binder: Binder, flows: Sequence[Flow], initial: Sequence[Expr], meeting: Collection[str] | None
) -> Structure:
    """The structure for the very first state `initial`. `meeting` are the names in met(), if it is used."""
    model, strata = binder.model, count_strata(binder.domain)

    def population(members: Collection[str]) -> np.ndarray:
        """(strata, nodes), of `members` and all who can become them, but no other species or reservoir."""
        ends, people = [{flow.source, flow.target} - {None} for flow in flows], set(members)
        for _ in model.compartments:
            people = people.union(*(each for each in ends if each & people))  # type: ignore[arg-type]
        starts = zip(model.compartments, initial, strict=True)
        exprs = [
            expr
            for name, expr in starts
            if name in people or not members or not any(name in each for each in ends)
        ]
        binder.structural.update(*(expr.names for expr in exprs))
        return np.sum(
            [binder.inputs.at_start(expr, len(binder.domain.weights)) for expr in exprs], axis=0
        ).reshape(strata, -1)

    contacts: dict[str | None, np.ndarray] = {}
    if model.strata is not None and isinstance(model.strata.contacts, Mapping):
        contacts = {name: np.array(matrix) for name, matrix in model.strata.contacts.items()}
        if model.strata.reciprocal:
            sizes = population(meeting or ()) @ unstratified(binder.domain).weights
            if not sizes.all():
                raise EpifemError(
                    "Reciprocal contacts need people in every stratum at the start. Give each some."
                )
            contacts = {name: (each + each.T * sizes / sizes[:, None]) / 2 for name, each in contacts.items()}
        contacts[None] = np.sum(list(contacts.values()), axis=0)
    commuting = None
    if model.commuting is not None and meeting is None:
        warn("No rate uses met(), so the commuting has no effect. Write met(I, N) in place of I / N.")
    elif model.commuting is not None and meeting is not None:
        commuting = _network(binder, model.commuting.trips, population(meeting).sum(axis=0), ("commuting",))
    travel = {
        name: _network(binder, trips, population([name]).sum(axis=0), ("travel", f"travel.{name}"))
        for name, trips in model.travel.items()
    }
    ageing = (
        np.array(model.strata.ageing) if model.strata is not None and any(model.strata.ageing or ()) else None
    )
    return Structure(contacts, commuting, travel, ageing)


def _network(binder: Binder, trips: AnyTrips, density: np.ndarray, names: tuple[str, ...]) -> Network:
    """`names` are those by which a Change scales these trips."""
    domain, table, tables = unstratified(binder.domain), ZERO, [trips]
    if isinstance(trips, Series | Switching):
        tables = cast(list[AnyTrips], list(trips.values))
        numbered = replace(trips, values=range(len(tables)))
        if isinstance(trips, Series) and trips.kind == "linear" and trips.period is not None:
            raise EpifemError("A Series of Trips that repeats cannot be linear. Give kind='steps'.")
        table = binder.coefficient(numbered, f"the {names[0]}")
    matrices = [trips_per_head(each, domain, density) for each in tables]  # type: ignore[arg-type]
    people = np.bincount(domain.node_regions + 1, density * domain.weights, len(domain.regions) + 1)
    leaving = np.max([np.ravel(matrix.sum(axis=1)) for matrix in matrices], axis=0)
    if names[0] == "commuting" and leaving.max() > 1 + 1e-6:
        worst = leaving.argmax()
        raise EpifemError(
            f"{domain.regions[worst]} has {leaving[worst] * people[worst + 1]:,.6g} commuters, more than its "
            f"{people[worst + 1]:,.6g} residents at the start. Check the trips and the initial state, which "
            f"must both count people."
        )
    # Those who go where nobody lives spread evenly there.
    density = np.where(people[domain.node_regions + 1] > 0, density, 1.0)
    people = np.bincount(domain.node_regions + 1, density * domain.weights, len(people))
    for region in np.flatnonzero(
        (people[1:] == 0) & (np.ravel(sum(each.sum(axis=0) for each in matrices)) > 0)
    )[:1]:
        raise EpifemError(f"Trips lead to {domain.regions[region]}, which has no node. Use a finer mesh.")
    factor = binder.changed(ONE, names)
    if extent_of(binder, factor).space == NODE:
        raise EpifemError(
            f"The Change of {names[0]!r} differs within a region. Give one factor for each region."
        )
    shape = np.tile(density / people[domain.node_regions + 1], count_strata(binder.domain))
    groups = groups_of(binder, Extent(REGION, True))
    return Network(routes_of(matrices), groups, shape, binder.domain.weights, domain.regions, factor, table)
