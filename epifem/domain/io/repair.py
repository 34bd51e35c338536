"""A mesh as a file holds it, made into a clean mesh of simplices."""

import re
from dataclasses import dataclass, field

import numpy as np
from scipy import sparse

from epifem.domain import simplices
from epifem.domain.io import split
from epifem.domain.io.degenerate import drop_flat
from epifem.domain.parts import RESERVED_NAMES, Parts
from epifem.domain.regions import distinct_names, share_nodes
from epifem.errors import EpifemError, plural, warn
from epifem.meshing.limits import check_nodes

# Cell family -> (dimension, corners). Curved cells list their corners first.
FAMILIES = {
    "vertex": (0, 1),
    "line": (1, 2),
    "triangle": (2, 3),
    "quad": (2, 4),
    "polygon": (2, None),
    "tetra": (3, 4),
    "pyramid": (3, 5),
    "wedge": (3, 6),
    "hexahedron": (3, 8),
}


@dataclass
class RawMesh:
    """A mesh as it was read, before any repair.

    `blocks` are (family, cells), and `groups` are (name, cell numbers) counted through all the blocks.
    """

    points: np.ndarray
    blocks: list[tuple[str, np.ndarray]]
    groups: list[tuple[str, np.ndarray]] = field(default_factory=list)
    point_data: dict[str, np.ndarray] = field(default_factory=dict)
    description: bytes | None = None


def tidy(raw: RawMesh, *, weld: bool) -> Parts:
    """Keep the cells of the highest dimension, as simplices, and the nodes they use, in their order."""
    notes: list[str] = []
    blocks, origins = _top_cells(raw, notes)
    points = np.asarray(raw.points, np.float64).reshape(len(raw.points), -1)
    in_cells = _used(len(points), *(cells for _, cells in blocks))
    check_nodes(int(in_cells.sum()), "The mesh")
    if points.shape[1] > 3 or not np.isfinite(points[in_cells]).all():
        raise EpifemError("The mesh's nodes need one to three finite coordinates each. Export it again.")
    fields = named_fields(raw.point_data, len(points), notes)
    if weld:
        blocks = _weld(points, blocks, np.flatnonzero(in_cells), fields, notes)
    points, cells, parents = _split(points, blocks, fields, notes)
    cells, parents = drop_flat(points, cells, origins[parents], notes)
    _, first, labels = np.unique(simplices.row_keys(cells), return_index=True, return_inverse=True)
    names, cell_regions = _regions(raw, labels, parents, notes)
    first = np.sort(first)
    if len(first) < len(cells):
        notes.append(f"Dropped {plural(len(cells) - len(first), 'cell')} listed more than once.")
    cells, cell_regions = cells[first], cell_regions[labels[first]]
    if (
        unused := len(raw.points)
        - _used(len(raw.points), *(block for _, block in raw.blocks if block.size)).sum()
    ):
        notes.append(f"Dropped {plural(unused, 'node')} that no cell uses.")
    used = _used(len(points), cells)
    cells = (np.cumsum(used) - 1)[cells]
    points = _drop_constant_axes(points[used], cells.shape[1] - 1, notes)
    _check_overlaps(points, cells, notes)
    return Parts(
        points,
        cells,
        regions=names,
        node_regions=share_nodes(points, cells, cell_regions, len(names)) if names else None,
        fields={name: values[used] for name, values in fields.items()},
        notes=notes,
    )


def _used(nodes: int, *blocks: np.ndarray) -> np.ndarray:
    used = np.zeros(nodes, bool)
    for cells in blocks:
        if cells.min() < 0 or cells.max() >= nodes:
            raise EpifemError(f"A cell uses a node that is not among the mesh's {nodes:,}. Export it again.")
        used[cells] = True
    return used


