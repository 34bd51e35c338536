"""Choosing edge lengths: even, for a node count, by a function, or finer where people live."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import shapely

from epifem.errors import EpifemError
from epifem.meshing.limits import check_nodes
from epifem.meshing.outline import generalise
from epifem.meshing.rings import Rings, respace
from epifem.meshing.sizes import NODE_AREA, Sizes
from epifem.meshing.triangulate import node_areas, triangulate

_FINEST = 1 / 8  # of the largest edge, where people or small regions ask for short ones
_TRIAL_NODES = 5_000


@dataclass(frozen=True, eq=False)
class Mesh:
    points: np.ndarray
    triangles: np.ndarray
    outline: shapely.MultiPolygon


@dataclass(frozen=True, eq=False)
class Mesher:
    """A maker of meshes of `shape`, even or graded.

    `mainlands` holds each region's largest polygon, and `areas` each one's area.
    """

    shape: shapely.MultiPolygon
    mainlands: np.ndarray
    areas: np.ndarray

    def even(self, size: float | None, nodes: float | None) -> Mesh:
        size = min(size or self._size_for(nodes or _TRIAL_NODES), self.shape.length)
        expected = self.shape.area / NODE_AREA / size / size
        check_nodes(expected, f"With size={size:g}, the mesh")
        return self._mesh(Sizes(size), expected, nodes)

    def refined(
        self, density_on: Callable[[Mesh], np.ndarray], size: float | None, nodes: float | None
    ) -> Mesh:
        """A mesh with as many nodes again as an even one of `size`, shared out in proportion to a density."""
        size = size or self._size_for((nodes or _TRIAL_NODES) / 2)
        trial = self.even(size, None)
        density, weights = density_on(trial), node_areas(trial.points, trial.triangles)
        if density.min() < 0 or not density.any():
            raise EpifemError(
                "`refine` is a density, such as people per km2, and this one is "
                f"{'negative in places' if density.any() else 'zero on the whole domain'}. Give another."
            )
        relative = density / np.average(density, weights=weights)
        return self._varying(trial, size * np.maximum((1 + relative) ** -0.5, _FINEST), nodes)

    def following(self, size_on: Callable[[Mesh], np.ndarray], nodes: float | None) -> Mesh:
        """A mesh with edges as long as a function says, or in proportion to it if `nodes` is given."""
        mesh = self.even(self._size_for(_TRIAL_NODES), None)
        # Each mesh samples the function better than the last, where it is small.
        for _ in range(4):
            values, weights = size_on(mesh), node_areas(mesh.points, mesh.triangles)
            if values.min() <= 0:
                raise EpifemError(f"`size` falls to {values.min():g}. Make it positive everywhere.")
            resolved = (np.sqrt(weights) < 2.5 * values).all()
            mesh = self._varying(mesh, values, nodes)
            if resolved or nodes:
                break
        return mesh

    def _size_for(self, nodes: float) -> float:
        return float(np.sqrt(self.shape.area / NODE_AREA / nodes))

    def _varying(self, trial: Mesh, values: np.ndarray, nodes: float | None) -> Mesh:
        weights = node_areas(trial.points, trial.triangles)
        for _ in range(6):
            sizes = Sizes(values.max()).including(trial.points, values)
            with np.errstate(over="ignore", divide="ignore"):
                expected = float(weights @ sizes.at(trial.points) ** -2.0 / NODE_AREA)
            if nodes is None or abs(expected / nodes - 1) < 0.03:
                break
            values = values * np.sqrt(expected / nodes)
        check_nodes(expected, "With these sizes, the mesh")
        return self._mesh(Sizes(sizes.values.max(), sizes.points, sizes.values), expected, nodes)

    def outline(self, sizes: Sizes) -> tuple[Rings, Sizes]:
        """The boundary nodes, and the sizes once each small region has been given room for a few nodes."""
        centres = shapely.get_coordinates(shapely.point_on_surface(self.mainlands))
        local = sizes.at_most(centres, np.maximum(np.sqrt(self.areas / 4), _FINEST * sizes.at(centres)))
        return respace(generalise(self.shape, sizes, self.mainlands), local), local

    def _mesh(self, sizes: Sizes, expected: float, nodes: float | None) -> Mesh:
        """The mesh with these sizes, which are scaled to come near `nodes` if that is given.

        `expected` is the number of nodes that the sizes imply, without the outline's.
        """
        scale = 1.0
        rings, local = self.outline(sizes)
        if nodes and (excess := (expected + 0.8 * len(rings.xy)) / nodes) > 1.05:
            scale = min(excess**0.6, 2.0)
            rings, local = self.outline(sizes.scaled(scale))
        points, triangles = triangulate(rings, local, expected)
        for _ in range(2):
            if not nodes or abs(len(points) / nodes - 1) < 0.1 or scale == 3:
                break
            scale = min(scale * (len(points) / nodes) ** 0.6, 3)
            rings, local = self.outline(sizes.scaled(scale))
            points, triangles = triangulate(rings, local, expected)
        return Mesh(points, triangles, rings.shape())
