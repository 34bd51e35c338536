"""Compilation with numba: without the GIL, and cached on disk wherever a cache can be written."""

import hashlib
import os
import sys
import threading
from collections.abc import Callable
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any

import numba
import platformdirs

_lock = threading.Lock()


def jit(function: Callable[..., Any] | None = None, **options: Any) -> Any:
    """`numba.njit` with epifem's defaults. Use as `@jit` or `@jit(inline="always")`."""
    if function is None:
        return lambda function: jit(function, **options)
    options = {"nogil": True, "error_model": "numpy", **options}
    function.__qualname__ += f"_{_fingerprint()}"  # which names numba's files
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # numba found no writable folder
        return numba.njit(**options)(function)


def cache_folder() -> Path:
    """Where generated kernels are kept: `EPIFEM_CACHE`, or else the user's cache folder."""
    return Path(os.environ.get("EPIFEM_CACHE") or platformdirs.user_cache_dir("epifem"))


def load_source(source: str) -> ModuleType:
    """Import generated source from a file named after its hash, so that numba can cache what it compiles."""
    name = "epifem_kernel_" + hashlib.sha256((source + _fingerprint()).encode()).hexdigest()[:24]
    with _lock:
        if name not in sys.modules:
            module = ModuleType(name)
            module.__file__ = _keep_on_disk(name, source)
            exec(compile(source, module.__file__, "exec"), module.__dict__)
            sys.modules[name] = module
        return sys.modules[name]


@cache
def _fingerprint() -> str:
    """A hash of the engine's source.

    numba notices changes to a function's own file only, and fails on what an older version left behind.
    """
    files = sorted(Path(__file__).parents[1].rglob("*.py"))
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()[:8]


def _keep_on_disk(name: str, source: str) -> str:
    try:
        path = cache_folder() / f"{name}.py"
        if not path.exists():
            path.parent.mkdir(parents=True, exist_ok=True)
            draft = path.with_suffix(f".{os.getpid()}")
            draft.write_text(source, encoding="utf-8")
            draft.replace(path)
        return str(path)
    except (OSError, RuntimeError):  # no writable cache, or no home at all
        return f"<{name}>"
