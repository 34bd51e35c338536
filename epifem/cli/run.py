"""`epifem run`: simulate a scenario and write everything that a user wants to look at."""

import shlex
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import click

from epifem.cli.scenarios import domain_of, open_scenario, scenario_argument
from epifem.cli.terminal import INTERRUPTED, progress, say, stop
from epifem.errors import EpifemError


@click.command()
@scenario_argument
@click.option(
    "-o",
    "--output",
    type=click.Path(file_okay=False, path_type=Path),
    metavar="FOLDER",
    help="Where the results go. Default: out/<scenario's name>.",
)
@click.option(
    "--paths", type=click.IntRange(min=1), metavar="N", help="Number of paths, instead of the scenario's."
)
@click.option(
    "--seed", type=click.IntRange(min=0), metavar="N", help="Random seed, instead of the scenario's."
)
@click.option(
    "--threads", type=click.IntRange(min=1), metavar="N", help="Number of threads. Default: one per core."
)
@click.option("--resume", is_flag=True, help="Go on with the interrupted run in the folder.")
@click.option("--force", is_flag=True, help="Replace the result in the folder.")
@click.option("--scheduler", metavar="ADDRESS", help="Share the paths among the workers of a Dask scheduler.")
def run(
    file: Path | None,
    example: str | None,
    output: Path | None,
    resume: bool,
    force: bool,
    scheduler: str | None,
    **overrides: int | None,
) -> None:
    """Simulate a scenario.

    Writes result.nc, a ParaView series, totals.csv, regions.csv, a picture and an HTML report.
    """
    if resume and force:
        raise click.UsageError(
            "--resume keeps the run in the folder and --force replaces it. Give one of them."
        )
    scenario = open_scenario(file, example)
    changes = {name: value for name, value in overrides.items() if value is not None}
    settings = {**scenario.settings("run"), **changes}
    folder = output or Path("out", scenario.path.stem)
    domain = domain_of(scenario)

    from epifem.results.outputs import write_outputs
    from epifem.simulation.simulate import simulate

    try:
        with _client(scheduler) as client:
            result = simulate(
                scenario.model,
                domain,
                scenario.initial,
                store=folder,
                resume=resume,
                force=force,
                client=client,
                progress=progress("Simulating"),
                **settings,
            )
        click.echo(repr(result))
        say("Writing the results")
        written = write_outputs(result, folder, title=scenario.path.stem)
    except KeyboardInterrupt:
        words = ["epifem", "run", *([file] if file else ["--example", example]), "-o", folder]
        for name, value in {**changes, **({"scheduler": scheduler} if scheduler else {})}.items():
            words += [f"--{name}", value]
        stop(f"Interrupted. To go on from here: {shlex.join(map(str, words))} --resume", INTERRUPTED)
    click.echo(f"\nIn {folder}:")
    for path in [folder / "result.nc", *written]:
        click.echo(f"  {path.relative_to(folder)}")


@contextmanager
def _client(scheduler: str | None) -> Iterator[Any]:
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
