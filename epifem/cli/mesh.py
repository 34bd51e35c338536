"""`epifem mesh`: turn a boundary or a solid into a domain file, and say how good the mesh is."""

from pathlib import Path
from typing import Any

import click

from epifem.cli.terminal import number_or_text
from epifem.errors import EpifemError

_SOLIDS = (".stl", ".step", ".stp")
_RASTERS = (".tif", ".tiff", ".asc", ".img")


@click.command()
@click.argument("source", type=click.Path(path_type=Path))
@click.option(
    "-o", "--output", type=click.Path(path_type=Path), help="Save as .nc, .vtu, .vtk, .msh or .xdmf."
)
@click.option("--size", metavar="KM", help="The edge length: a number, or an expression in lon and lat.")
@click.option("--nodes", type=int, help="A rough node count, instead of a size.  [default: 10000]")
@click.option("--regions", metavar="ATTRIBUTE", help="The attribute that names the regions.")
@click.option(
    "--where", multiple=True, metavar="ATTRIBUTE=VALUE", help="Keep these features. May be repeated."
)
@click.option("--crs", help='The coordinate system, if the file has none: EPSG:32630, say, or "planar".')
@click.option("--refine", metavar="FILE[:COLUMN]", help="Be finer where a raster or a town list has people.")
@click.option("--force", is_flag=True, help="Replace the output file if it exists.")
def mesh(
    source: Path, output: Path | None, size: str | None, nodes: int | None, force: bool, **options: Any
) -> None:
    """Mesh a boundary, a closed STL surface or a STEP solid."""
    from epifem.domain.domain import Domain

    refine = options["refine"] or ""
    if output is not None and output.resolve() in {
        Path(each).resolve() for each in (source, refine, refine.rpartition(":")[0])
    }:
        raise EpifemError(f"Saving would overwrite {output.name}. Give another name to -o.")
    if output is not None and output.exists() and not force:
        raise EpifemError(f"{output} exists. Give another name to -o, or replace it with --force.")
    if source.suffix.lower() in _SOLIDS:
        for name in filter(options.get, options):
            raise EpifemError(f"--{name} is for boundaries, and {source.name} is a solid. Leave it out.")
        domain = Domain.from_solid(source, number_or_text(size), nodes)
    else:
        options.update(where=_filter(options["where"]), refine=_people(options["refine"]))
        domain = Domain.from_boundary(source, number_or_text(size), nodes, **options)
    quality = domain.quality()
    lines = {
        "Nodes": f"{quality.nodes:,}",
        "Cells": f"{quality.cells:,}",
        "Area" if domain.dim == 2 else "Volume": f"{quality.measure:,.7g}{' km2' * domain.geographic}",
        "Smallest angle": f"{quality.smallest_angle:.1f} degrees",
        "Wrong-sign edges": f"{quality.wrong_sign_edges:,} of {quality.edges:,}",
        "Connected pieces": f"{quality.pieces:,}",
    }
    if domain.regions:
        lines["Regions"] = f"{len(domain.regions):,}"
    if domain.crs is not None:
        lines["Projection"] = domain.crs.name
    if output is not None:
        lines["Saved"] = str(domain.save(output))
    for title, text in lines.items():
        click.echo(f"{title:18}{text}")


def _filter(conditions: tuple[str, ...]) -> dict[str, Any]:
    where: dict[str, list[str]] = {}
    for condition in conditions:
        attribute, equals, value = condition.partition("=")
        if not equals:
            raise EpifemError(f"--where {condition} has no value. Write it as in --where name=Norway.")
        where.setdefault(attribute.strip(), []).append(value)
    return {attribute: values if len(values) > 1 else values[0] for attribute, values in where.items()}


def _people(text: str | None) -> Any:
    from epifem.data.spatial import Points, Raster

    if text is None:
        return None
    if Path(text).suffix.lower() in _RASTERS:
        return Raster(text, "count")
    path, _, column = text.rpartition(":")
    return Points(path, column) if Path(path).is_file() else Points(text, None)
