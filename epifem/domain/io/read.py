"""From a file or a mesh object to the parts of a domain."""

import os
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import Any

from epifem.domain.io import ugrid
from epifem.domain.io.objects import from_object
from epifem.domain.io.repair import RawMesh, named_fields, tidy
from epifem.domain.io.write import NODE_REGIONS
from epifem.domain.parts import Parts
from epifem.errors import EpifemError, warn
from epifem.readers.text import existing_file


def read(source: Any) -> Parts:
    if not isinstance(source, str | os.PathLike):
        return _finish(from_object(source))
    path = existing_file(source)
    try:
        if path.stat().st_size == 0:
            raise EOFError("it is empty")
        if path.suffix.lower() == ".nc":
            return _netcdf(path)
        from epifem.domain.io.formats import read_foreign

        raw = read_foreign(path)
    except EpifemError:
        raise
    except ImportError as fault:
        raise EpifemError(
            f"Reading {path.name} needs the package {fault.name}. Install it with pip."
        ) from fault
    except Exception as fault:  # each reader fails in its own way
        reason = f"{fault} is missing" if isinstance(fault, KeyError) else str(fault) or type(fault).__name__
        raise EpifemError(
            f"Cannot read the mesh in {path}: {reason[:300].rstrip('.')}. The file may be cut short, "
            "damaged or in another format than its suffix says. Export it again."
        ) from fault
    try:
        return _finish(raw)
    except EpifemError as fault:
        raise EpifemError(f"{path.name}: {fault}") from None


def _netcdf(path: Path) -> Parts:
    from epifem import netcdf

    with closing(netcdf.Reader(path)) as file:
        if "mesh" not in file or ugrid.DESCRIPTION not in file.attributes("mesh"):
            raise EpifemError(f"{path.name} is not a saved epifem domain. Export its mesh as .vtu or .msh.")
        return ugrid.from_variables(file, file.attributes("mesh")[ugrid.DESCRIPTION])


def _finish(raw: RawMesh) -> Parts:
    """The parts of a domain: exactly those of a saved one, and tidied for any other mesh."""
    node_regions = raw.point_data.pop(NODE_REGIONS, None)
    if raw.description is None and node_regions is None:
        return tidy(raw, weld=True)
    try:
        description = ugrid.read_description(raw.description or "")
        ((_, cells),) = raw.blocks
        if raw.points[:, description["dim"] :].any():
            raise ValueError("the nodes have left their plane")
        fields = [raw.point_data[name].ravel() for name in description["fields"]]
        parts = ugrid.restore(description, raw.points, cells, node_regions.ravel(), fields)  # type: ignore[union-attr]
    except (AttributeError, KeyError, TypeError, ValueError):
        note = (
            "This saved domain was cut short or changed by another program, and has lost its CRS and regions."
        )
        parts = tidy(replace(raw, groups=[]), weld=True)
        warn(note)
        return replace(parts, notes=[note, *parts.notes])
    notes = list(parts.notes)
    return replace(parts, fields=named_fields(raw.point_data, len(raw.points), notes), notes=notes)
