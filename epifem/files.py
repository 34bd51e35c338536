"""Files on disk: those that ship with epifem, and writing so that a failure leaves earlier ones whole."""

import errno
import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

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
        with tempfile.TemporaryDirectory(prefix=".draft-", dir=folder, ignore_cleanup_errors=True) as name:
            draft = Path(name)
            yield draft
            written = [file.relative_to(draft) for file in draft.rglob("*") if file.is_file()]
            for file in sorted(written, key=lambda file: (-len(file.parts), file)):
                (folder / file).parent.mkdir(exist_ok=True)
                os.replace(draft / file, folder / file)
    except OSError as error:
        raise _refusal(folder, error) from error
    except RuntimeError as error:
        if not str(error).startswith("NetCDF"):
            raise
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


def _refusal(folder: Path, error: Exception) -> EpifemError:
    code, reason = getattr(error, "errno", None), getattr(error, "strerror", None) or str(error)
    if code in DISK_FULL:
        advice = "The disk is full or a quota is reached: free some space or write elsewhere."
    elif reason.startswith("NetCDF"):
        # HDF5 does not pass on why a write failed.
        advice = "Most likely the disk is full or a quota is reached: free some space or write elsewhere."
    else:
        advice = "Choose a folder that you can write to."
    return EpifemError(f"Could not write in {folder}: {reason}. {advice} Earlier files are unchanged.")
