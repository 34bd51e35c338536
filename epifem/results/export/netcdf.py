"""A whole result as one NetCDF file that follows the CF and UGRID conventions.

Everything is in the root group, where plain xarray looks: the domain as `mesh*`, the mean of I as `mean_I`,
and so on. NetCDF restricts names, so the attribute `epifem_contents` maps the user's names to stored ones.
Every attribute of the result that is an xarray dataset is written, whatever its dimensions.
"""

from __future__ import annotations

import json
import re
import zlib
from collections.abc import Hashable, Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from epifem import netcdf
from epifem.dates import dates
from epifem.domain.io import ugrid
from epifem.files import PathLike, replacing_file, require_space
from epifem.model.serialization import to_plain
from epifem.results.export.ownership import require_own
from epifem.results.text import unused

if TYPE_CHECKING:
    from epifem.results.result import Result

FORMAT_VERSION = 2
FILE_NAME = "result.nc"
CHECKPOINT = "result.checkpoint"  # the folder that stands in its place while a run is unfinished
TEXTS = ("epifem_model", "epifem_settings", "epifem_contents")
TICKS = {"D": "days", "s": "seconds", "ms": "milliseconds", "us": "microseconds", "ns": "nanoseconds"}
EPOCH = " since 1970-01-01"
# `fields` has fewer paths than `totals`, and in one file a dimension has one length.
KEPT = "kept_path"
_LONG_NAMES = {
    "totals": "total (for a flow, since the previous saved time) of",
    "regions": "regional total (for a flow, since the previous saved time) of",
    "mean": "mean density of",
    "std": "standard deviation of the density of",
    "fields": "density of",
    "incidence": "mean density since the previous saved time of",
    "maps": "map of",
    "parameters": "initial value of",
}
_CALENDAR = {"calendar": "proleptic_gregorian", "units_metadata": "leap_seconds: none"}


def write_result(result: Result, path: PathLike, run: str | None = None) -> Path:
    """Write a result to one NetCDF file. `run` describes the stored run that it completes, for `read_run`."""
    if (path := Path(path).expanduser()).is_dir():
        require_own([path := file_in(path)])
    model, arrays = to_plain(result.model, result.domain)
    datasets = {name: each for name, each in vars(result).items() if isinstance(each, xr.Dataset)}
    with replacing_file(path) as draft:
        require_space(draft.parent, sum(each.nbytes for each in datasets.values()))
        with netcdf.writing(
            draft, "An epidemic simulated by epifem", ugrid.conventions(result.domain)
        ) as file:
            mesh = ugrid.variables(result.domain)
            for name, variable in mesh.items():
                file.add(name, *variable)
            writer = _Writer(file, mesh, _time_attributes(result.settings.get("start_date")))
            contents = {name: writer.add_dataset(name, dataset) for name, dataset in datasets.items()}
            contents["events"] = {name: writer.add_column(result.events[name]) for name in result.events}
            contents["model"] = {name: writer.add_array(name, array) for name, array in arrays.items()}
            texts = {
                name: json.dumps(value, default=lambda number: number.tolist())
                for name, value in zip(TEXTS, (model, result.settings, contents), strict=True)
            }
            file.describe(
                {
                    "seed": str(result.seed),
                    "epifem_result_format": np.int32(FORMAT_VERSION),
                    **texts,
                    **({} if run is None else {"epifem_run": run}),
                    "epifem_fingerprint": fingerprint(texts, mesh["mesh"][2], file.checksums),
                }
            )
    return path


def read_run(path: Path) -> str | None:
    """What `write_result` was given as `run`, if the file is a result and has that."""
    return netcdf.header(path).get("epifem_run")


def fingerprint(header: Mapping[str, Any], mesh: Mapping[str, Any], checksums: Any) -> str:
    """One checksum of the descriptions and of all the blocks' checksums."""
    text = "".join([*(header[name] for name in TEXTS), mesh[ugrid.DESCRIPTION]])
    return f"{netcdf.checksum(np.asarray(checksums, np.uint32), zlib.crc32(text.encode())):08x}"


def file_in(path: PathLike) -> Path:
    path = Path(path).expanduser()
    return path / FILE_NAME if path.is_dir() else path


def _time_attributes(start_date: Any) -> dict[str, str]:
    """The attributes of the time axis. Only a start date says that its unit is a day."""
    if start_date is None:
        return {"long_name": "model time", "units": "1"}
    start = str(dates(start_date, np.zeros(1))[0].astype("datetime64[s]")).replace("T", " ")
    return {"standard_name": "time", "axis": "T", "units": f"days since {start}", **_CALENDAR}


def _legal(name: Hashable, taken: Iterable[str]) -> str:
    legal = re.sub(r"\W", "_", str(name), flags=re.ASCII)[:200]
    return unused(legal if legal[:1].isalpha() else f"x{legal}", taken)


