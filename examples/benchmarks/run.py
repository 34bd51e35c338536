"""epifem beside scikit-fem, NGSolve, FiPy and py-pde, on the same two cores. Prints Markdown.

pip install ".[benchmark]"
python examples/benchmarks/run.py            # everything
python examples/benchmarks/run.py A front    # some sections
"""

import argparse
import importlib
import importlib.metadata
import os
import platform
import sys
import time
from pathlib import Path

# Modules load on use: the peers' processes import this file too, and must not carry epifem's memory.
SECTIONS = {
    "A": "workloads.a",
    "B": "workloads.b",
    "C": "workloads.c",
    "D": "workloads.d",
    "E": "workloads.e",
    "front": "front.front",
    "threads": "scaling.threads",
    "nodes": "scaling.nodes",
    "limits": "limits.limits",
    "subnormals": "limits.subnormals",
    "startup": "startup.startup",
}
NEED_PEERS = {"A", "B", "C", "D", "front"}
PEERS = {"scikit-fem": "scikit-fem", "NGSolve": "ngsolve", "FiPy": "fipy", "py-pde": "py-pde"}


def version(package: str) -> str | None:
    try:
        return importlib.metadata.version(package)
    except importlib.metadata.PackageNotFoundError:
        return None


def machine() -> str:
    import psutil
    from llvmlite import binding
    from measure import CORES

    packages = ["numpy", "scipy", "numba", *PEERS.values()]
    return (
        f"{CORES} cores of {binding.get_host_cpu_name()} ({platform.machine()}), "
        f"{psutil.virtual_memory().total / 2**30:.0f} GiB, {platform.system()}, Python "
        f"{platform.python_version()};\n"
        + ", ".join(f"{name} {version(name)}" for name in packages if version(name))
        + ".\n"
    )


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=f"any of: {', '.join(SECTIONS)}")
    parser.add_argument(
        "--quick", action="store_true", help="small sizes: tests the benchmark, not the speed"
    )
    parser.add_argument("-o", "--output", type=Path, metavar="FOLDER", help="also write benchmark.md there")
    parser.add_argument(
        "--release", type=Path, metavar="FOLDER", help="also measure the version of epifem unpacked there"
    )
    parser.add_argument("--peers", nargs="+", choices=PEERS, default=list(PEERS), help="only these")
    options = parser.parse_args()
    if options.release and not (options.release / "epifem" / "__init__.py").is_file():
        parser.error(
            f"{options.release} holds no package epifem. Give the folder that has its pyproject.toml."
        )
    sections = options.sections or list(SECTIONS)
    if unknown := [name for name in sections if name not in SECTIONS]:
        parser.error(f"there is no section {unknown[0]!r}. Choose from: {', '.join(SECTIONS)}")
    if NEED_PEERS.intersection(sections) and not all(version(PEERS[name]) for name in options.peers):
        parser.error('the peers are not installed. Run: pip install ".[benchmark]"')
    import measure

    measure.PEERS = options.peers
    measure.RELEASE = options.release and options.release.absolute()
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[: measure.CORES])

    parts = [machine() + "These sizes are too small to tell the speed.\n" * options.quick]
    print(parts[0], flush=True)
    for name in sections:
        start = time.perf_counter()
        module, function = SECTIONS[name].split(".")
        parts.append(getattr(importlib.import_module(module), function)(options.quick))
        print(parts[-1], flush=True)
        print(f"[{name} took {time.perf_counter() - start:.0f} s]", file=sys.stderr)
        if options.output:
            options.output.mkdir(parents=True, exist_ok=True)
            (options.output / "benchmark.md").write_text("\n".join(parts), encoding="utf-8")


if __name__ == "__main__":
    main()
