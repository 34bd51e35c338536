"""Mesh every country of a world map, and compare each mesh's area with the country's geodesic area.

    npm pack world-atlas@2.0.2 && tar xzf world-atlas-2.0.2.tgz
    python examples/benchmarks/countries.py package/countries-10m.json

The exit status is 1 if a country is refused, or its area is more than 1% out.
"""

import argparse
import os
import sys
import warnings

import numpy as np
import shapely
from pyproj import Geod

import epifem as ef
from epifem.readers.features import read_features


def geodesic_area(geometries):
    """In km2, ring by ring on the ellipsoid, so that no projection or repair of epifem's comes into it."""
    earth, total = Geod(ellps="WGS84"), 0.0
    for polygon in shapely.get_parts(geometries):
        rings = [shapely.get_coordinates(ring) for ring in shapely.get_rings(polygon)]
        areas = [abs(earth.polygon_area_perimeter(*ring.T)[0]) for ring in rings]
        total += sum(areas[:1]) - sum(areas[1:])
    return total / 1e6


def cpu_seconds():
    """Of this process and of gmsh's."""
    return sum(os.times()[:4])


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("file", help="a boundary file in degrees, with one feature per country")
    parser.add_argument("--name", default="name", help="the attribute that names the countries")
    parser.add_argument("--nodes", type=int, default=20_000)
    parser.add_argument("--skip", nargs="*", default=["Antarctica", "Vatican"])
    parser.add_argument("--only", nargs="*")
    options = parser.parse_args()
    warnings.simplefilter("ignore", ef.EpifemWarning)

    start = cpu_seconds()
    world = read_features(options.file, None, options.name)
    print(f"Read the file once, in {cpu_seconds() - start:.1f} CPU s")
    names = np.array(world.texts(options.name))
    rows, refused = {}, []
    print(f"{'':28}{'nodes':>8}{'area error':>12}{'angle':>7}{'wrong sign':>12}{'CPU s':>7}")
    for name in options.only or sorted(set(names.tolist()) - set(options.skip)):
        start = cpu_seconds()
        try:
            domain = ef.Domain.from_boundary(world, nodes=options.nodes, where={options.name: name})
        except ef.EpifemError as error:
            print(f"{name:28}{error}", flush=True)
            refused.append(name)
            continue
        seconds, quality = cpu_seconds() - start, domain.quality()
        error = domain.measure / geodesic_area(world.geometries[names == name]) - 1
        wrong = quality.wrong_sign_edges / quality.edges
        rows[name] = quality.nodes, 100 * abs(error), quality.smallest_angle, 100 * wrong, seconds
        print(
            ""
            f"{name:28}{quality.nodes:8,}{error:+12.3%}{quality.smallest_angle:7.1f}{wrong:12.2%}{seconds:7.1f}",
            flush=True,
        )

    print(f"\n{len(rows)} meshed, {len(refused)} refused")
    titles = "nodes", "area error, %", "smallest angle", "wrong-sign edges, %", "CPU seconds"
    for title, values in zip(titles, np.array(list(rows.values())).T, strict=False):
        low, high = (list(rows)[index] for index in (values.argmin(), values.argmax()))
        print(
            f"{title:22}{values.min():.5g} ({low}), median {np.median(values):.5g}, {values.max():.5g} "
            f"({high})"
        )
    return bool(refused) or any(row[1] > 1 for row in rows.values())


if __name__ == "__main__":
    sys.exit(main())
