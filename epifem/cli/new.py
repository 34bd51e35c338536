"""`epifem new`: a commented scenario to start from."""

from pathlib import Path

import click

from epifem.cli.terminal import command_line
from epifem.errors import EpifemError


@click.command()
@click.argument("file", type=click.Path(dir_okay=False, path_type=Path), default="scenario.toml")
@click.option("--force", is_flag=True, help="Replace the file if it exists.")
def new(file: Path, force: bool) -> None:
    """Write a commented scenario that runs as it is. FILE defaults to scenario.toml."""
    file = file if file.suffix else file.with_suffix(".toml")
    if file.exists() and not force:
        raise EpifemError(f"{file} exists already. Choose another name, or replace it with --force.")
    file.parent.mkdir(parents=True, exist_ok=True)
    file.write_bytes(Path(__file__).with_name("template.toml").read_bytes())
    click.echo(f"Wrote {file}. Edit it, then: {command_line('epifem', 'run', file)}")
