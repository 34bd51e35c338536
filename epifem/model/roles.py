"""Which compartments are infected and which flows are new infections, derived from the model's dynamics."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import TYPE_CHECKING

from epifem.errors import listing
from epifem.model.influence import Influence, influences, reached
from epifem.model.transmission import Transmission, backwards, moves

if TYPE_CHECKING:
    from epifem.model.model import Model

_Texts = tuple[tuple[str, str], ...]


@dataclass(frozen=True)
class Roles:
    """The parts that a model's compartments and flows play. All but `people` are empty with no infection."""

    infected: tuple[str, ...]  # what peaks and prevalence count
    infections: tuple[str, ...]  # the flows that infect somebody who was not
    susceptible: tuple[str, ...]
    people: tuple[str, ...]  # all that the susceptible can become or come from: no reservoir, no counter
    carriers: tuple[str, ...]  # what R0 follows: the infected, less hosts that pass nothing on
    doubts: tuple[str, ...]  # where the dynamics allow another reading: the choice made, and the remedy
    doubts_on_r0: tuple[str, ...]  # those of them that bear on the spread, and not only on what is counted

    def __str__(self) -> str:
        if not self.infected:
            return "No compartment is found to carry infection."
        infected, infections = (listing(each, 12, str) or "none" for each in (self.infected, self.infections))
        return f"Infected: {infected}. New infections: {infections}."


def roles(model: Model, infected: Iterable[str] | None = None) -> Roles:
    """The roles in a model. Compartments that are named, here or in the model, are taken as the infected."""
    return _roles(*_structure(model), frozenset(infected or model.infected or ()))


def missing_stages(model: Model, infected: Iterable[str]) -> list[str]:
    """The compartments that `infected` leaves out, though infection passes through them and comes back.

    A rival strain is not among them: it may be left out, to ask whether this one can invade it.
    """
    links, chosen = _graph(*_structure(model))[0].links, set(infected)
    cycle = reached(chosen, links) & reached(chosen, backwards(links))
    return [name for name in model.compartments if name in cycle - chosen]


def _structure(model: Model) -> tuple[tuple[str, ...], _Texts, _Texts]:
    """All that the roles depend on."""
    definitions = {name: str(text) for name, text in model.definitions.items()}
    if "N" not in (*model.compartments, *model.parameters):
        definitions.setdefault("N", "")
    return model.compartments, tuple(model.flows.items()), tuple(definitions.items())


@lru_cache(maxsize=64)
def _graph(names: tuple[str, ...], flows: _Texts, definitions: _Texts) -> tuple[Transmission, list[str]]:
    """The graph without what spreads by contact but seems no disease, such as awareness; and the doubts."""
    found = influences(names, dict(flows), dict(definitions))
    graph, healthy, doubts = Transmission(names, found), set[str](), []
    for cycle, dropped in _behaviours(graph):
        healthy |= cycle if dropped else set()
        rest = graph.carriers - cycle
        doubts.append(
            f"{_names(names, cycle)} spreads by contact, and may be a behaviour or a second infection. It is "
            f"taken for {'a behaviour' if dropped else 'an infection'}. "
            + _remedy(names, rest if dropped else graph.carriers, graph.carriers if dropped else rest)
        )
    return Transmission(names, found, healthy) if healthy else graph, doubts


def _behaviours(graph: Transmission) -> Iterator[tuple[set[str], bool]]:
    """Cycles that leave no trace, beside a disease of the same people; and whether to leave each out."""
    healthy = reached(graph.susceptible, moves(graph.spontaneous, graph.carriers))

    def sources(cycle: set[str]) -> set[str | None]:
        return {f.source for f in graph.driven if f.target in cycle} - cycle

    def exits(cycle: set[str]) -> set[str | None]:
        return {f.target for f in graph.spontaneous if f.source in cycle} - cycle

    def has_aftermath(cycle: set[str]) -> bool:
        return bool(exits(cycle) - {None} - (healthy - graph.susceptible) - sources(cycle))

    def leaves_no_trace(cycle: set[str]) -> bool:
        """Recovering to a state of lower risk is a trace."""
        returns = exits(cycle) & graph.susceptible
        return not has_aftermath(cycle) and (not returns or sources(cycle) & graph.susceptible <= returns)

    for cycle in filter(leaves_no_trace, graph.cycles):
        for other in (each for each in graph.cycles if each != cycle and sources(each) & sources(cycle)):
            driven = [f for f in graph.driven if f.drivers & other]
            catches = any(f.source in cycle and f.target in other for f in driven)
            prompted = any(f.source in graph.susceptible and f.target in cycle for f in driven)
            endless = not exits(cycle) and bool(exits(other))
            if endless or has_aftermath(other) or (catches and prompted):
                yield cycle, endless or catches
                break


