"""A raster with a time axis, as one nodal array for each of its times."""

from __future__ import annotations

import os
import tempfile
import threading
import weakref
import zlib
from dataclasses import replace
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any

import numpy as np

from epifem.checks import settle
from epifem.data.overlay import Overlay, overlays
from epifem.data.raster import band_of, layer_on_nodes
from epifem.data.spatial import Raster
from epifem.errors import EpifemError
from epifem.readers.rasters import may_have_times
from epifem.readers.table_times import Times

if TYPE_CHECKING:
    from epifem.aliases import Spatial
    from epifem.domain.domain import Domain

_AT_ONCE = 64  # layers converted each time that the file is opened
_READING = threading.Lock()  # the NetCDF library serves one thread at a time


def times_of(raster: Raster) -> Times | None:
    """The times of a raster's layers, if it has several and no one is chosen."""
    if raster.band is not None or not may_have_times(raster.path):
        return None
    with _READING, band_of(raster) as band:
        return band.pixels.times


def layers_of(raster: Raster, domain: Domain) -> Layers | None:
    """The layers of a raster that has times: those that it carries, if they are for this domain's nodes."""
    carried: Layers | None = raster.__dict__.get("_layers")
    if carried is not None and carried.domain.points is domain.points:
        return carried
    times = times_of(raster)
    return None if times is None else Layers(raster, domain, times)


def read_once(value: Spatial, domain: Domain) -> np.ndarray | Raster:
    """For many runs: a value's nodal array, or a raster in time that carries its layers with it."""
    if not isinstance(value, Raster) or (layers := layers_of(value, domain)) is None:
        return domain.evaluate(value)
    carrier = replace(value)
    settle(carrier, _layers=layers)
    return carrier


def digest(raster: Raster) -> int:
    """A number that tells the data of one raster in time from another's, without all of it being read."""
    with _READING, band_of(raster) as band:
        times: Any = band.pixels.times
        columns, rows = band.pixels.size
        found = zlib.crc32(times.start.tobytes() + repr(tuple(band.pixels.transform)).encode())
        for frame in np.linspace(0, len(times.start) - 1, 5).astype(int):
            found = zlib.crc32(band.pixels.read(((0, rows), (0, columns)), frame).data.tobytes(), found)
    return found


def source_name(raster: Raster) -> str:
    is_file = isinstance(raster.path, str | os.PathLike)
    return str(Path(str(raster.path)).expanduser().absolute()) if is_file else "an xarray object"


class Layers:
    """Called with the numbers of layers and of nodes, which broadcast, it gives their values.

    A layer is put on the nodes when it is first needed. It then waits in a temporary file for the other
    paths, so that memory does not grow with the number of layers.
    """

    def __init__(self, raster: Raster, domain: Domain, times: Times) -> None:
        self.raster, self.domain, self.times = raster, domain, times
        self._forget()

    def _forget(self) -> None:
        self._laid: list[Overlay] = []
        self._places = np.full(len(self.times.start), -1)
        self._file: IO[bytes] | None = None
        self._noted: set[float] = set()

    def __getstate__(self) -> dict[str, Any]:
        return {"raster": self.raster, "domain": self.domain, "times": self.times}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        self._forget()

    def __call__(self, layer: np.ndarray, node: np.ndarray) -> np.ndarray:
        layer, node = np.asarray(layer).astype(np.int64), np.asarray(node).astype(np.int64)
        if layer.size == 1:
            return self.nodal(layer.item())[node + np.zeros_like(layer)]
        layer, node = np.broadcast_arrays(layer, node)
        values = np.empty(layer.shape)
        for each in np.unique(layer):
            values[layer == each] = self.nodal(each)[node[layer == each]]
        return values

    def nodal(self, layer: int) -> np.ndarray:
        size = 8 * len(self.domain.points)
        with _READING:
            if self._file is None:
                self._file = tempfile.TemporaryFile()  # noqa: SIM115 (it lasts as long as this object)
                weakref.finalize(self, self._file.close)
            if self._places[layer] < 0:
                self._convert(layer, self._file)
            self._file.seek(int(self._places[layer]))
            return np.frombuffer(self._file.read(size))

    def _convert(self, first: int, file: IO[bytes]) -> None:
        with band_of(self.raster) as band:
            band.noted, fresh = self._noted, not self._laid
            self._laid = self._laid or overlays(band, self.domain)
            for layer in (first + np.flatnonzero(self._places[first : first + _AT_ONCE] < 0)).tolist():
                try:
                    values = layer_on_nodes(self.raster, band, self._laid, layer, fresh and layer == first)
                except EpifemError:
                    if layer == first:
                        raise
                    return  # the run may end before it needs this layer
                place = file.seek(0, os.SEEK_END)
                file.write(values.tobytes())
                self._places[layer] = place
