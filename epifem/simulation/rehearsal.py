"""Going through an analysis as far as its first long computation, so that all it is given is checked."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar

_rehearsing = ContextVar("rehearsing", default=False)


class _Rehearsed(BaseException):
    """No error, so that nothing on the way may catch it as one."""


@contextmanager
def rehearsal() -> Iterator[None]:
    token = _rehearsing.set(True)
    try:
        with suppress(_Rehearsed):
            yield
    finally:
        _rehearsing.reset(token)


def long_work_begins() -> None:
    """This is where a rehearsal ends."""
    if _rehearsing.get():
        raise _Rehearsed
