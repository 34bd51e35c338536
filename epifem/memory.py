"""The memory that this process may still use."""

from pathlib import Path

import psutil


def free_memory() -> int:
    """What the machine has free, or a container's or a batch job's allowance if that is less."""
    limits = [psutil.virtual_memory().available]
    try:
        group = Path("/proc/self/cgroup").read_text().rpartition("::/")[2].strip()
        for folder in (Path(group), *Path(group).parents):
            allowance = Path("/sys/fs/cgroup", folder, "memory.max")
            if allowance.exists() and (text := allowance.read_text().strip()).isdigit():
                limits.append(int(text))
    except OSError:
        pass
    return min(limits)
