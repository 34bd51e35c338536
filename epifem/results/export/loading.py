"""A result read back from its NetCDF file, of any format so far."""

import json
import math
import zlib
from collections.abc import Iterator, Mapping
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from xarray.backends import BackendArray, BackendEntrypoint, CachingFileManager
from xarray.core import indexing

from epifem import netcdf
from epifem.domain.domain import Domain
from epifem.domain.io import ugrid
from epifem.errors import EpifemError
from epifem.files import PathLike
from epifem.model.serialization import from_plain
from epifem.results.export.netcdf import (
    CHECKPOINT,
    EPOCH,
    FILE_NAME,
    FORMAT_VERSION,
    KEPT,
    TEXTS,
    TICKS,
    file_in,
    fingerprint,
)

CHECKED_AT_ONCE = 1 << 28  # bytes. A larger file is checked block by block, as it is read
_FOR_OTHER_READERS = ("long_name", "mesh", "location", "grid_mapping", "coordinates", "_FillValue")


def read_result(path: PathLike) -> tuple[dict[str, Any], CachingFileManager]:
    """The arguments of `Result`, and the file in which all datasets but `totals` stay until they are used."""
    path = file_in(path).resolve()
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
        with closing(netcdf.Reader(path)) as file:
            return _parts(file)
    except PermissionError as error:
        raise EpifemError(f"Cannot read {path}: {error.strerror}. Check its permissions.") from error
    except (*netcdf.UNREADABLE, AttributeError) as error:
        raise EpifemError(
            f"{path} is not a saved result, or is damaged ({error}). "
            "Give a file that result.save wrote; if it is a copy, copy it again."
        ) from error


def _parts(file: netcdf.Reader) -> tuple[dict[str, Any], CachingFileManager]:
    header = file.attributes()
    _check_format(file.path, header)
    contents, mesh = json.loads(header["epifem_contents"]), file.attributes("mesh")
    first_format = header["epifem_result_format"] == 1
    if not first_format and fingerprint(header, mesh, file.checksums) != header["epifem_fingerprint"]:
        raise netcdf.damaged(file.path, "its description does not match its checksum")
    events, arrays = contents.pop("events"), contents.pop("model")
    names = [
        name for each in contents.values() for kind in ("coords", "variables") for name in each[kind].values()
    ]
    names = list(dict.fromkeys([*names, *(entry["name"] for entry in events.values()), *arrays.values()]))
    if first_format:
        _verify_first_format(file, header, names)
    elif file.path.stat().st_size <= CHECKED_AT_ONCE:
        for name in names:
            file.verify(name)
    manager = CachingFileManager(_reopen, str(file.path), header["epifem_fingerprint"], mode="r")
    manager.acquire()  # from now on, so that the result outlives its file's name
    parts: dict[str, Any] = {name: _dataset(file, manager, entry) for name, entry in contents.items()}
    parts |= {
        "totals": parts["totals"].load(),
        "domain": Domain._of(ugrid.from_variables(file, mesh[ugrid.DESCRIPTION])),
        "model": from_plain(
            json.loads(header["epifem_model"]),
            {name: _variable(file, place).to_numpy() for name, place in arrays.items()},
        ),
        "settings": json.loads(header["epifem_settings"]),
        "events": pd.DataFrame({name: _column(file, entry) for name, entry in events.items()}),
    }
    return parts, manager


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


def _verify_first_format(file: netcdf.Reader, header: Mapping[str, Any], names: list[str]) -> None:
    """Check a file of format 1, whose one checksum covers its numbers in the pieces of their writing."""
    description = ugrid.read_description(file.attributes("mesh")[ugrid.DESCRIPTION])
    mesh = ["node_x", "node_y", "node_z", "vertex_nodes", "edge_nodes", "face_nodes", "volume_nodes"]
    mesh += ["volume_types", "crs", "node_region", *(f"field_{name}" for name in description["fields"])]
    found = 0
    for name in ["mesh", *(f"mesh_{each}" for each in mesh if f"mesh_{each}" in file), *names]:
        for values in _first_format_pieces(file.array(name), file.dims(name)):
            found = netcdf.checksum(np.asarray(values), found)
    texts = {name: header[name] for name in TEXTS}
    if f"{zlib.crc32(repr(texts).encode(), found):08x}" != header["epifem_fingerprint"]:
        raise netcdf.damaged(file.path, "its numbers do not match its checksum")


