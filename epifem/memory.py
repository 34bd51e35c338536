"""The memory that this process may still use."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil

from epifem.errors import EpifemError

_MEMBERSHIP, _GROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
# By controller (none in version 2): the allowance's file, and the name of the memory that cannot be freed.
_CONTROLS = {"": ("memory.max", "anon"), "memory": ("memory.limit_in_bytes", "total_rss")}


def free_memory() -> int:
    """What the machine has free, or what is left under a container's, a batch job's or ulimit's allowance."""
    return max(
        0, min(psutil.virtual_memory().available, *_left_in_groups(), *_left_under_ulimit(), sys.maxsize)
    )


@contextmanager
def explaining_memory_errors() -> Iterator[None]:
    """For what an estimate has missed."""
    try:
        yield
    except MemoryError as error:
        raise EpifemError(
            f"The memory ran out ({str(error) or 'no more was given'}). Use fewer threads, paths or saved "
            "times, or a coarser mesh; or raise the limit of the shell (ulimit -v) or the container."
        ) from error


def _left_in_groups() -> Iterator[int]:
    """A limit on any group above this process's own holds too. A container sees its own group as the top."""
    lines = []
    with suppress(OSError):
        lines = os.fsdecode(_MEMBERSHIP.read_bytes()).splitlines()
    for _, controllers, group in (line.split(":", 2) for line in lines):
        for controller in _CONTROLS.keys() & controllers.split(","):
            (allowance, used), own = _CONTROLS[controller], Path(group.lstrip("/"))
            for folder in (_GROUPS / controller / each for each in (own, *own.parents)):
                with suppress(OSError, ValueError):
                    yield int((folder / allowance).read_text()) - _statistic(folder, used)


def _statistic(folder: Path, name: str) -> int:
    with suppress(OSError, KeyError):
        return int(dict(line.split() for line in (folder / "memory.stat").read_text().splitlines())[name])
    return 0


def _left_under_ulimit() -> Iterator[int]:
    if sys.platform == "linux":  # macOS does not enforce these
        import resource

        used = psutil.Process().memory_info()
        for kind, size in ((resource.RLIMIT_AS, used.vms), (resource.RLIMIT_DATA, used.data)):
            if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                yield limit - size
