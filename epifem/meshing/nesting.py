"""Maps that hold several levels at once, such as a country, its provinces and their districts."""

import numpy as np
import shapely

from epifem.errors import listing, plural
from epifem.meshing.polygons import union
from epifem.meshing.territory import Territory
from epifem.readers.features import Features


def nesting_note(features: Features, land: Territory) -> list[str]:
    """A note if some features are made up of others, with the attribute that tells the levels apart."""
    sizes = shapely.area(land.polygons)
    if sizes.sum() < 1.001 * land.shape.area:
        return []
    areas = np.bincount(land.owners, sizes, len(features.geometries))
    outer, inner = shapely.STRtree(shapely.point_on_surface(land.polygons)).query(land.polygons, "contains")
    within = areas[land.owners[inner]] < 0.999 * areas[land.owners[outer]]
    covered = np.bincount(land.owners[outer[within]], sizes[inner[within]], len(areas))
    wholes = (covered > 0.9 * areas) & (areas > 0)
    if not wholes.any():
        return []
    advice = "Keep one level."
    rest = ~wholes & (areas > 0)
    levels = {}
    for column in features.table.columns.drop_duplicates(keep=False):
        texts = np.array(features.texts(column))
        finest = [text for text in dict.fromkeys(texts[rest].tolist()) if text not in set(texts[wholes])]
        if len(finest) == 1 and finest[0]:  # the right one covers all the land
            covering = union(land.polygons[texts[land.owners] == finest[0]]).area / land.shape.area
            levels[column] = (round(1 - covering, 2), finest[0])
        elif not any(texts[wholes]) and all(texts[rest]):
            advice = (
                f"Keep one level: the larger ones have no {column!r}, by which `where` can list the others."
            )
    if any(gap < 0.5 for gap, _ in levels.values()):
        column = min(levels, key=lambda name: levels[name][0])
        advice = (
            f"Keep one level by filtering on {column!r}, which is {listing(features.texts(column))}: "
            f"where={{{column!r}: {levels[column][1]!r}}}."
        )
    return [
        f"{features.name} has nested levels: smaller features make up "
        f"{plural(int(wholes.sum()), 'larger one')}, "
        f"so that counts by region would add totals to their parts. {advice}"
    ]