def _first_format_pieces(array: Any, dims: tuple[str, ...]) -> Iterator[np.ndarray]:
    by_path = dims[:1] == (KEPT,) and array.nbytes > 1 << 22
    times = array.shape[dims.index("time")] if "time" in dims else 1
    size = array.dtype.itemsize * math.prod(array.shape[by_path:])
    step = max(1, (1 << 20) * times // max(size, 1))
    for path in [(each,) for each in range(len(array))] if by_path else [()]:
        for start in range(0, times if size else 0, step):
            run = slice(start, start + step)
            yield array[(*path, *(run if dim == "time" else slice(None) for dim in dims[by_path:]))]


def _reopen(path: str, expected: str, mode: Any) -> netcdf.Reader:
    """The result's file, opened again and checked to be the same one.

    xarray closes idle files and opens them again by name; by then another run may have taken the name.
    """
    if netcdf.header(Path(path)).get("epifem_fingerprint") != expected:
        raise EpifemError(
            f"{path} was moved or replaced after this result was loaded from it. Load it again."
        )
    return netcdf.Reader(Path(path))


class _InFile(BackendArray):
    def __init__(self, manager: CachingFileManager, name: str, shape: tuple[int, ...], dtype: Any) -> None:
        self.manager, self.name, self.shape, self.dtype = manager, name, shape, dtype

    def __getitem__(self, key: Any) -> np.ndarray:
        return indexing.explicit_indexing_adapter(key, self.shape, indexing.IndexingSupport.OUTER, self._read)

    def _read(self, key: tuple[Any, ...]) -> np.ndarray:
        with self.manager.acquire_context() as file:
            return file.read(self.name, key)


class _Opened(BackendEntrypoint):
    """Passing through xarray's opening makes a lazy dataset keep what it has read, and take assignments."""

    def open_dataset(self, dataset: Any, *, drop_variables: Any = None) -> xr.Dataset:
        return dataset


def _dataset(file: netcdf.Reader, manager: CachingFileManager, entry: Mapping[str, Any]) -> xr.Dataset:
    renamed = entry.get("dims", {KEPT: "path"})
    coords = {
        "path" if name == KEPT and "dims" not in entry else name: _variable(file, place, renamed)
        for name, place in entry["coords"].items()
    }
    if "time" in coords:
        coords["time"].attrs = {}  # its units are for other readers: here it is the model's time
    variables = {name: _variable(file, place, renamed, manager) for name, place in entry["variables"].items()}
    dataset: Any = xr.Dataset(variables, coords, entry.get("attrs"))
    dataset.set_close(manager.close)
    return xr.open_dataset(dataset, engine=_Opened)


def _variable(
    file: netcdf.Reader,
    name: str,
    renamed: Mapping[str, str] | None = None,
    manager: CachingFileManager | None = None,
) -> xr.Variable:
    """With a manager, numbers stay in the file."""
    array, dims = file.array(name), [(renamed or {}).get(dim, dim) for dim in file.dims(name)]
    attributes = {key: each for key, each in file.attributes(name).items() if key not in _FOR_OTHER_READERS}
    if "calendar" in attributes and attributes["units"].endswith(EPOCH):
        tick = next(tick for tick, unit in TICKS.items() if attributes["units"].startswith(unit))
        return xr.Variable(dims, file[name].astype(f"datetime64[{tick}]"))
    if array.dtype.kind == "S":
        text = file[name].view(f"S{array.shape[-1]}")[..., 0]
        return xr.Variable(dims[:-1], np.char.decode(text, "utf-8").astype(object))
    if dtype := attributes.pop("dtype", None):
        return xr.Variable(dims, file[name].astype(dtype), attributes)
    if manager is None:
        return xr.Variable(dims, file[name], attributes)
    lazy = indexing.LazilyIndexedArray(_InFile(manager, name, array.shape, array.dtype))
    return xr.Variable(dims, lazy, attributes)


def _column(file: netcdf.Reader, entry: Mapping[str, Any]) -> pd.Series:
    values = _variable(file, entry["name"]).to_numpy()
    column = pd.Series(pd.Categorical.from_codes(values, entry["labels"]) if "labels" in entry else values)
    # Before pandas 3, text is of dtype object and "str" would turn a missing value into a word.
    return column.astype(
        column.cat.categories.dtype if entry["dtype"] == "str" and len(column) else entry["dtype"]
    )