def _top_cells(raw: RawMesh, notes: list[str]) -> tuple[list[tuple[str, np.ndarray]], np.ndarray]:
    """The corners of the cells of the highest dimension, and the numbers of those cells."""
    top = max((FAMILIES[family][0] for family, cells in raw.blocks if len(cells)), default=0)
    if top == 0:
        raise EpifemError("The mesh has no line, surface or volume cells. Export it with its cells.")
    blocks, origins, start, curved = [], [], 0, 0
    for family, cells in raw.blocks:
        dimension, corners = FAMILIES[family]
        if dimension == top and len(cells):
            if cells.ndim != 2 or cells.shape[1] < (corners or 3):
                raise EpifemError(
                    f"The mesh's {family} cells lack nodes: it may be cut short. Export it again."
                )
            blocks.append((family, np.asarray(cells[:, :corners], np.int64)))
            origins.append(start + np.arange(len(cells)))
            curved += len(cells) * (cells.shape[1] > blocks[-1][1].shape[1])
        start += len(cells)
    if curved:
        notes.append(f"Reduced {plural(curved, 'cell')} of higher order to straight sides.")
    return blocks, np.concatenate(origins)


def named_fields(point_data: dict[str, np.ndarray], nodes: int, notes: list[str]) -> dict[str, np.ndarray]:
    """Numeric point data under names that expressions can use, one field per component."""
    fields: dict[str, np.ndarray] = {}
    for title, data in point_data.items():
        data = np.asarray(data)
        if data.dtype.kind not in "biuf" or data.shape[:1] != (nodes,):
            notes.append(f"Left out the point data {title!r}, which is not one number per node.")
            continue
        columns = data.reshape(nodes, -1).T.astype(np.float64)
        for component, values in enumerate(columns):
            name = title if title.isidentifier() else re.sub(r"\W+", "_", title, flags=re.ASCII).strip("_")
            name = name if name.isidentifier() else f"field_{name}"
            name += f"_{component}" if len(columns) > 1 else ""
            while name in RESERVED_NAMES or name in fields or (name != title and name in point_data):
                name += "_"
            if name != title:
                notes.append(f"The point data {title!r} gives the field {name!r}.")
            fields[name] = values
    return fields


def _weld(points: np.ndarray, blocks: list, used: np.ndarray, fields: dict, notes: list[str]) -> list:
    """Make one node of those that are far closer together than the ends of any true edge."""
    from scipy.sparse.csgraph import connected_components
    from scipy.spatial import KDTree

    tolerance = 1e-6 * np.linalg.norm(np.ptp(points[used], axis=0))
    rounding = 1e-6 * tolerance
    for _, cells in blocks:
        for part in simplices.chunks(len(cells)):
            lengths = simplices.edge_lengths(points, cells[part])
            true = lengths > np.maximum(rounding, 1e-8 * lengths.max(axis=1, keepdims=True))
            tolerance = min(tolerance, 1e-3 * lengths.min(where=true, initial=np.inf))
    pairs = used[KDTree(points[used], balanced_tree=False).query_pairs(tolerance, output_type="ndarray")]
    if not len(pairs):
        return blocks
    graph = sparse.coo_matrix((np.ones(len(pairs), bool), pairs.T), shape=(len(points), len(points)))
    labels = connected_components(graph, directed=False)[1]
    keeper = np.unique(labels, return_index=True)[1][labels]
    notes.append(f"Welded {plural(len(points) - labels.max() - 1, 'duplicate node')}.")
    for name, values in fields.items():
        if not np.allclose(values, values[keeper], rtol=1e-9, atol=0, equal_nan=True):
            fields[name] = (np.bincount(labels, values) / np.bincount(labels))[labels]
            notes.append(f"Averaged the field {name!r} where welded nodes disagreed.")
    return [(family, keeper[cells]) for family, cells in blocks]


def _split(points: np.ndarray, blocks: list, fields: dict, notes: list[str]) -> tuple[np.ndarray, ...]:
    """The nodes, the simplices, and the cell that each simplex is part of."""
    if FAMILIES[blocks[0][0]][0] > points.shape[1]:
        raise EpifemError(
            f"The mesh has {blocks[0][0]} cells in {points.shape[1]}D. Export it with all coordinates."
        )
    pieces, parents, start, cut = [], [], 0, 0
    for family, cells in blocks:
        if family in split.FACES:
            piece, parent, warped = split.split_solids(family, cells, points)
            points = np.vstack([points, points[cells[warped]].mean(axis=1)])
            for name, values in fields.items():
                fields[name] = np.concatenate([values, values[cells[warped]].mean(axis=1)])
        elif family == "tetra" or cells.shape[1] <= 3:
            piece, parent = cells, np.arange(len(cells))
        else:
            piece, parent = (split.split_quads if cells.shape[1] == 4 else split.split_polygons)(
                cells, points
            )
        pieces.append(piece)
        parents.append(start + parent)
        start += len(cells)
        cut += len(cells) * (piece is not cells)
    if cut:
        notes.append(f"Cut {plural(cut, 'cell')} into {simplices.CELL_NAMES[pieces[0].shape[1]]}.")
    return points, np.vstack(pieces), np.concatenate(parents)


