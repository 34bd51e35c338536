"""Flows, read from "source -> target: rate"."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from epifem.errors import EpifemError, suggest
from epifem.expressions.parse import parse
from epifem.expressions.tree import Expr


@dataclass(frozen=True)
class Flow:
    """A flow between compartments. `rate` is per unit of time and of measure. Births have no source."""

    name: str
    source: str | None
    target: str | None
    rate: Expr


def parse_flow(name: str, text: str, compartments: Sequence[str]) -> Flow:
    match = (
        re.fullmatch(r"([^:>]*?)(?:->|→)([^:>]*):(.*)", text, re.DOTALL) if isinstance(text, str) else None
    )
    if not match:
        raise EpifemError(
            f'The flow {name!r} is {text!r}. Write it as "source -> target: rate"; births leave out the '
            "source and deaths the target."
        )
    source, target = match[1].strip() or None, match[2].strip() or None
    for end in (source, target):
        if end is not None and end not in compartments:
            raise EpifemError(
                f"Unknown compartment {end!r} in the flow {name!r}. {suggest(end, compartments)}"
            )
    if source == target:
        raise EpifemError(
            f"The flow {name!r} moves nobody. Give it a source and a different target, or one of them."
        )
    try:
        return Flow(name, source, target, parse(match[3].strip()))
    except EpifemError as error:
        raise EpifemError(f"In the flow {name!r}: {error}") from None
