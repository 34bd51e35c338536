"""A whole result in one NetCDF file that follows the UGRID conventions.

Everything is in the root group, where plain xarray looks: the domain as `mesh*`, the mean of I as `mean_I`,
and so on. NetCDF restricts names, so the attribute `epifem_contents` maps the user's names to stored ones.
"""

from __future__ import annotations

import json
import re
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import netCDF4
import numpy as np
import pandas as pd
import xarray as xr

from epifem._version import __version__
from epifem.domain.io import ugrid
from epifem.errors import EpifemError
from epifem.files import PathLike, replacing_file, require_space
from epifem.model.serialization import from_plain, to_plain
from epifem.results.text import unused
from epifem.results.times import time_blocks

if TYPE_CHECKING:
    from epifem.results.result import Result

FORMAT_VERSION = 1
FILE_NAME = "result.nc"
CHECKPOINT = "result.checkpoint"  # the folder that stands in its place while a run is unfinished
_DATASETS = {
    "totals": "total (for a flow, since the previous saved time) of",
    "regions": "regional total (for a flow, since the previous saved time) of",
    "mean": "mean density of",
    "std": "standard deviation of the density of",
    "fields": "density of",
    "incidence": "mean density since the previous saved time of",
    "maps": "map of",
    "parameters": "initial value of",
}
# `fields` has fewer paths than `totals`, and in one file a dimension has one length.
_KEPT = "kept_path"
_WHOLE_BYTES = 1 << 22
_TICKS = {"D": "days", "s": "seconds", "ms": "milliseconds", "us": "microseconds", "ns": "nanoseconds"}


def write_result(result: Result, path: PathLike, run: str | None = None) -> Path:
    """`run` describes the stored run that this result completes, for `read_run`."""
    path = _file_in(path)
    model, arrays = to_plain(result.model, result.domain)
    with replacing_file(path) as draft:
        require_space(draft.parent, sum(getattr(result, name).nbytes for name in _DATASETS))
        with netCDF4.Dataset(draft, "w") as file:
            writer = _Writer(file)
            for name, variable in ugrid.to_dataset(result.domain).variables.items():
                writer.add(str(name), variable)
            contents = {name: writer.add_dataset(name, getattr(result, name)) for name in _DATASETS}
            contents["events"] = {name: writer.add_column(result.events[name]) for name in result.events}
            contents["model"] = {
                name: writer.add(f"model_{name}", xr.Variable(_array_dims(name, array), array))
                for name, array in arrays.items()
            }
            texts = {
                f"epifem_{name}": json.dumps(value, default=lambda number: number.item())
                for name, value in (("model", model), ("settings", result.settings), ("contents", contents))
            }
            file.setncatts(
                {
                    "Conventions": "CF-1.11 UGRID-1.0",
                    "title": "An epidemic simulated by epifem",
                    "source": f"epifem {__version__}",
                    "seed": str(result.seed),
                    "epifem_result_format": np.int32(FORMAT_VERSION),
                    **texts,
                    **({} if run is None else {"epifem_run": run}),
                    "epifem_fingerprint": f"{zlib.crc32(repr(texts).encode(), writer.checksum):08x}",
                }
            )
    return path


def _array_dims(name: str, array: np.ndarray) -> list[str]:
    return ["node", *(f"model_{name}_axis{axis}" for axis in range(1, array.ndim))]


def _blocks(variable: xr.Variable) -> Iterator[tuple[tuple[Any, ...], np.ndarray]]:
    """Pieces whose size grows neither with the saved times nor with the kept paths."""
    if variable.dims[:1] == (_KEPT,) and variable.nbytes > _WHOLE_BYTES:
        for path in range(len(variable)):
            yield from (((path, *index), values) for index, values in time_blocks(variable[path]))
    else:
        yield from time_blocks(variable)


