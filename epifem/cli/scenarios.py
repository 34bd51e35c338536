"""What the commands share: opening a scenario, a packaged example or a result, and a cluster."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from epifem.cli.terminal import note
from epifem.errors import EpifemError, suggest
from epifem.files import packaged_folder

if TYPE_CHECKING:
    from epifem.domain.domain import Domain
    from epifem.model.model import Model
    from epifem.results.result import Result
    from epifem.scenario import Scenario


def scenario_argument(command: Callable[..., Any]) -> Callable[..., Any]:
    """Give a command the parameters `file` and `example`, to pass to `open_scenario`."""
    example = click.option("--example", metavar="NAME", help="Use a packaged scenario, such as ivory_coast.")
    file = click.argument("file", metavar="[SCENARIO]", required=False, type=click.Path(path_type=Path))
    return file(example(command))


def example_file(name: str) -> Path:
    folder = packaged_folder("examples")
    known = {path.stem: path for path in sorted(folder.glob("*.toml"))}
    if name not in known:
        raise EpifemError(f"There is no example {name!r}. {suggest(name, known)}")
    return known[name]


def open_scenario(file: Path | None, example: str | None) -> Scenario:
    if file is not None and example is None:
        path = file
    elif example is not None and file is None:
        path = example_file(example)
    else:
        raise click.UsageError("Name either a scenario file or an example, such as --example ivory_coast.")
    from epifem.scenario import read_scenario

    scenario = read_scenario(path)
    _note_constant_flows(scenario.model)
    return scenario


def _note_constant_flows(model: Model) -> None:
    """Point out a flow whose rate does not depend on its source.

    Those who are used to rates per head write "I -> R: gamma", which is valid and means something else.
    """
    from epifem.expressions.flows import parse_flow

    for name, text in model.flows.items():
        flow = parse_flow(name, text, model.compartments)
        if flow.source and flow.rate.names.isdisjoint({*model.compartments, *model.definitions, "N"}):
            note(
                f"The flow {name!r} ({text}) does not depend on how many are in {flow.source}. "
                f"If its rate is per head, multiply it by {flow.source}."
            )


def open_result(path: Path) -> Result:
    if path.suffix.lower() == ".toml":
        raise EpifemError(
            f"{path.name} is a scenario. Run it, then give the folder of its results, such as "
            f"{Path('out', path.stem)}."
        )
    from epifem.results.result import load

    return load(path)


def domain_of(scenario: Scenario) -> Domain:
    """The scenario's domain, with its notes shown."""
    for text in scenario.domain.notes:
        note(text)
    return scenario.domain


scheduler_option = click.option(
    "--scheduler", metavar="ADDRESS", help="Share the paths among the workers of a Dask scheduler."
)


@contextmanager
def dask_client(scheduler: str | None) -> Iterator[Any]:
    if scheduler is None:
        yield None
        return
    try:
        from distributed import Client
    except ImportError:
        raise EpifemError(
            "--scheduler needs Dask. Install it with: pip install 'dask[distributed]'"
        ) from None
    try:
        client = Client(scheduler, timeout=10)
    except (OSError, ValueError) as error:
        raise EpifemError(f"No Dask scheduler answers at {scheduler} ({error}). Check the address.") from None
    with client:
        yield client
