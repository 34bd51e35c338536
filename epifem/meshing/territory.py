"""From features in any coordinate system to valid polygons in one plane."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pyproj
import shapely

from epifem.errors import EpifemError, plural
from epifem.meshing.antimeridian import unwrap
from epifem.meshing.polygons import parts, samples, union, valid
from epifem.readers.features import PLANAR, Features
from epifem.readers.projection import choose_projection, project

_ASK = 'Give it as `crs`, such as crs="EPSG:32630", or crs="planar" to keep the coordinates as they are.'


@dataclass(frozen=True, eq=False)
class Territory:
    """The land to mesh: valid `polygons`, the feature that owns each, and their union.

    `crs_wkt` is None on a plain plane.
    """

    polygons: np.ndarray
    owners: np.ndarray
    shape: shapely.MultiPolygon
    crs_wkt: str | None
    notes: list[str]

    def area_text(self, area: float) -> str:
        number = f"{area:,.0f}" if area >= 1000 else f"{area:.3g}"
        return f"{number} km2" if self.crs_wkt else f"area {number}"


def territory(features: Features, crs: Any) -> Territory:
    notes: list[str] = []
    polygons, owners = _polygons(features, notes)
    system = _system(features, crs, shapely.total_bounds(polygons), notes)
    if system is not None and _in_degrees(system):
        whole = np.array([unwrap(polygon) for polygon in polygons], object)
        if crossing := sum(new is not old for new, old in zip(whole, polygons, strict=True)):
            notes.append(
                f"Edges of {plural(crossing, 'polygon')} span more than 180 degrees of longitude, and were "
                "taken the short way, across the antimeridian."
            )
        polygons = whole
    broken = ~shapely.is_valid(polygons)
    before = shapely.area(polygons[broken]).sum()
    polygons[broken] = valid(polygons[broken])
    after = shapely.area(polygons[broken]).sum()
    source_area = shapely.area(polygons).sum()
    polygons, origins = parts(polygons)
    if not source_area > 0:
        raise EpifemError(f"{features.name} encloses no area: its polygons are empty. Use a finer boundary.")

    crs_wkt = None
    if system is not None:
        polygons, crs_wkt = _projected(polygons, system, features.name)
    result = Territory(polygons, owners[origins], union(polygons), crs_wkt, notes)
    if broken.any():
        repaired = shapely.area(polygons[broken[origins]]).sum()
        change = abs(after - before) * repaired / after if after else 0.0
        notes.append(
            f"Repaired {plural(broken.sum(), 'invalid polygon')} ({result.area_text(repaired)}), "
            f"which changed by {result.area_text(round(change, 9))}."
        )
    overlap = shapely.area(polygons).sum() - result.shape.area
    if overlap > 1e-4 * result.shape.area:
        notes.append(f"Polygons overlap ({result.area_text(overlap)}). The overlap counts once.")
    return result


def _polygons(features: Features, notes: list[str]) -> tuple[np.ndarray, np.ndarray]:
    geometries = shapely.force_2d(features.geometries)
    if not np.isfinite(shapely.get_coordinates(geometries)).all():
        raise EpifemError(f"{features.name} has coordinates that are not finite. Correct or remove them.")
    polygons, owners = parts(geometries)
    if not len(polygons):
        polygons, owners = parts(shapely.build_area(geometries))
        if not len(polygons):
            raise EpifemError(
                f"{features.name} encloses no area: it is empty, or has only points and open lines. "
                "Give a boundary made of polygons."
            )
        notes.append("The boundary has no polygons, so its closed lines were taken as outlines.")
    if left := len(geometries) - len(set(owners)):
        notes.append(f"Left out {plural(left, 'feature')} with no area (empty, points or lines).")
    return polygons, owners


def _in_degrees(system: pyproj.CRS) -> bool:
    return system.is_geographic and system.axis_info[0].unit_name.lower().startswith("degree")


def _system(features: Features, given: Any, bounds: np.ndarray, notes: list[str]) -> pyproj.CRS | None:
    """The system that the coordinates are in, or None for a plain plane."""
    west, south, east, north = bounds
    fits = west >= -360.001 and east <= 360.001 and east - west <= 361 and max(-south, north) <= 90.001
    extent = f"x from {west:.7g} to {east:.7g} and y from {south:.7g} to {north:.7g}"
    chosen = features.crs if given is None else given
    if isinstance(chosen, str) and chosen.strip().lower() == PLANAR:
        return None
    system = None if chosen is None else _parse(chosen)
    # A GeoPackage without a system says so with a placeholder.
    if system is None or (given is None and (system.is_engineering or "undefined" in system.name.lower())):
        if not fits:
            raise EpifemError(
                f"{features.name} does not say its coordinate system (CRS), and has {extent}. {_ASK}"
            )
        notes.append(
            f"{features.name} has no CRS. Its coordinates were taken as degrees of longitude and latitude."
        )
        return _parse("EPSG:4326")
    if not (system.is_geographic or system.is_projected):
        raise EpifemError(f"{system.name} is not the coordinate system of a map. {_ASK}")
    if _in_degrees(system) and not fits:
        swapped = max(-west, east) <= 90 and max(-south, north) <= 180
        raise EpifemError(
            f"{features.name} should be in degrees, but has {extent}. "
            + (
                "Longitude and latitude seem to be swapped: x is longitude."
                if swapped
                else f"It has another CRS. {_ASK}"
            )
        )
    if given is not None and features.crs not in (None, PLANAR):
        stated = _parse(features.crs)
        if not stated.equals(system, ignore_axis_order=True):
            notes.append(
                f"{features.name} was read as {system.name}, as `crs` says, and not as {stated.name}."
            )
    return system


def _parse(crs: Any) -> pyproj.CRS:
    try:
        return pyproj.CRS.from_user_input(crs)
    except pyproj.exceptions.CRSError:
        raise EpifemError(f"{crs!r:.80} is not a known coordinate system. {_ASK}") from None


def _projected(polygons: np.ndarray, system: pyproj.CRS, name: str) -> tuple[np.ndarray, str]:
    try:
        transformer = pyproj.Transformer.from_crs(system, "EPSG:4326", always_xy=True)
    except pyproj.exceptions.ProjError:
        raise EpifemError(f"{system.name} cannot be turned into longitude and latitude. {_ASK}") from None

    def degrees(xy: np.ndarray) -> np.ndarray:
        if _in_degrees(system):
            xy = np.clip(xy, [-np.inf, -90], [np.inf, 90])
        places = np.column_stack(transformer.transform(*(xy.T if len(xy) > 1 else xy[0])))
        if not np.isfinite(places).all():
            raise EpifemError(f"{name} has coordinates that {system.name} cannot have. Check its `crs`.")
        return places

    # An edge is straight in the source's coordinates, as a border along a parallel is, and bends in ours.
    bounds = shapely.bounds(polygons)
    step = 0.1 if system.is_geographic else 10_000 / system.axis_info[0].unit_conversion_factor
    degrees(bounds.reshape(-1, 2)[[0, -1]] if system.is_geographic else shapely.get_coordinates(polygons))
    polygons = shapely.segmentize(polygons, max(step, np.max(bounds[:, 2:] - bounds[:, :2]) / 4000))
    points, areas, _ = samples(polygons)
    places = degrees(points)
    crs_wkt = choose_projection(places, areas * np.cos(np.radians(places[:, 1])) ** system.is_geographic)
    return valid(shapely.transform(polygons, lambda xy: project(crs_wkt, degrees(xy)))), crs_wkt