class _Writer:
    """Adds variables to an open file under names that NetCDF accepts, and returns those names."""

    def __init__(self, file: netCDF4.Dataset) -> None:
        self._file = file
        self._coords: dict[tuple[Any, ...], str] = {}
        self.checksum = 0
        file.set_fill_off()

    def add(self, name: str, variable: xr.Variable, **attributes: Any) -> str:
        name = unused(re.sub(r"\W", "_", name, flags=re.ASCII)[:200], self._file.variables)
        variable = _storable(name, variable)
        for dim, size in variable.sizes.items():
            if dim not in self._file.dimensions:
                self._file.createDimension(str(dim), size)
        stored = self._file.createVariable(name, variable.dtype, tuple(map(str, variable.dims)))
        stored.set_auto_chartostring(False)
        stored.setncatts(attributes | variable.attrs)
        if variable.size:
            for index, values in _blocks(variable):
                stored[index or ...] = values
                self.checksum = zlib.crc32(values.tobytes(), self.checksum)
        return name

    def add_dataset(self, label: str, dataset: xr.Dataset) -> dict[str, Any]:
        if label == "fields" and "path" in dataset.dims:
            dataset = dataset.rename(path=_KEPT)
        coords = {}
        for name, array in dataset.coords.items():
            if (name, array.dims) not in self._coords:
                self._coords[name, array.dims] = self.add(str(name), array.variable)
            coords[name] = self._coords[name, array.dims]
        variables = {}
        for name, array in dataset.items():
            attributes = {"long_name": f"{_DATASETS[label]} {name}"}
            beside = [coords[each] for each in array.coords if each not in array.dims]
            if "node" in array.dims:
                attributes |= {"mesh": "mesh", "location": "node"}
                beside += self._file["mesh"].node_coordinates.split()
                if "mesh_crs" in self._file.variables:
                    attributes["grid_mapping"] = "mesh_crs"
            if beside:
                attributes["coordinates"] = " ".join(beside)
            variables[name] = self.add(f"{label}_{name}", array.variable, **attributes)
        return {"variables": variables, "coords": coords}

    def add_column(self, column: pd.Series) -> dict[str, Any]:
        entry: dict[str, Any] = {"dtype": str(column.dtype)}
        attributes = {}
        if isinstance(column.dtype, np.dtype) and column.dtype.kind in "iufM":
            values = column.to_numpy()
        elif column.dtype.kind in "iuf":
            values = column.to_numpy(float, na_value=np.nan)
        else:
            categories = pd.Categorical(column)
            entry["labels"] = categories.categories.tolist()
            values = categories.codes
            attributes = {"comment": f"position in {json.dumps(entry['labels'])}"}
        return entry | {"name": self.add(f"events_{column.name}", xr.Variable("event", values, attributes))}


def _storable(name: str, variable: xr.Variable) -> xr.Variable:
    """Dates as CF integers, and text as characters: netCDF-C can crash on reopening true strings."""
    if variable.dtype.kind == "M":
        units = f"{_TICKS[np.datetime_data(variable.dtype)[0]]} since 1970-01-01"
        attributes = {"units": units, "calendar": "proleptic_gregorian"}
        return xr.Variable(variable.dims, variable.to_numpy().astype(np.int64), attributes)
    if variable.dtype.kind in "OUT":
        text = np.array([str(each).encode() for each in variable.to_numpy()], dtype=bytes)
        characters = text.view("S1").reshape(len(text), text.itemsize)
        return xr.Variable((*variable.dims, f"{name}_character"), characters, {"_Encoding": "utf-8"})
    return variable


