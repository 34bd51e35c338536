"""The equal-area plane, in km, on which a geographic domain lies."""

from functools import lru_cache
from typing import Any

import numpy as np

from epifem.errors import EpifemError

_SELECT = 'Select a part, as in where={"name": "Norway"}, or clip the boundary.'


@lru_cache(maxsize=16)
def _transformer(crs_wkt: str) -> Any:
    import pyproj

    return pyproj.Transformer.from_crs("EPSG:4326", crs_wkt, always_xy=True)


def project(crs_wkt: str, places: np.ndarray) -> np.ndarray:
    """Rows of (x, y) for rows of (lon, lat). A place that the projection cannot hold is infinite."""
    return _transform(crs_wkt, places, "FORWARD")


def unproject(crs_wkt: str, points: np.ndarray) -> np.ndarray:
    """Rows of (lon, lat) for rows of (x, y)."""
    return _transform(crs_wkt, points, "INVERSE")


def _transform(crs_wkt: str, rows: np.ndarray, direction: str) -> np.ndarray:
    rows = np.asarray(rows, np.float64)
    # pyproj takes an array of one element for a scalar, which NumPy deprecates.
    x, y = rows[0] if len(rows) == 1 else rows.T
    return np.column_stack(_transformer(crs_wkt).transform(x, y, direction=direction))


def distortion(crs_wkt: str, places: np.ndarray) -> np.ndarray:
    """At each (lon, lat), the fraction by which the projection stretches distances in its worst direction."""
    import pyproj

    step, earth = 100.0, pyproj.Geod(ellps="WGS84")
    lon, lat = np.tile(places, (2, 1)).T
    ahead = earth.fwd(lon, lat, np.repeat([0.0, 90.0], len(places)), np.full(len(lon), step))[:2]
    moves = (project(crs_wkt, np.column_stack(ahead)) - project(crs_wkt, np.column_stack([lon, lat]))) * 1000
    jacobians = np.nan_to_num(np.stack(np.split(moves / step, 2), axis=-1), nan=1e9, posinf=1e9, neginf=1e9)
    return np.linalg.norm(jacobians, 2, axis=(1, 2)) - 1


def choose_projection(places: np.ndarray, areas: np.ndarray) -> str:
    """The WKT of a projection for a territory, given as (lon, lat) samples and the area that each stands for.

    It is Lambert's azimuthal, or Albers' conic where that distorts less, as for a wide country.
    """
    lon, lat = np.radians(places.T)
    directions = np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
    x, y, z = centre = areas @ directions
    cosines = directions @ centre / max(float(np.linalg.norm(centre)), 1e-300)
    # A remote islet is no reason to refuse a country, unless it lies where the projection tears.
    if areas[cosines <= 0].sum() > 0.02 * areas.sum() or cosines.min() < np.cos(np.radians(165)):
        raise EpifemError(f"The boundary spans more than a hemisphere, which no plane can hold. {_SELECT}")
    lon_0, lat_0 = np.degrees([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))]).round(3)
    azimuthal = _wkt("Lambert azimuthal", f"+proj=laea +lon_0={lon_0} +lat_0={lat_0}")

    # Samples at equal steps of area, so that islets do not decide.
    typical = places[np.searchsorted(np.cumsum(areas), np.linspace(0.0005, 0.9995, 1000) * areas.sum())]
    worst = distortion(azimuthal, typical).max()
    south, north = typical[:, 1].min(), typical[:, 1].max()
    if worst < 0.02 or np.abs((places[:, 0] - lon_0 + 180) % 360 - 180).max() > 150:
        return azimuthal
    first, second = np.round([south + (north - south) / 6, north - (north - south) / 6], 2)
    if abs(first + second) < 1:
        other = _wkt("Cylindrical", f"+proj=cea +lon_0={lon_0} +lat_ts={abs(first)}")
    else:
        other = _wkt("Albers", f"+proj=aea +lon_0={lon_0} +lat_0={lat_0} +lat_1={first} +lat_2={second}")
    return other if distortion(other, typical).max() < worst else azimuthal


def _wkt(name: str, definition: str) -> str:
    import pyproj

    wkt = pyproj.CRS(f"{definition} +datum=WGS84 +units=km").to_wkt()
    return wkt.replace('"unknown"', f'"{name} equal-area (km)"', 1)


def distortion_note(crs_wkt: str, points: np.ndarray, weights: np.ndarray) -> list[str]:
    """A note if distances are more than 5% out anywhere on a mesh with these nodes and nodal areas."""
    every = max(1, len(points) // 50_000)
    stretch, weights = distortion(crs_wkt, unproject(crs_wkt, points[::every])), weights[::every]
    if stretch.max() <= 0.05:
        return []
    share = 100 * weights[stretch > 0.05].sum() / weights.sum()
    return [
        f"The projection keeps areas but distorts distances by up to {stretch.max():.0%}, and by more than "
        f"5% on {share:.2g}% of the area. If movement there matters, mesh a smaller part."
    ]
