"""What all commands show: notes, refusals and progress."""

import io
import re
import shlex
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NoReturn

import click

from epifem.errors import EpifemError, EpifemWarning
from epifem.memory import explaining_memory_errors

BAD_INPUT = 2
INTERRUPTED = 130


def say(text: str) -> None:
    """Print a line on standard error, so that standard output holds results only."""
    # Looked up at each call, because a progress bar replaces the stream to keep lines above itself.
    print(text, file=sys.stderr, flush=True)


def note(text: object) -> None:
    warnings.warn(str(text), EpifemWarning, stacklevel=2)


def command_line(*words: object) -> str:
    """A command to paste into this system's shell. Double quotes are what cmd and PowerShell share."""
    if sys.platform != "win32":
        return shlex.join(map(str, words))
    return " ".join(each if re.fullmatch(r"[\w\\/:.-]+", each) else f'"{each}"' for each in map(str, words))


def number_or_text(text: str | None) -> Any:
    """An option that is a number, or else a date or a formula."""
    try:
        return None if text is None else float(text)
    except ValueError:
        return text


def stop(text: str, status: int) -> NoReturn:
    say(text)
    raise click.exceptions.Exit(status)


@contextmanager
def plain_messages() -> Iterator[None]:
    """Show each warning once as a note, and a refusal as its message alone."""
    seen = set()

    def show(message: Warning | str, *origin: Any, **more: Any) -> None:
        if str(message) not in seen:
            seen.add(str(message))
            say(f"Note: {message}")

    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # a Greek region name must not stop a Windows console
    with warnings.catch_warnings(action="always", category=EpifemWarning):
        warnings.showwarning = show
        try:
            with explaining_memory_errors():
                yield
        except EpifemError as error:
            stop(f"Error: {error}", BAD_INPUT)
        except BrokenPipeError:
            raise  # click ends quietly when the reader of a pipe has gone
        except OSError as error:
            if error.filename is None:
                raise
            stop(f"Error: Cannot use {error.filename}: {error.strerror}.", BAD_INPUT)
        except KeyboardInterrupt:
            stop("Interrupted.", INTERRUPTED)


def progress(label: str) -> bool | Callable[[float], None]:
    """The `progress` argument of a long call: a bar on a terminal, and a line per tenth in a log."""
    shown = 0

    def log(fraction: float) -> None:
        nonlocal shown
        if int(10 * fraction) > shown:
            shown = int(10 * fraction)
            say(f"{label}: {10 * shown}%")

    return sys.stderr.isatty() or log