@lru_cache(maxsize=64)
def _roles(names: tuple[str, ...], texts: _Texts, definitions: _Texts, given: frozenset[str]) -> Roles:
    graph, doubts = _graph(names, texts, definitions)
    flows, infected = graph.flows, set(given or graph.carriers)
    entering = [f for f in flows if f.source and f.target in infected and f.source not in infected]
    on_counts: list[str] = []
    if given:
        doubts, carriers = [], infected
        relapsing = graph.carriers & reached(infected, moves(graph.spontaneous, graph.susceptible))
        found = [f for f in entering if f.drivers or f.source not in relapsing] or entering
    else:
        doubts, carriers = list(doubts), infected | _imported(graph)
        exposed = {f.source for f in entering if f.drivers & infected}
        found = [f for f in entering if f.source in exposed]
        found += _dead_ends(graph, exposed, infected, on_counts)
    sources = {f.source for f in found}
    people = reached(sources, moves(flows) + backwards(moves(flows))) or set(names)
    births = [f for f in flows if not f.source and f.target in infected]
    # Beside true transmissions, a birth is a new case only from an infected parent: no import, no shedding.
    inherited = [f for f in births if f.target in people and f.drivers and f.drivers <= infected]
    found = found + inherited if found else births
    tallies = {f.target for f in flows if not f.source and f.uses & infected} - people
    if tallies and ("N", "") in definitions and any(len(f.uses) == len(names) for f in found):
        doubts.append(
            f"N is the sum of all compartments, so it includes {_names(names, tallies)}, which holds no "
            f'people. Give definitions={{"N": "{" + ".join(_ordered(names, people))}"}}.'
        )
    return Roles(
        infected=_ordered(names, infected),
        infections=_ordered([f.name for f in flows], {f.name for f in found}),
        susceptible=_ordered(names, sources),
        people=_ordered(names, people),
        carriers=_ordered(names, carriers),
        doubts=(*doubts, *on_counts),
        doubts_on_r0=tuple(doubts),
    )


def _imported(graph: Transmission) -> set[str]:
    """Where people are on their way to the carriers though nobody here infected them, as travellers are."""
    links = moves(graph.spontaneous, graph.susceptible)
    everything = moves(graph.flows, graph.carriers)
    healthy = reached(graph.susceptible, everything) | reached(graph.susceptible, backwards(everything))
    return reached(graph.carriers, backwards(links)) - healthy


def _dead_ends(
    graph: Transmission, exposed: set[str | None], infected: set[str], doubts: list[str]
) -> list[Influence]:
    """The infections of people who will pass nothing on. It adds to `infected` and `doubts`.

    Prevalence also sends the healthy into quarantine or to be vaccinated. The infected differ in going on to
    where the carriers go, such as hospital or recovery.
    """
    names, carriers, found = graph.order, graph.carriers, []
    everywhere = moves(graph.flows)
    hosts = reached(carriers, everywhere + backwards(everywhere))
    at_risk = {str(name) for name in exposed}
    onward = moves(graph.spontaneous, carriers)
    onward = [(a, b) for a, b in onward if a not in at_risk]
    exits = {f.target for f in graph.spontaneous if f.source in carriers} - carriers
    after = reached(exits, onward)
    healthy = reached(at_risk, moves(graph.spontaneous, carriers))
    for flow in (f for f in graph.driven if f.drivers & carriers and f.target not in carriers):
        target, later = str(flow.target), reached([flow.target], onward) - {flow.target}
        if flow.source not in hosts:
            path = reached([target], moves(graph.spontaneous, [str(flow.source)]))
            stages = {target} | {a for a, _ in moves(graph.spontaneous, [str(flow.source)]) if a in path}
            infected.update(map(str, stages))
            found.append(flow)
            doubts.append(
                f"The flow {flow.name!r} infects hosts that pass nothing on, so the rates do not show how "
                f"long they stay infected. They count as such in {_names(names, stages)}. "
                + _remedy(names, infected)
            )
        elif flow.source in at_risk and target not in at_risk and (flow.spontaneous, later) != (True, set()):
            next_steps = {b for a, b in onward if a == target}
            ill, returns = bool(later & after - healthy), bool(next_steps & at_risk)
            # With no trace of its own, an infection ends just as a quarantine does.
            unclear = bool(later & after - at_risk) or flow.source in exits & next_steps
            counted = (ill or (unclear and not later & at_risk and target not in healthy)) and not returns
            found += [flow] * counted
            if (target in after - healthy) or (unclear and not (ill and counted)):
                doubts.append(
                    f"The flow {flow.name!r} follows prevalence, but {target} infects nobody, so it may "
                    f"infect people or protect them. It is {'' if counted else 'not '}counted among the "
                    f"infections. Only flows into `infected` count once you give it: "
                    f"{_argument(names, infected)} leaves it out, and {_argument(names, {*infected, target})}"
                    " takes it in."
                )
    return found


def _ordered(names: Sequence[str], chosen: Iterable[str | None]) -> tuple[str, ...]:
    return tuple(filter(set(chosen).__contains__, names))


def _names(names: Sequence[str], chosen: Iterable[str | None]) -> str:
    return listing(_ordered(names, chosen), 12, str)


def _argument(names: Sequence[str], chosen: Iterable[str]) -> str:
    return "infected=[" + ", ".join(f'"{name}"' for name in _ordered(names, chosen)) + "]"


def _remedy(names: Sequence[str], taken: Iterable[str], other: Iterable[str] | None = None) -> str:
    instead = "list others" if other is None else f"give {_argument(names, other)}"
    return f"Give the model {_argument(names, taken)} to confirm that, or {instead}."
