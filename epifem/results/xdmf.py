"""XDMF: the whole series in one HDF5 file that holds the mesh once, with a small XML index."""

from __future__ import annotations

import re
from pathlib import Path
from typing import TYPE_CHECKING
from xml.sax.saxutils import escape

import netCDF4
import numpy as np

from epifem.errors import EpifemError
from epifem.results.files import PathLike, replacing_files
from epifem.results.geometry import oriented_cells, points_3d
from epifem.results.layers import layers
from epifem.results.text import xml_attribute
from epifem.results.times import saved_times, time_blocks

if TYPE_CHECKING:
    from epifem.results.result import Result

_TOPOLOGIES = {1: "Polyvertex", 2: "Polyline", 3: "Triangle", 4: "Tetrahedron"}


def write_xdmf(result: Result, path: PathLike) -> Path:
    path = Path(path).expanduser()
    if path.suffix.lower() not in (".xdmf", ".xmf"):
        raise EpifemError(f"ParaView knows an XDMF file by its ending. Name it {path.stem}.xdmf.")
    # In the index a colon ends the file's name, and readers trim spaces.
    heavy = re.sub(r"[^\w.-]", "_", path.stem) + ".h5"
    found, times = layers(result), saved_times(result)
    points, cells = points_3d(result.domain), oriented_cells(result.domain)

    with replacing_files(path.parent) as draft, netCDF4.Dataset(draft / heavy, "w") as file:
        file.set_fill_off()
        sizes = {"time": len(times), "node": len(points), "axis": 3, "cell": len(cells)}
        for dim, size in {**sizes, "vertex": cells.shape[1]}.items():
            file.createDimension(dim, size)
        file.createVariable("points", "f8", ("node", "axis"))[:] = points
        file.createVariable("cells", "i8", ("cell", "vertex"))[:] = cells
        items = {}
        for number, (name, layer) in enumerate(found.items()):
            source = layer.variable
            stored = file.createVariable(f"field{number}", source.dtype, tuple(map(str, source.dims)))
            stored.long_name = name
            for block, values in time_blocks(source):
                stored[block] = values
            items[name] = _item(f"{heavy}:/{stored.name}", source.shape, source.dtype)

        mesh = _mesh(heavy, points, cells)
        with (draft / path.name).open("w", encoding="utf-8") as xml:
            xml.write('<?xml version="1.0" encoding="utf-8"?>\n<Xdmf Version="3.0">\n<Domain>\n')
            for number, name in enumerate(result.domain.regions):
                xml.write(f'<Information Name="region {number}" Value={xml_attribute(name)}/>\n')
            xml.write('<Grid Name="result" GridType="Collection" CollectionType="Temporal">\n')
            for index, time in enumerate(times):
                xml.write(f'<Grid Name="frame" GridType="Uniform">\n<Time Value="{float(time)!r}"/>\n{mesh}')
                for name, item in items.items():
                    data = _row(item, index, len(points)) if found[name].varies else item
                    xml.write(f'<Attribute Name={xml_attribute(name)} Center="Node">{data}</Attribute>\n')
                xml.write("</Grid>\n")
            xml.write("</Grid>\n</Domain>\n</Xdmf>\n")
    return path


def _mesh(heavy: str, points: np.ndarray, cells: np.ndarray) -> str:
    count, vertices = cells.shape
    return (
        f'<Topology TopologyType="{_TOPOLOGIES[vertices]}" NumberOfElements="{count}" '
        f'NodesPerElement="{vertices}">{_item(heavy + ":/cells", cells.shape, cells.dtype)}</Topology>\n'
        f'<Geometry GeometryType="XYZ">{_item(heavy + ":/points", points.shape, points.dtype)}</Geometry>\n'
    )


def _item(address: str, shape: tuple[int, ...], dtype: np.dtype) -> str:
    return (
        f'<DataItem Format="HDF" NumberType="{"Float" if dtype.kind == "f" else "Int"}" '
        f'Precision="{dtype.itemsize}" Dimensions="{" ".join(map(str, shape))}">{escape(address)}</DataItem>'
    )


def _row(item: str, row: int, nodes: int) -> str:
    """One row of a (time, node) item, chosen by start, stride and count."""
    return (
        f'<DataItem ItemType="HyperSlab" Dimensions="{nodes}">'
        f'<DataItem Format="XML" NumberType="Int" Dimensions="3 2">{row} 0 1 1 1 {nodes}</DataItem>'
        f"{item}</DataItem>"
    )
