"""The progress bar."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

Report = Callable[[float], None]


@contextmanager
def reporting(progress: bool | Report | None, label: str = "Simulating") -> Iterator[Report | None]:
    """A function that takes the fraction done. With `progress=None` a bar shows on terminals only."""
    if callable(progress):
        yield progress
    elif progress or (progress is None and sys.stderr is not None and sys.stderr.isatty()):
        from rich.console import Console
        from rich.progress import Progress

        with Progress(console=Console(stderr=True), transient=progress is None) as bar:
            task = bar.add_task(label, total=1.0)
            yield lambda fraction: bar.update(task, completed=fraction)
    else:
        yield None
