"""The [domain] table: one key chooses how the domain is made, and the rest are that function's arguments."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from epifem.domain.domain import Domain
from epifem.errors import EpifemError, suggest
from epifem.model.serialization import call_by_name, require_arguments
from epifem.scenario.section import Section
from epifem.scenario.syntax import PATH_KEYS
from epifem.scenario.values import Values

# The key, and the constructor whose first argument it holds.
_SOURCES: dict[str, tuple[Callable[..., Domain], str]] = {
    "example": (Domain.example, "name"),
    "boundary": (Domain.from_boundary, "source"),
    "solid": (Domain.from_solid, "path"),
    "mesh": (Domain.read, "path"),
}
_SHAPES = ("interval", "rectangle", "disk", "box", "ball", "well_mixed")


class ExtrudeSection(Section):
    height: float
    size: float


class DomainSection(Section):
    example: str | None = None
    boundary: str | None = None
    solid: str | None = None
    mesh: str | None = None
    shape: str | None = None

    size: Any = None
    nodes: int | None = None
    regions: str | list[str] | None = None
    where: dict[str, Any] | None = None
    crs: Any = None
    refine: Any = None
    a: float | None = None
    b: float | None = None
    width: float | None = None
    height: float | None = None
    depth: float | None = None
    radius: float | None = None

    fields: dict[str, Any] | None = None
    refined: Any = None
    extrude: ExtrudeSection | None = None


@dataclass(frozen=True)
class DomainRecipe:
    """A checked way to make a domain. Meshing takes a while, so it waits until the rest is checked too."""

    constructor: Callable[..., Domain]
    arguments: dict[str, Any]
    fields: dict[str, Any]
    refined: list[Any]  # where, for each refinement in turn
    extrude: dict[str, float] | None

    def make(self) -> Domain:
        domain = call_by_name(self.constructor, self.arguments, "[domain]")
        for name, value in self.fields.items():
            try:
                domain = domain.with_fields(**{name: value})
            except EpifemError as error:
                raise EpifemError(f"domain.fields.{name}: {error}") from None
        for where in self.refined:
            domain = call_by_name(domain.refined, {"where": where}, "domain.refined")
        return call_by_name(domain.extrude, self.extrude, "domain.extrude") if self.extrude else domain


def domain_recipe(section: DomainSection, values: Values) -> DomainRecipe:
    arguments = section.given()
    fields, extrude = (
        values.each(arguments.pop("fields", {}), "domain.fields"),
        arguments.pop("extrude", None),
    )
    refined = _refinements(values(arguments.pop("refined", 0), "domain.refined"))
    sources = [key for key in (*_SOURCES, "shape") if key in arguments]
    if len(sources) != 1:
        found = f", not {' and '.join(sources)}" if sources else ""
        raise EpifemError(f"[domain] needs exactly one of {', '.join(_SOURCES)} or shape{found}.")
    (key,) = sources
    first = arguments.pop(key)
    if "refine" in arguments:
        arguments["refine"] = values(arguments["refine"], "domain.refine")
    try:
        if key != "shape":
            constructor, name = _SOURCES[key]
            arguments[name] = values.file(first) if key in PATH_KEYS else first
        elif first in _SHAPES:
            constructor = getattr(Domain, first)
        else:
            raise EpifemError(f"There is no such shape. {suggest(first, _SHAPES)}")
        require_arguments(constructor, arguments)
    except EpifemError as error:
        raise EpifemError(f"[domain] with {key} = {first!r}: {error}") from None
    return DomainRecipe(constructor, arguments, fields, refined, extrude)


def _refinements(given: Any) -> list[Any]:
    """`refined` is how many times to refine everywhere, or where to refine once, or a list of such places."""
    if not isinstance(given, int | float):
        return given if isinstance(given, list) else [given]
    if given not in range(31):
        raise EpifemError(
            f'domain.refined is {given}. Give how often to halve the edges, such as 1, or where: "x < 10".'
        )
    return [None] * int(given)