class _Writer:
    """A writer that adds the parts of a result under names that NetCDF accepts, and returns those names."""

    def __init__(self, file: netcdf.Writer, mesh: Mapping[str, Any], time: Mapping[str, str]) -> None:
        self._file, self._time = file, time
        self._on_nodes = {"mesh": "mesh", "location": "node"}
        self._on_nodes |= {"grid_mapping": "mesh_crs"} if "mesh_crs" in mesh else {}
        self._node_coordinates = mesh["mesh"][2]["node_coordinates"].split()
        # Datasets share a dimension or a coordinate only where they agree on it.
        self._dims: list[tuple[Hashable, xr.Variable, str]] = []
        self._coords: list[tuple[Hashable, xr.Variable, str]] = []

    def add_dataset(self, label: str, dataset: xr.Dataset) -> dict[str, Any]:
        dims = {dim: self._dimension(label, dim, dataset) for dim in dataset.dims}
        coords = {
            name: self._coordinate(name, array.variable, dims) for name, array in dataset.coords.items()
        }
        variables = {}
        for name, array in dataset.items():
            attributes = {"long_name": f"{_LONG_NAMES.get(label, f'{label}:')} {name}"}
            beside = [coords[each] for each in array.coords if each not in array.dims]
            if any(dims[dim] == "node" for dim in array.dims):
                attributes |= self._on_nodes
                beside += self._node_coordinates
            if beside:
                attributes["coordinates"] = " ".join(beside)
            stored = [dims[dim] for dim in array.dims]
            variables[name] = self._add(self._free(f"{label}_{name}"), stored, array.variable, attributes)
        renamed = {stored: dim for dim, stored in dims.items() if stored != dim}
        return {"variables": variables, "coords": coords, "dims": renamed, "attrs": dataset.attrs}

    def add_column(self, column: pd.Series) -> dict[str, Any]:
        entry: dict[str, Any] = {"dtype": str(column.dtype)}
        attributes = {"long_name": f"{column.name} of each event"}
        if isinstance(column.dtype, np.dtype) and column.dtype.kind in "iufM":
            values = column.to_numpy()
        elif column.dtype.kind in "iuf":
            values = column.to_numpy(float, na_value=np.nan)
        else:
            categories = pd.Categorical(column)
            entry["labels"] = categories.categories.tolist()
            values = categories.codes
            attributes["comment"] = f"position in {json.dumps(entry['labels'])}"
        variable = xr.Variable("event", values)
        dims = [self._dimension("events", "event", xr.Dataset({"column": variable}))]
        return entry | {"name": self._add(self._free(f"events_{column.name}"), dims, variable, attributes)}

    def add_array(self, label: str, array: np.ndarray) -> str:
        name = self._free(f"model_{label}")
        dims = [f"{name}_axis{axis}" for axis in range(array.ndim)]
        if array.shape[:1] == (self._file.sizes["node"],):
            dims[0] = "node"
        return self._add(name, dims, xr.Variable(dims, array), {"long_name": "an array of the model"})

    def _free(self, name: Hashable) -> str:
        return _legal(name, [*self._file.names, *self._file.sizes, *(each[2] for each in self._dims)])

    def _dimension(self, label: str, dim: Hashable, dataset: xr.Dataset) -> str:
        if dim == "node" and dim not in dataset.coords and dataset.sizes[dim] == self._file.sizes["node"]:
            return "node"
        wanted, labels = KEPT if (label, dim) == ("fields", "path") else dim, dataset[dim].variable
        for name, others, stored in self._dims:
            if name == wanted and others.equals(labels):
                return stored
        self._dims.append((wanted, labels, self._free(wanted)))
        return self._dims[-1][2]

    def _coordinate(self, name: Hashable, variable: xr.Variable, dims: Mapping[Hashable, str]) -> str:
        over = [dims[dim] for dim in variable.dims]
        key = (dims.get(name, name), *over)
        for other, values, stored in self._coords:
            if other == key and values.equals(variable):
                return stored
        attributes = {"long_name": str(name), **(self._time if name == "time" else {})}
        stored = self._add(dims.get(name) or self._free(name), over, variable, attributes)
        self._coords.append((key, variable, stored))
        return stored

    def _add(self, name: str, dims: list[str], variable: xr.Variable, attributes: Mapping[str, Any]) -> str:
        """Add a variable: dates as CF integers, and text as characters (netCDF-C can crash on strings)."""
        values: Any = variable
        attributes = {**attributes, **variable.attrs}
        if variable.dtype.kind == "M":
            values = variable.to_numpy().astype(np.int64)
            attributes |= {"units": TICKS[np.datetime_data(variable.dtype)[0]] + EPOCH, **_CALENDAR}
        elif variable.dtype.kind == "b" or (variable.dtype.kind in "OUT" and not variable.size):
            values = variable.to_numpy().astype(np.int8)
            attributes["dtype"] = "bool" if variable.dtype.kind == "b" else "object"
        elif variable.dtype.kind in "OUT":
            text = np.array([str(each).encode() for each in variable.to_numpy().flat], dtype=bytes)
            values = text.view("S1").reshape(*variable.shape, text.itemsize)
            dims, attributes["_Encoding"] = [*dims, f"{name}_character"], "utf-8"
        self._file.add(name, dims, values, attributes)
        return name
