"""VTK: a .pvd series of .vtu frames, and PyVista grids.

The frames are written here rather than by VTK so that the mesh and the constant fields are encoded once
for the whole series, and so that every name is escaped.
"""

from __future__ import annotations

import base64
import zlib
from collections.abc import Iterable, Sequence
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from epifem.files import PathLike, remove_file, replacing_files
from epifem.results.export.ownership import frames_in, require_own
from epifem.results.fields import main_compartment, result_fields
from epifem.results.geometry import oriented_cells, points_3d
from epifem.results.text import xml_attribute
from epifem.results.times import saved_times

if TYPE_CHECKING:
    import pyvista

    from epifem.domain.domain import Domain
    from epifem.results.result import Result

# Vertices per cell -> VTK's vertex, line, triangle and tetrahedron.
_CELL_TYPES = {1: 1, 2: 3, 3: 5, 4: 10}


def write_series(result: Result, folder: PathLike) -> Path:
    """Write folder/result.pvd and folder/frames/, replacing an earlier series there."""
    folder, domain, found = Path(folder).expanduser(), result.domain, result_fields(result)
    mesh, legend, shown = _mesh(domain), _region_legend(domain.regions), main_compartment(result)
    constant = [_array(name, field.at(0)) for name, field in found.items() if not field.varies]
    require_own([folder / "result.pvd", *frames_in(folder)])
    with replacing_files(folder) as draft:
        (draft / "frames").mkdir()
        entries = []
        for index, time in enumerate(saved_times(result)):
            file = f"frames/result_{index:04d}.vtu"
            varying = (_array(name, field.at(index)) for name, field in found.items() if field.varies)
            _write_grid(draft / file, mesh, chain(varying, constant), shown, legend)
            entries.append(f'<DataSet timestep="{float(time)!r}" part="0" file="{file}"/>\n')
        if len(domain.regions):
            # A file of its own, because some readers of .vtu files stop at an array of strings.
            _write_grid(draft / "frames/result_regions.vtu", mesh, [_region_names(domain)])
        (draft / "result.pvd").write_text(
            '<?xml version="1.0"?>\n<VTKFile type="Collection" version="1.0">\n'
            f"<Collection>\n{''.join(entries)}</Collection>\n</VTKFile>\n",
            encoding="utf-8",
        )
        current = {file.name for file in (draft / "frames").iterdir()}
    for stale in frames_in(folder):
        if stale.name not in current:
            remove_file(stale)
    return folder / "result.pvd"


def empty_grid(domain: Domain) -> pyvista.UnstructuredGrid:
    import pyvista

    cells = oriented_cells(domain)
    types = np.full(len(cells), _CELL_TYPES[cells.shape[1]], dtype=np.uint8)
    counted = np.column_stack([np.full(len(cells), cells.shape[1]), cells])
    return pyvista.UnstructuredGrid(counted.ravel(), types, points_3d(domain))


def pyvista_grid(result: Result, index: int) -> pyvista.UnstructuredGrid:
    from vtkmodules.vtkCommonCore import vtkStringArray

    grid = empty_grid(result.domain)
    for name, field in result_fields(result).items():
        grid.point_data[name] = np.array(field.at(index))
    grid.field_data["time"] = saved_times(result)[[index]]
    if len(result.domain.regions):
        # Through VTK itself, because PyVista refuses names with accents.
        names = vtkStringArray()
        names.SetName("region_names")
        for name in result.domain.regions:
            names.InsertNextValue(name)
        grid.GetFieldData().AddArray(names)
    grid.set_active_scalars(main_compartment(result))
    return grid


def _write_grid(path: Path, mesh: str, arrays: Iterable[str], shown: str = "", legend: str = "") -> None:
    with path.open("w", encoding="utf-8") as file:
        file.write(
            '<?xml version="1.0"?>\n<VTKFile type="UnstructuredGrid" version="1.0" byte_order="LittleEndian" '
            f'header_type="UInt64" compressor="vtkZLibDataCompressor">\n<UnstructuredGrid>\n{legend}{mesh}'
        )
        file.write(f"<PointData Scalars={xml_attribute(shown)}>\n" if shown else "<PointData>\n")
        file.writelines(arrays)
        file.write("</PointData>\n</Piece>\n</UnstructuredGrid>\n</VTKFile>\n")


def _mesh(domain: Domain) -> str:
    """The start of a piece: its points and cells."""
    points, cells = points_3d(domain), oriented_cells(domain)
    count, vertices = cells.shape
    return "".join(
        [
            f'<Piece NumberOfPoints="{len(points)}" NumberOfCells="{count}">\n<Points>\n',
            _array("Points", points, ' NumberOfComponents="3"'),
            "</Points>\n<Cells>\n",
            _array("connectivity", cells),
            _array("offsets", vertices * np.arange(1, count + 1)),
            _array("types", np.full(count, _CELL_TYPES[vertices], dtype=np.uint8)),
            "</Cells>\n",
        ]
    )


def _region_legend(names: Sequence[str]) -> str:
    """Field data with one named component per region, holding that region's number."""
    if not len(names):
        return ""
    labels = "".join(f" ComponentName{i}={xml_attribute(name)}" for i, name in enumerate(names))
    shape = f' NumberOfTuples="1" NumberOfComponents="{len(names)}"{labels}'
    return f"<FieldData>\n{_array('region_numbers', np.arange(len(names)), shape)}</FieldData>\n"


def _region_names(domain: Domain) -> str:
    names = [name.replace("\0", "").encode() + b"\0" for name in (*domain.regions, "")]
    data = _encode(b"".join(names[region] for region in domain.node_regions), level=1)
    return f'<Array type="String" Name="region_name" format="binary">{data}</Array>\n'


def _array(name: str, values: np.ndarray, attributes: str = "") -> str:
    kind = {"f": "Float", "i": "Int", "u": "UInt"}[values.dtype.kind] + str(8 * values.itemsize)
    # Deflating dense floats takes most of the time of an export and saves a few percent.
    dense = values.dtype.kind == "f" and np.count_nonzero(values) > 0.75 * values.size
    data = _encode(values.astype(values.dtype.newbyteorder("<")).tobytes(), level=0 if dense else 1)
    tag = f'DataArray type="{kind}" Name={xml_attribute(name)}{attributes} format="binary"'
    return f"<{tag}>{data}</DataArray>\n"


def _encode(raw: bytes, level: int) -> str:
    """VTK's inline form of one compressed block: its sizes, then the block, each in base64."""
    block = zlib.compress(raw, level)
    sizes = np.array([1, len(raw), len(raw), len(block)], dtype="<u8")
    return (base64.b64encode(sizes.tobytes()) + base64.b64encode(block)).decode()
