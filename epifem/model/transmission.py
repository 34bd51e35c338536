"""The chains by which a rare infection renews itself.

Near a state without infection, a flow that needs two rare compartments at once does not happen. What is left
is a graph: people move on by themselves, carriers shed, and carriers drive flows out of the susceptible. The
compartments on its cycles carry the infection.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence

from epifem.model.influence import Influence, reached

Links = list[tuple[str | None, str | None]]


def backwards(links: Links) -> Links:
    return [(b, a) for a, b in links]


def moves(flows: Iterable[Influence], avoiding: Iterable[str | None] = ()) -> Links:
    """The transfers, but for those into or out of some compartments."""
    ends = {None, *avoiding}
    return [(f.source, f.target) for f in flows if f.source not in ends and f.target not in ends]


class Transmission:
    """The graph for a model's flows. The compartments of `healthy` are known to carry nothing.

    carriers: those on a cycle, or on the way from one cycle to another.
    cycles: the carriers of each infection that can renew itself.
    links: from each compartment to those that a trace of it feeds.
    """

    def __init__(
        self, compartments: Sequence[str], flows: Sequence[Influence], healthy: Iterable[str] = ()
    ) -> None:
        self.flows, self.order = flows, list(compartments)
        self.driven = [f for f in flows if f.source and f.target and f.drivers]
        self.spontaneous = [f for f in flows if f.spontaneous]
        self.susceptible = self._susceptible(set(healthy))
        while True:
            self._find_cycles()
            more = {str(f.source) for f in self.driven} - self.carriers - self.susceptible
            if not more:
                break
            self.susceptible |= more

    def _susceptible(self, found: set[str]) -> set[str]:
        """The sources of driven flows, less those that are infected already, as when contacts are traced."""
        drivers = {name for f in self.driven for name in f.drivers}
        targets = {f.target for f in self.driven}
        born = {f.target for f in self.flows if not f.source}
        leading = reached(drivers, backwards(moves(self.spontaneous)))
        sources = {str(f.source) for f in self.driven}

        def rank(name: str) -> tuple[int, ...]:
            """Imports can lead everyone to infection. The susceptible are then where people begin."""
            upstream = len(reached([name], backwards(moves(self.flows))))
            facts = (name in leading, name in drivers, name in targets, upstream, name not in born)
            return (*facts, self.order.index(name))

        for name in sorted(sources, key=rank):
            if name in found:
                continue
            if name in leading:
                infected = reached(
                    (f.target for f in self.driven if f.source in found), moves(self.flows, found)
                )
                if name in infected and reached([name], self._progress(found)) & drivers - found:
                    continue
            found |= {name} | sources & reached([name], moves(self.spontaneous, (targets | drivers) - {name}))
        return found

    def _progress(self, susceptible: set[str]) -> Links:
        """How the others move on by themselves. An import that reaches the recovered too is no relapse."""
        imported = {f.target for f in self.driven if f.spontaneous and f.source in susceptible}
        return moves((f for f in self.spontaneous if not (f.drivers and f.target in imported)), susceptible)

    def _find_cycles(self) -> None:
        healthy = self.susceptible
        contacts: Links = [
            (name, f.target)
            for f in self.driven
            if f.source in healthy and f.target not in healthy
            for name in f.drivers - healthy
        ]
        # Births that the susceptible bring about too are no shedding.
        shedding: Links = [
            (name, f.target)
            for f in self.flows
            if not f.source and f.target not in healthy and f.drivers.isdisjoint(healthy)
            for name in f.drivers
        ]
        self.links = self._progress(healthy) + shedding + contacts
        onward = {name: reached([name], self.links) for name in {b for _, b in contacts}}
        seeds = {b for a, b in contacts if a in onward[b]}
        self.cycles: list[set[str]] = []
        for name in self.order:
            if name in seeds and not any(name in cycle for cycle in self.cycles):
                self.cycles.append(onward[name] & reached([name], backwards(self.links)))
        downstream = reached(seeds, self.links + moves(self.flows, healthy))
        self.carriers = downstream & reached(seeds, backwards(self.links))
