"""Keeping a command from writing over what its scenario reads."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

from epifem.errors import EpifemError

if TYPE_CHECKING:
    from epifem.scenario import Scenario


def spare_inputs(scenario: Scenario, outputs: Iterable[Path]) -> None:
    """Refuse outputs that are the scenario or a file that it names, by whatever path or link."""
    from epifem.scenario.syntax import read_toml

    inputs = [scenario.path]
    for text in set(_texts(read_toml(scenario.path))):
        with suppress(OSError, ValueError, RuntimeError):  # a formula need not be a possible path
            path = scenario.path.parent / Path(text).expanduser()
            inputs += [path] * path.is_file()
    for output in outputs:
        if output.exists() and any(map(output.samefile, inputs)):
            raise EpifemError(
                f"The results would replace {output}, which {scenario.path.name} reads. Write them elsewhere."
            )


def _texts(value: object) -> Iterator[str]:
    if isinstance(value, str):
        yield value
    elif isinstance(value, dict | list):
        for each in value.values() if isinstance(value, dict) else value:
            yield from _texts(each)