def _regions(
    raw: RawMesh, labels: np.ndarray, parents: np.ndarray, notes: list[str]
) -> tuple[list[str], np.ndarray]:
    """The region names, and the region of each distinct simplex. Where groups overlap, the smaller wins."""
    total = sum(len(cells) for _, cells in raw.blocks)
    children = sparse.csr_matrix(
        (np.ones(len(labels), bool), (parents, labels)), shape=(total, labels.max() + 1)
    )
    groups = [(name, np.unique(children[members].indices)) for name, members in raw.groups]
    groups = [(name, members) for name, members in groups if len(members)]
    regions = np.full(labels.max() + 1, -1)
    for group in sorted(range(len(groups)), key=lambda group: (len(groups[group][1]), group), reverse=True):
        regions[groups[group][1]] = group
    sizes = np.bincount(regions + 1, minlength=len(groups) + 1)[1:]
    for (name, members), size in zip(groups, sizes, strict=True):
        if size < len(members):
            fate = f"keeps {size:,} of its {len(members):,} cells" if size else "is left out"
            notes.append(f"The group {name!r} overlaps others and {fate}: a cell is in one region only.")
            warn(notes[-1])
    names = distinct_names([name for (name, _), size in zip(groups, sizes, strict=True) if size])
    return names, np.append(np.cumsum(sizes > 0) - 1, -1)[regions]


def _drop_constant_axes(points: np.ndarray, rank: int, notes: list[str]) -> np.ndarray:
    """The points without their constant axes: files give flat meshes three coordinates too.

    Only trailing axes go, so that x and y keep their meaning.
    """
    extent = np.ptp(points, axis=0)
    dim = points.shape[1]
    while dim > rank and extent[dim - 1] <= 1e-12 * extent.max():
        dim -= 1
        if abs(points[0, dim]) > 1e-12 * extent.max():
            notes.append(f"Dropped the constant coordinate {'xyz'[dim]} = {points[0, dim]:g}.")
    if dim > rank:
        notes.append(
            f"The mesh is a {'curve' if rank == 1 else 'surface'} in {dim}D: movement runs along it."
        )
    return points[:, :dim]


def _check_overlaps(points: np.ndarray, cells: np.ndarray, notes: list[str]) -> None:
    """Look for cells that overlap, on the same side of a facet: their common part would count twice."""
    vertices = cells.shape[1]
    if points.shape[1] == 1:
        # scikit-fem joins the points of a line in the order given, so unsorted ones cover it many times.
        ends = np.sort(points[cells, 0], axis=1)
        ends = ends[ends[:, 0].argsort()]
        for x in ends[1:, 0][ends[1:, 0] < ends[:-1, 1] - 1e-9 * np.ptp(points)]:
            raise EpifemError(
                f"The mesh's segments overlap at x = {x:g}. Sort the points before joining them."
            )
    elif points.shape[1] < vertices:
        cells = np.sort(cells, axis=1).astype(np.int32)
        parts = simplices.chunks(len(cells))
        signs = np.concatenate(
            [simplices.determinant(simplices.spans(points, cells[part])) > 0 for part in parts]
        )
        # With sorted nodes, a cell's side of its facets alternates from one facet to the next.
        facets = simplices.facets(cells)
        keys = 2 * simplices.row_keys(facets) + (signs[:, None] ^ (np.arange(vertices) % 2 == 1)).ravel()
        ordered = np.sort(keys)
        if len(twice := ordered[1:][ordered[1:] == ordered[:-1]]):
            where = ", ".join(f"{x:.6g}" for x in points[facets[keys == twice[0]][0]].mean(axis=0))
            notes.append(
                f"Cells overlap in {plural(len(twice), 'place')}, such as ({where}), and count twice there. "
                "Repair the mesh."
            )
            warn(notes[-1])
