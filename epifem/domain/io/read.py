"""From a file or a mesh object to the parts of a domain."""

import os
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from epifem.domain.io import ugrid
from epifem.domain.io.objects import from_object
from epifem.domain.io.on_map import degrees_note, on_map
from epifem.domain.io.repair import FAMILIES, RawMesh, named_fields, tidy
from epifem.domain.io.write import NODE_REGIONS
from epifem.domain.parts import Parts
from epifem.errors import EpifemError, listing, warn
from epifem.readers.accounts import account
from epifem.readers.archives import contents, is_packed, unpacked
from epifem.readers.text import existing_file


def read(source: Any, crs: Any = None) -> Parts:
    if not isinstance(source, str | os.PathLike):
        return _finish(from_object(source), crs)
    path = existing_file(source)
    # meshio reads Netgen's .vol.gz as it is, and a zip may be a boundary.
    if is_packed(path) and not path.name.lower().endswith(".vol.gz"):
        from epifem.domain.io.formats import mesh_suffixes

        if any(each.suffix.lower() in mesh_suffixes() for each in contents(path)):
            with unpacked(path, mesh_suffixes(), "mesh") as files:
                if len(files) > 1:
                    names = listing(each.name for each in files)
                    raise EpifemError(f"{path.name} holds several meshes: {names}. Unpack it, and name one.")
                return read(files[0], crs)
    parts = _from_file(path, crs)
    unit = "km" if parts.crs_wkt else "the units of the file"
    account(
        f"Mesh: {path.name}", f"{len(parts.points):,} nodes and {len(parts.cells):,} cells used, in {unit}"
    )
    return parts


def _from_file(path: Path, crs: Any) -> Parts:
    try:
        if path.stat().st_size == 0:
            raise EOFError("it is empty")
        if path.suffix.lower() in (".nc", ".nc4"):
            if saved := _saved(path):
                return _placed(saved, crs)
            from epifem.domain.io.foreign_ugrid import read_ugrid

            raw, stated = read_ugrid(path)
            crs = crs or stated
        else:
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
        cause = (
            "is cut short"
            if isinstance(fault, EOFError)
            else "may be cut short, or of a kind that is not read"
        )
        raise EpifemError(
            f"Cannot read the mesh in {path}: {reason[:300].rstrip('.')}. The file {cause}. Export it again, "
            "best as .vtu or as Gmsh's .msh."
        ) from fault
    try:
        return _finish(raw, crs)
    except EpifemError as fault:
        raise EpifemError(f"{path.name}: {fault}") from None


def _saved(path: Path) -> Parts | None:
    """The domain in a NetCDF file, if epifem wrote it."""
    from epifem import netcdf

    with path.open("rb") as start:
        if start.read(3) == b"CDF":
            return None
    with closing(netcdf.Reader(path)) as file:
        if "mesh" not in file or ugrid.DESCRIPTION not in file.attributes("mesh"):
            return None
        return ugrid.from_variables(file, file.attributes("mesh")[ugrid.DESCRIPTION])


def _is_planar(crs: Any) -> bool:
    return crs is None or (isinstance(crs, str) and crs.strip().lower() == "planar")


def _placed(parts: Parts, crs: Any) -> Parts:
    """A saved domain, on the map if it was not yet."""
    if _is_planar(crs):
        return parts
    if parts.crs_wkt:
        warn("The saved domain is on a map already, so `crs` was not used.")
        return parts
    notes = list(parts.notes)
    points, crs_wkt, heights = on_map(parts.points, parts.cells.shape[1] == 4, crs, notes)
    fields = {**parts.fields, **({} if heights is None else {"elevation": heights})}
    for note in notes[len(parts.notes) :]:
        warn(note)
    return replace(parts, points=points, crs_wkt=crs_wkt, fields=fields, notes=notes)


def _foreign(raw: RawMesh, crs: Any) -> Parts:
    notes: list[str] = []
    crs_wkt = None
    if not _is_planar(crs):
        solid = any(FAMILIES[family][0] == 3 for family, cells in raw.blocks if len(cells))
        points, crs_wkt, heights = on_map(np.asarray(raw.points, float), solid, crs, notes)
        data = raw.point_data | ({} if heights is None else {"elevation": heights})
        raw = replace(raw, points=points, point_data=data)
    parts = tidy(raw, weld=True)
    if crs_wkt and parts.points.shape[1] < 2:
        raise EpifemError("A mesh along one straight line cannot be on a map. Leave out `crs`.")
    if crs is None:
        notes += degrees_note(parts.points)
    for note in notes:
        warn(note)
    return replace(parts, crs_wkt=crs_wkt, notes=[*notes, *parts.notes])


def _finish(raw: RawMesh, crs: Any) -> Parts:
    """The parts of a domain: exactly those of a saved one, and tidied for any other mesh."""
    node_regions = raw.point_data.pop(NODE_REGIONS, None)
    if raw.description is None and node_regions is None:
        return _foreign(raw, crs)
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
        parts = _foreign(replace(raw, groups=[]), crs or "planar")
        warn(note)
        return replace(parts, notes=[note, *parts.notes])
    notes = list(parts.notes)
    return _placed(
        replace(parts, fields=named_fields(raw.point_data, len(raw.points), notes), notes=notes), crs
    )
