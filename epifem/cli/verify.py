"""`epifem verify`: how far a scenario's results are from converged."""

from pathlib import Path

import click

import epifem
from epifem.cli.analyse import _figure
from epifem.cli.scenarios import dask_client, domain_of, open_scenario, scenario_argument, scheduler_option
from epifem.cli.terminal import progress
from epifem.errors import EpifemError


@click.command()
@scenario_argument
@click.option(
    "--paths", type=click.IntRange(min=1), metavar="N", help="Number of paths, instead of the scenario's."
)
@click.option(
    "--seed", type=click.IntRange(min=0), metavar="N", help="Random seed, instead of the scenario's."
)
@click.option(
    "--threads", type=click.IntRange(min=1), metavar="N", help="Number of threads. Default: one per core."
)
@click.option(
    "--mesh",
    type=click.Path(dir_okay=False, path_type=Path),
    metavar="FILE",
    help="Write the domain, refined where its error is, to a .nc or .vtu file.",
)
@click.option("--force", is_flag=True, help="Replace the file if it exists.")
@scheduler_option
def verify(
    file: Path | None,
    example: str | None,
    mesh: Path | None,
    force: bool,
    scheduler: str | None,
    **overrides: int | None,
) -> None:
    """Estimate the errors that the step and the mesh put in a scenario's results.

    Repeats the run with shorter steps and on finer meshes, and says which would give 1%.
    """
    scenario = open_scenario(file, example)
    settings = scenario.settings("run") | {name: each for name, each in overrides.items() if each is not None}
    if mesh and mesh.suffix.lower() not in (".nc", ".vtu"):
        raise EpifemError(f"--mesh is {mesh}. Give a file that ends in .nc or .vtu.")
    if mesh and mesh.exists() and not force:
        raise EpifemError(f"{mesh} exists. Choose another file, or replace it with --force.")
    domain = domain_of(scenario)
    with dask_client(scheduler) as client:
        table = epifem.verify(
            scenario.model,
            domain,
            scenario.initial,
            client=client,
            progress=progress("Verifying"),
            **settings,
        )
    click.echo(table.to_string(float_format=_figure))
    click.echo(table.advice.splitlines()[0])  # the other lines were shown as notes
    if mesh:
        for where in table.refine_where:
            domain = domain.refined(where)
        click.echo(f"Wrote {domain.save(mesh)}, with {len(domain.points):,} nodes", err=True)
