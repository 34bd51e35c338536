"""Which compartments carry infection and which flows are new infections, read from the flows."""

from collections.abc import Iterable
from dataclasses import dataclass

from epifem.expressions import ZERO, Expr, parse, substitute, symbol, total
from epifem.expressions.flows import Flow, parse_flow
from epifem.expressions.names import Scope
from epifem.model.model import Model


@dataclass(frozen=True)
class Roles:
    infected: tuple[str, ...]
    infections: tuple[str, ...]
    susceptible: tuple[str, ...]
    people: tuple[str, ...]  # all that the susceptible can become or come from: no reservoir, no counter


def roles(model: Model, infected: Iterable[str] | None = None) -> Roles:
    """The parts that a model's compartments and flows play in infection. All are empty if there is none.

    An infection is a flow into the infected compartments from outside them.
    """
    flows = _expanded_flows(model)
    chosen = set(infected or model.infected or _infer_infected(flows, model.compartments))
    entering = [flow for flow in flows if flow.target in chosen and flow.source not in chosen]
    sources = {flow.source for flow in entering if flow.source}
    transfers = [(flow.source, flow.target) for flow in flows if flow.source and flow.target]
    people = _reached(sources, transfers + [(b, a) for a, b in transfers]) or set(model.compartments)
    # Beside true transmissions, a birth into the infected is shedding or importation, not a new case.
    infections = [flow for flow in entering if flow.source is not None] or entering
    return Roles(
        infected=tuple(name for name in model.compartments if name in chosen),
        infections=tuple(flow.name for flow in infections),
        susceptible=tuple(
            name for name in model.compartments if any(flow.source == name for flow in infections)
        ),
        people=tuple(name for name in model.compartments if name in people),
    )


def missing_stages(model: Model, infected: Iterable[str]) -> list[str]:
    """The compartments that `infected` leaves out, though infection passes through them and comes back.

    A rival strain is not among them: it may be left out, to ask whether this one can invade it.
    """
    flows, chosen = _expanded_flows(model), set(infected)
    carriers = chosen | _infer_infected(flows, model.compartments)
    links = [
        (name, flow.target)
        for flow in flows
        for name in carriers
        if flow.target in carriers
        and name in _numerator(substitute(flow.rate, dict.fromkeys(carriers - {name}, ZERO))).names
    ]
    cycle = _reached(chosen, links) & _reached(chosen, [(b, a) for a, b in links])
    return [name for name in model.compartments if name in cycle - chosen]


def _expanded_flows(model: Model) -> list[Flow]:
    """The flows with definitions written out."""
    texts = {name: str(text) for name, text in model.definitions.items()}
    if "N" not in (*model.compartments, *model.parameters):
        texts.setdefault("N", "")

    def expand(rate: Expr) -> Expr:
        return substitute(rate, {name: scope(name) for name in rate.names})

    def define(name: str) -> Expr:
        return expand(parse(texts[name])) if texts[name] else total(map(symbol, model.compartments))

    scope = Scope[Expr](texts, define, symbol, hidden=texts)
    flows = (parse_flow(name, text, model.compartments) for name, text in model.flows.items())
    return [Flow(flow.name, flow.source, flow.target, expand(flow.rate)) for flow in flows]


def _infer_infected(flows: list[Flow], compartments: tuple[str, ...]) -> set[str]:
    """The compartments on the way from a transmission's target to one that drives a transmission."""
    transfers = [flow for flow in flows if flow.source and flow.target]
    drivers = {flow.name: _drivers(flow, compartments) for flow in transfers}
    others = [(flow.source, flow.target) for flow in transfers if not drivers[flow.name]]
    transmissions = [flow for flow in transfers if drivers[flow.name]]
    sources = {flow.source for flow in transmissions}
    links = [(a, b) for a, b in others if a and b and a not in sources and b not in sources]
    targets = {flow.target for flow in transmissions if flow.target}
    infectious = {name for names in drivers.values() for name in names}
    downstream = _reached(targets, links)
    # Shedding into a reservoir is a birth driven by the infected.
    links += [
        (name, f.target) for f in flows if f.target and not f.source for name in f.rate.names & downstream
    ]
    return _reached(targets, links) & _reached(infectious, [(b, a) for a, b in links]) - sources


def _drivers(flow: Flow, compartments: tuple[str, ...]) -> set[str]:
    """The other compartments whose presence switches on a term of this flow's rate."""

    def alone(*present: str | None) -> Expr:
        rate = substitute(flow.rate, {name: ZERO for name in compartments if name not in present})
        return _numerator(rate)

    drivers = {
        name for name in compartments if name != flow.source and name in alone(flow.source, name).names
    }
    follows_everyone = len(drivers) == len(compartments) - 1 > 1 and alone(flow.source) != ZERO
    return set() if follows_everyone else drivers


def _numerator(rate: Expr) -> Expr:
    """The rate with its divisors dropped: the N under a contact rate drives nothing."""
    if rate.op == "/":
        return _numerator(rate.args[0])
    return Expr(rate.op, tuple(map(_numerator, rate.args))) if rate.args else rate


def _reached(start: set[str], links: list[tuple[str, str]]) -> set[str]:
    reached = set(start)
    while more := {b for a, b in links if a in reached} - reached:
        reached |= more
    return reached
