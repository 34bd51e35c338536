"""Keeping two runs out of one folder."""

import errno
import json
import os
import platform
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import filelock
import psutil

from epifem.errors import EpifemError, warn

_LOCK = ".epifem.lock"
_OWNER = ".epifem.owner"
_NO_LOCKS = (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP, errno.ENOTSUP, errno.EINVAL)


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Hold a folder, so that no other run can use it. It is free once the process ends, in any way."""
    with ExitStack() as stack:
        try:
            folder.mkdir(parents=True, exist_ok=True)
            if _has_locks(folder):
                stack.enter_context(filelock.FileLock(folder / _LOCK).acquire(blocking=False))
            else:
                stack.enter_context(_owning(folder))
        except filelock.Timeout:
            raise _in_use(folder) from None
        except OSError as error:
            raise EpifemError(
                f"Cannot store a run in {folder}: {error.strerror}. Choose a folder that you can write to."
            ) from error
        yield


def _in_use(folder: Path) -> EpifemError:
    return EpifemError(f"Another run is using {folder}. Wait for it to end, or choose another folder.")


def _has_locks(folder: Path) -> bool:
    """Some network and cluster file systems have none."""
    if sys.platform != "win32":
        import fcntl

        with tempfile.TemporaryFile(dir=folder) as probe:
            try:
                fcntl.flock(probe, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except OSError as error:
                return error.errno not in _NO_LOCKS
    return True


@contextmanager
def _owning(folder: Path) -> Iterator[None]:
    """In place of a lock, a file that names the process. That of a dead process is taken over."""
    marker = folder / _OWNER
    if marker.exists():
        if _owner_lives(marker):
            raise _in_use(folder)
        marker.unlink(missing_ok=True)
    try:
        with marker.open("x", encoding="utf-8") as file:
            json.dump([platform.node(), os.getpid(), psutil.Process().create_time()], file)
    except FileExistsError:
        raise _in_use(folder) from None
    try:
        yield
    finally:
        marker.unlink(missing_ok=True)


def _owner_lives(marker: Path) -> bool:
    with suppress(FileNotFoundError, ValueError, TypeError, psutil.NoSuchProcess):
        machine, pid, started = json.loads(marker.read_bytes())
        if machine == platform.node():
            process = psutil.Process(pid)
            return abs(process.create_time() - started) < 2 and process.status() != psutil.STATUS_ZOMBIE
        warn(
            f"A run on {machine} did not end cleanly in {marker.parent}, or is still going: without file "
            "locks there is no telling. This run takes the folder over, so stop one if both are alive."
        )
    return False
