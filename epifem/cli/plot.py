"""`epifem plot`: the pictures of `result.plot`, from a saved result."""

import inspect
import itertools
from pathlib import Path
from typing import Any

import click

from epifem.cli.scenarios import open_result
from epifem.cli.terminal import number_or_text

_PICTURES = ("overview", "curves", "regions", "map", "spacetime", "slices", "animation")


@click.command()
@click.argument("result", type=click.Path(path_type=Path))
@click.argument("picture", type=click.Choice(_PICTURES), default="overview")
@click.option(
    "-o",
    "--output",
    type=click.Path(dir_okay=False, path_type=Path),
    metavar="FILE",
    help="A .png, .pdf or .svg; .gif or .mp4 for an animation. Default: beside the result.",
)
@click.option("--name", multiple=True, help="A compartment, flow or map, such as I. Curves take several.")
@click.option("--time", multiple=True, help="A time or a date. A map takes several. Default: the peak.")
@click.option("--regions", multiple=True, metavar="NAME", help="Show only this region; may be repeated.")
@click.option("--log", is_flag=True, help="Use a logarithmic scale.")
@click.option("--share", is_flag=True, help="Give all regions one vertical scale.")
@click.option("--cmap", metavar="NAME", help="A matplotlib colour map.")
@click.option("--at", type=float, nargs=3, metavar="X Y Z", help="The point that the slices go through.")
@click.option("--fps", type=click.IntRange(min=1), metavar="N", help="Frames per second of an animation.")
def plot(result: Path, picture: str, output: Path | None, **options: Any) -> None:
    """Draw a picture of a result (a run's folder, or its result.nc)."""
    from epifem.results.export.ownership import is_foreign, record

    draw = getattr(open_result(result).plot, picture)
    takes = inspect.signature(draw).parameters
    options["time"] = tuple(map(number_or_text, options["time"]))
    arguments = {}
    for option, value in options.items():
        if not value:
            continue
        name = "names" if option == "name" and "names" in takes else option
        if name not in takes:
            raise click.UsageError(f"--{option} does not apply to the picture {picture!r}.")
        if name == "name" or (name == "time" and (picture != "map" or len(value) == 1)):
            if len(value) > 1:
                raise click.UsageError(f"The picture {picture!r} takes --{option} once.")
            (value,) = value
        arguments[name] = value
    folder = result if result.is_dir() else result.parent
    suffix = "gif" if picture == "animation" else "png"
    names = (folder / f"{picture}{f'_{number}' * (number > 1)}.{suffix}" for number in itertools.count(1))
    path = output or next(itertools.filterfalse(is_foreign, names))
    draw(path=path, **arguments)
    if output is None and suffix == "gif":
        record(path)
    click.echo(path)
