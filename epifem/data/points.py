"""From a list of places with counts to a density."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from epifem.data.placing import inside, place_counts, where_to_look
from epifem.domain.places import to_plane
from epifem.errors import EpifemError, warn
from epifem.readers.table_formats import is_gis
from epifem.readers.tables import Column, Rows, read_table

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
    counts = (
        np.ones(len(rows)) if towns.column is None else rows.amounts(towns.column, "count", towns.decimal)
    )
    if domain.dim == 0:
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

    kept = inside(domain, places)
    if not kept.any():
        advice = where_to_look(domain, places)
        if domain.geographic and np.abs(places).max(initial=0) > 360:
            advice = "The coordinates are not degrees: give their system as `crs`."
        raise EpifemError(f"No place in {rows.name} is in the domain. {advice}")
    if counts[~kept].any():
        largest = int(np.argmax(counts * ~kept))
        warn(
            f"{rows.name}: left out {np.sum(~kept)} place(s) outside the domain, with "
            f"{counts[~kept].sum():,.0f} of {counts.sum():,.0f} in all. The largest is in row "
            f"{rows.lines[largest]}."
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
