"""From a list of places with counts to a density."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from epifem.data.borders import belonging
from epifem.data.placing import place_counts, where_to_look
from epifem.domain.places import to_plane
from epifem.errors import EpifemError, plural, warn
from epifem.readers.accounts import account, amount
from epifem.readers.table_formats import is_gis
from epifem.readers.tables import Column, Rows, read_table
from epifem.readers.totals import find_totals

if TYPE_CHECKING:
    from epifem.data.spatial import Points
    from epifem.domain.domain import Domain

_LON_LAT = (
    ("lon", "longitude", "long", "lng", "longitud", "longitudine", "x"),
    ("lat", "latitude", "latitud", "latitudine", "y"),
)


def place_towns(towns: Points, domain: Domain) -> np.ndarray:
    located = is_gis(towns.source) and towns.coordinates is None
    axes = [] if located else _coordinate_columns(towns, domain)
    rows = read_table(
        towns.source,
        [*axes, *([] if towns.column is None else [towns.column])],
        where=towns.where,
        sheet=towns.sheet,
        encoding=towns.encoding,
    )
    if not located:
        rows = rows.without_notes()
        rows = rows.without_totals(axes[0]) if axes else rows
    counts, totals = np.ones(len(rows)), None
    if towns.column is not None:
        counts = rows.amounts(towns.column, "count", towns.decimal, towns.suppressed)
        rows.note_fills(towns.column, counts, counts=True)
        totals = find_totals(rows, counts, np.zeros(len(rows)), [*map(rows.heading, axes), towns.column])
    title = rows.title("Points", towns.column)
    if domain.dim == 0:
        if totals:
            totals.complain()
        account(title, rows.tally(len(rows)), f"total {amount(counts.sum())}, in counts per place")
        return counts.sum() / domain.weights
    if located:
        places, crs = _feature_places(towns, rows)
    else:
        places, crs = (
            np.column_stack([rows.amounts(axis, "coordinate", towns.decimal) for axis in axes]),
            None,
        )
    if places.shape[1] != domain.dim:
        raise EpifemError(f"{rows.name} has places in a plane, but the domain has {domain.dim} dimension(s).")
    if domain.geographic and (crs := towns.crs or crs):
        from epifem.readers.rasters import transformer

        places = np.column_stack(transformer(crs, "EPSG:4326").transform(*places.T))

    kept, moved = belonging(domain, places, counts > 0)
    if not kept.any():
        advice = where_to_look(domain, places)
        if domain.geographic and np.abs(places).max(initial=0) > 360:
            advice = "The coordinates are not degrees: give their system as `crs`."
        raise EpifemError(f"No place in {rows.name} is in the domain. {advice}")
    if totals:
        totals.complain(kept)
    if counts[~kept].any():
        largest = int(np.argmax(counts * ~kept))
        warn(
            f"{rows.name}: left out {np.sum(~kept)} place(s) outside the domain, with "
            f"{counts[~kept].sum():,.0f} of {counts.sum():,.0f} in all. The largest is in row "
            f"{rows.lines[largest]}."
        )
    if counts[moved].any():
        warn(
            f"{rows.name}: moved in {plural(int(moved.sum()), 'place')} just off the mesh, with "
            f"{amount(counts[moved].sum())} of the {amount(counts[kept].sum())} that are kept."
        )
    account(
        title,
        rows.tally(int(kept.sum())),
        f"total {amount(counts[kept].sum())}, in counts per place; {amount(counts[moved].sum())} moved in "
        f"from just off the mesh, {amount(counts[~kept].sum())} outside",
    )
    return place_counts(domain, to_plane(domain, places[kept]), counts[kept], towns.radius) / domain.weights


def _coordinate_columns(towns: Points, domain: Domain) -> list[Column]:
    if towns.coordinates is None:
        return list(_LON_LAT if domain.geographic else "xyz"[: domain.dim])
    if isinstance(towns.coordinates, str) or (domain.dim and len(towns.coordinates) != domain.dim):
        raise EpifemError(f"`coordinates` must list {domain.dim} column name(s), as in ['lon', 'lat'].")
    return list(towns.coordinates)


def _feature_places(towns: Points, rows: Rows) -> tuple[np.ndarray, Any]:
    """A point in each of the features that `rows` came from, and the features' CRS."""
    import shapely

    from epifem.readers.features import read_attributes

    _, geometries, crs = read_attributes(towns.source, towns.sheet, towns.encoding)
    points = shapely.point_on_surface(geometries[np.array(rows.lines) - 1])
    if (lost := shapely.is_missing(points) | shapely.is_empty(points)).any():
        raise EpifemError(
            f"{rows.name}, row {rows.lines[np.argmax(lost)]} has no geometry. Place it, or remove it."
        )
    return shapely.get_coordinates(points), crs
