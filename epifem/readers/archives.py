"""Downloads that come packed: zip, tar, gzip, bzip2 and xz."""

import bz2
import gzip
import lzma
import shutil
import tarfile
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path, PurePosixPath
from typing import Any

from epifem.errors import EpifemError, listing

_STREAMS: dict[str, Callable[..., Any]] = {".gz": gzip.open, ".bz2": bz2.open, ".xz": lzma.open}
_FAULTS = (OSError, EOFError, RuntimeError, zipfile.BadZipFile, tarfile.TarError, zlib.error, lzma.LZMAError)


def is_packed(path: Path) -> bool:
    return path.suffix.lower() in (".zip", ".tar", ".tgz", *_STREAMS)


def contents(path: Path) -> list[PurePosixPath]:
    """The names of the files in an archive."""
    with _members(path) as members:
        return list(members)


@contextmanager
def unpacked(path: Path, suffixes: Collection[str], what: str) -> Iterator[list[Path]]:
    """The files with these suffixes, among their neighbours in a folder that lasts as long as the context.

    A file that is not packed stands for itself, whatever its suffix.
    """
    if not is_packed(path):
        yield [path]
        return
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        with _members(path) as members:
            wanted = [name for name in members if name.suffix.lower() in suffixes]
            if not wanted:
                held = listing(name.name for name in members) or "nothing"
                raise EpifemError(f"{path.name} holds {held}, and no {what}. Name another file.")
            stems = {name.name.partition(".")[0] for name in wanted}
            for name, opener in members.items():
                if name.name.partition(".")[0] in stems:
                    Path(folder, name).parent.mkdir(parents=True, exist_ok=True)
                    with opener() as source, Path(folder, name).open("wb") as target:
                        shutil.copyfileobj(source, target)
        yield [Path(folder, name) for name in wanted]


@contextmanager
def _members(path: Path) -> Iterator[dict[PurePosixPath, Callable[[], Any]]]:
    suffixes = [each.lower() for each in path.suffixes[-2:]]
    try:
        if suffixes[-1] == ".zip":
            with zipfile.ZipFile(path) as archive:
                files = [each for each in archive.infolist() if not each.is_dir()]
                yield _visible({each.filename: partial(archive.open, each) for each in files})
        elif ".tar" in suffixes or suffixes[-1] == ".tgz":
            with tarfile.open(path) as tar:
                yield _visible({each.name: partial(tar.extractfile, each) for each in tar if each.isfile()})
        else:
            yield {PurePosixPath(path.stem): partial(_STREAMS[suffixes[-1]], path)}
    except _FAULTS as error:
        raise EpifemError(f"Cannot read {path.name} ({error}). Download or save it again.") from None


def _visible(members: dict[str, Any]) -> dict[PurePosixPath, Any]:
    """Without what macOS adds, and under names that cannot lead out of a folder."""
    found = {}
    for name, opener in members.items():
        parts = [part.replace(":", "_") for part in name.replace("\\", "/").split("/") if part.strip(".")]
        if parts and "__MACOSX" not in parts and not parts[-1].startswith("."):
            found[PurePosixPath(*parts)] = opener
    return found