def read_result(path: PathLike) -> dict[str, Any]:
    """The arguments of `Result`. All datasets but `totals` stay in the file until they are used."""
    path = _file_in(path).resolve()
    if not path.is_file() and path.name == FILE_NAME and (path.parent / CHECKPOINT).is_dir():
        raise EpifemError(
            f"The run in {path.parent} is not finished. If it has stopped, go on with resume=True or "
            "--resume."
        )
    if not path.is_file():
        raise EpifemError(
            f"There is no file {path}. Give a saved result, or a folder that holds {FILE_NAME}."
        )
    try:
        with netCDF4.Dataset(path) as file:
            header = {name: file.getncattr(name) for name in file.ncattrs()}
        _check_format(path, header)
        manager = xr.backends.CachingFileManager(_reopen, str(path), header["epifem_fingerprint"], mode="r")
        stored = xr.open_dataset(
            xr.backends.NetCDF4DataStore(manager, mode="r"),
            mask_and_scale=False,
            decode_times=False,
            decode_timedelta=False,
            decode_coords=False,
        )
        contents = json.loads(header["epifem_contents"])
        parts = {name: _dataset(stored, contents[name]) for name in _DATASETS}
        arrays = {name: stored[variable].to_numpy() for name, variable in contents["model"].items()}
        return parts | {
            "totals": parts["totals"].load(),
            "domain": ugrid.from_dataset(stored),
            "model": from_plain(json.loads(header["epifem_model"]), arrays),
            "settings": json.loads(header["epifem_settings"]),
            "events": pd.DataFrame(
                {name: _column(stored, entry) for name, entry in contents["events"].items()}
            ),
        }
    except PermissionError as error:
        raise EpifemError(f"Cannot read {path}: {error.strerror}. Check its permissions.") from error
    except (OSError, RuntimeError, KeyError, ValueError) as error:
        raise EpifemError(
            f"{path} is not a saved result, or is damaged ({error}). "
            "Give a file that result.save wrote; if it is a copy, copy it again."
        ) from error


def read_run(path: Path) -> str | None:
    """What `write_result` was given as `run`, if the file is a result and has that."""
    try:
        with netCDF4.Dataset(path) as file:
            return getattr(file, "epifem_run", None)
    except OSError:
        return None


def _file_in(path: PathLike) -> Path:
    path = Path(path).expanduser()
    return path / FILE_NAME if path.is_dir() else path


def _check_format(path: Path, header: Mapping[str, Any]) -> None:
    version = header.get("epifem_result_format")
    if version is None:
        raise EpifemError(
            f"{path} is a NetCDF file but not a saved result. Give a file that result.save wrote; "
            "a saved domain opens with Domain.read."
        )
    if version > FORMAT_VERSION:
        raise EpifemError(
            f"{path} was written by {header.get('source', 'a newer epifem')} in result format {version}, and "
            f"this epifem reads up to format {FORMAT_VERSION}. Upgrade epifem."
        )


def _reopen(path: str, fingerprint: str, mode: Any) -> Any:
    """xarray closes idle files and opens them again by name; by then another run may have taken the name."""
    file = netCDF4.Dataset(path, mode) if Path(path).is_file() else None
    if file is None or getattr(file, "epifem_fingerprint", None) != fingerprint:
        raise EpifemError(
            f"{path} was moved or replaced after this result was loaded from it. Load it again."
        )
    return file


def _dataset(stored: xr.Dataset, entry: Mapping[str, Any]) -> xr.Dataset:
    variables, coords = (
        {name: _restored(stored.variables[place]) for name, place in entry[kind].items()}
        for kind in ("variables", "coords")
    )
    dataset = xr.Dataset(variables, coords)
    return dataset.rename({_KEPT: "path"}) if _KEPT in dataset.dims else dataset


def _restored(variable: xr.Variable) -> xr.Variable:
    if "calendar" in variable.attrs:
        tick = next(tick for tick, unit in _TICKS.items() if variable.attrs["units"].startswith(unit))
        return xr.Variable(variable.dims, variable.to_numpy().astype(f"datetime64[{tick}]"))
    variable = variable.copy(deep=False)
    for name in ("long_name", "mesh", "location", "grid_mapping", "coordinates"):
        variable.attrs.pop(name, None)
    variable.encoding = {}
    return variable


def _column(stored: xr.Dataset, entry: Mapping[str, Any]) -> pd.Series:
    values = _restored(stored.variables[entry["name"]]).to_numpy()
    column = pd.Series(pd.Categorical.from_codes(values, entry["labels"]) if "labels" in entry else values)
    # Before pandas 3, text is of dtype object and "str" would turn a missing value into a word.
    return column.astype(
        column.cat.categories.dtype if entry["dtype"] == "str" and len(column) else entry["dtype"]
    )
