"""Files on disk: those that ship with epifem, and writing so that a failure leaves earlier ones whole."""

import errno
import io
import os
import secrets
import shutil
import tempfile
import threading
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any, ClassVar

from epifem.errors import EpifemError

PathLike = str | os.PathLike[str]
DISK_FULL = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


def packaged_folder(name: str) -> Path:
    """A folder of data, which is inside the package in a wheel and beside it in a checkout."""
    package = Path(__file__).resolve().parent
    return package / name if (package / name).is_dir() else package.parent / name


@contextmanager
def replacing_files(folder: PathLike) -> Iterator[Path]:
    """Give an empty draft folder, and move its files into `folder` only once all are written.

    Files in subfolders move first, so that an index at the top never names a file yet to come.
    """
    folder = Path(folder).expanduser()
    try:
        folder.mkdir(parents=True, exist_ok=True)
        # Not a temporary directory: on Windows its files would stay private to their owner after the move.
        draft = folder / f".draft-{secrets.token_hex(4)}"
        draft.mkdir()
        try:
            yield draft
            written = [file.relative_to(draft) for file in draft.rglob("*") if file.is_file()]
            for file in sorted(written, key=lambda file: (-len(file.parts), file)):
                (folder / file).parent.mkdir(exist_ok=True)
                _letting_go(folder / file, partial(os.replace, draft / file, folder / file))
        finally:
            shutil.rmtree(draft, ignore_errors=True)
    except OSError as error:
        raise _refusal(folder, error) from error


@contextmanager
def replacing_file(path: PathLike) -> Iterator[Path]:
    """Give a draft path that replaces `path` in one step, once it is safely on the disk."""
    target = Path(os.path.realpath(Path(path).expanduser()))
    if target.is_dir():
        raise EpifemError(f"{path} is a folder. Give the name of a file.")
    with replacing_files(target.parent) as folder:
        draft = folder / target.name
        yield draft
        with draft.open("r+b") as file:
            os.fsync(file.fileno())


def require_space(folder: Path, size: int) -> None:
    """Fail as a full disk does, but before the time is spent on writing `size` bytes."""
    if shutil.disk_usage(folder).free < size:
        raise OSError(errno.ENOSPC, f"{size / 1e6:,.1f} MB are needed")


def remove_file(path: Path) -> None:
    """Delete a file if it is there, even one that a loaded result reads from."""
    _letting_go(path, partial(path.unlink, missing_ok=True))


class HeldFile(io.RawIOBase):
    """A file kept open for reading, which stays readable when epifem replaces or deletes it.

    Linux and macOS see to that themselves. Windows refuses to touch an open file, so there the reader first
    moves to a temporary copy.
    """

    opened: ClassVar["weakref.WeakSet[HeldFile]"] = weakref.WeakSet()
    _file: Any = None

    def __init__(self, path: Path) -> None:
        self._lock, self._position = threading.RLock(), 0
        self._file = path.open("rb", buffering=0)
        self.status = os.fstat(self._file.fileno())
        self.opened.add(self)

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._position = offset + (0, self._position, self.status.st_size)[whence]
        return self._position

    def readinto(self, buffer: Any) -> int:
        with self._lock:
            if hasattr(os, "preadv"):  # forked processes share the system's position in a file
                count = os.preadv(self._file.fileno(), [buffer], self._position)
            else:
                self._file.seek(self._position)
                count = self._file.readinto(buffer)
        self._position += count
        return count

    def move_to_copy(self) -> None:
        with self._lock:
            copy = tempfile.TemporaryFile()  # noqa: SIM115
            self._file.seek(0)
            shutil.copyfileobj(self._file, copy)
            copy.flush()
            self._file.close()
            self._file = copy
            self.opened.discard(self)

    def close(self) -> None:
        self.opened.discard(self)
        if self._file is not None:
            self._file.close()
        super().close()


def _letting_go(path: Path, change: Callable[[], object]) -> None:
    """Replace or delete `path`. If the system refuses, let go of the file and try once more."""
    try:
        change()
    except PermissionError as error:
        with suppress(FileNotFoundError):
            for held in [each for each in HeldFile.opened if os.path.samestat(each.status, path.stat())]:
                held.move_to_copy()
        try:
            change()
        except PermissionError:
            raise EpifemError(
                f"Cannot replace {path}: {error.strerror}. If it is open in another program, such as Excel, "
                "ParaView or a notebook (result.close()), close it there. Otherwise check its permissions."
            ) from error


def _refusal(folder: Path, error: OSError) -> EpifemError:
    if error.errno in DISK_FULL:
        advice = "The disk is full or a quota is reached: free some space or write elsewhere."
    else:
        advice = "Choose a folder that you can write to."
    return EpifemError(
        f"Could not write in {folder}: {error.strerror or error}. {advice} Earlier files are unchanged."
    )
