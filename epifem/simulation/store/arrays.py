"""Arrays in .npy files, read and written piece by piece.

They are not mapped: mapped pages count as the process's memory, and a full disk would end it by a signal.
"""

import math
import os
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np

from epifem.results.strata import lazy

UNKNOWN = -1  # in place of the checksum of what was never written, or was written in format 1


class Damaged(ValueError):
    """The error for stored numbers that are not those that were written."""


class ArrayFile:
    """An array in a file, read and written in pieces.

    An index picks along the leading axes. What was never written reads as zeros, and takes no space.
    """

    def __init__(self, path: Path, shape: tuple[int, ...], dtype: Any, *, new: bool, depth: int = -1) -> None:
        self.path, self.shape, self.dtype = path, shape, np.dtype(dtype)
        # One for each index of the first `depth` axes, by default all but the last. Reading checks them.
        self.checksums = np.full(shape[:depth], UNKNOWN, np.int64)
        size = math.prod(shape) * self.dtype.itemsize
        with path.open("wb" if new else "rb") as file:
            if new:
                header = {"descr": self.dtype.str, "fortran_order": False, "shape": shape}
                np.lib.format.write_array_header_1_0(file, header)
                file.truncate(file.tell() + size)
            else:
                np.lib.format.read_magic(file)
                if np.lib.format.read_array_header_1_0(file) != (shape, False, self.dtype):
                    raise ValueError(f"{path.name} has the wrong shape")
            self.start = file.tell()
        if path.stat().st_size != self.start + size:
            raise ValueError(f"{path.name} is cut short")

    def read(self, *index: int, out: np.ndarray | None = None) -> np.ndarray:
        out = np.empty(self.shape[len(index) :], self.dtype) if out is None else out
        with self.path.open("rb") as file:
            file.seek(self._offset(index))
            if file.readinto(out.data) != out.nbytes:
                raise OSError(f"{self.path.name} is cut short")
        expected = self.checksums[index].reshape(-1)
        if ((expected != UNKNOWN) & (expected != self._checksums_of(out))).any():
            raise Damaged(f"{self.path.name} does not match its checksum")
        return out

    def write(self, values: np.ndarray, *index: int) -> None:
        with self.path.open("r+b") as file:
            file.seek(self._offset(index))
            file.write((values := np.ascontiguousarray(values, self.dtype)).data)
        found = self._checksums_of(values)
        first = int(
            np.ravel_multi_index((*index, *[0] * (self.checksums.ndim - len(index))), self.checksums.shape)
        )
        self.checksums.flat[first : first + len(found)] = found

    def _checksums_of(self, values: np.ndarray) -> np.ndarray:
        size, flat = math.prod(self.shape[self.checksums.ndim :]), values.reshape(-1)
        return np.array([zlib.crc32(flat[at : at + size].data) for at in range(0, flat.size, max(size, 1))])

    def sync(self) -> None:
        with self.path.open("r+b") as file:
            os.fsync(file.fileno())

    def _offset(self, index: tuple[int, ...]) -> int:
        before = sum(int(each) * math.prod(self.shape[axis + 1 :]) for axis, each in enumerate(index))
        return self.start + before * self.dtype.itemsize


def read_arrays(path: Path) -> dict[str, np.ndarray]:
    """Those of a .npz file, once every one has passed the archive's own checksums."""
    with path.open("rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                if archive.testzip() is not None:
                    raise zipfile.BadZipFile("it does not match its checksum")
            file.seek(0)
            with np.load(file) as arrays:
                return dict(arrays)
        except Exception as error:  # by the place of the damage, of almost any kind
            raise Damaged(f"{path.name}: {error}") from error


@contextmanager
def durable(path: Path) -> Iterator[IO[bytes]]:
    """A file that takes its name only once it is whole and on the disk."""
    draft = path.with_suffix(".draft")
    try:
        with draft.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
    sync_folder(path.parent)


def sync_folder(path: Path) -> None:
    """Make a rename outlast a power cut, where the system can."""
    try:
        folder = os.open(path, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)
    except OSError:
        pass


def lazy_rows(shape: tuple[int, ...], dtype: Any, nodal: Callable[..., np.ndarray]) -> Any:
    """Data for an xarray variable. `nodal(*index)` gives the values along the last axis."""

    def read(key: tuple[Any, ...]) -> np.ndarray:
        picked = [np.arange(size)[each] for size, each in zip(shape[:-1], key, strict=False)]
        out = np.empty((*(each.size for each in picked), shape[-1]), dtype)
        for place in np.ndindex(out.shape[:-1]):
            out[place] = nodal(*(each.flat[at] for each, at in zip(picked, place, strict=True)))
        return out[(*(slice(None) if each.ndim else 0 for each in picked), key[-1])]

    return lazy(shape, np.dtype(dtype), read)
