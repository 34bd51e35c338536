"""What the readers understood of each input, for `epifem check` to print."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_open: ContextVar[dict[str, list[str]] | None] = ContextVar("accounts", default=None)


@contextmanager
def collected() -> Iterator[dict[str, list[str]]]:
    """The accounts given meanwhile, as lines by title. An input that is read again is listed once."""
    accounts: dict[str, list[str]] = {}
    token = _open.set(accounts)
    try:
        yield accounts
    finally:
        _open.reset(token)


def account(title: str, *lines: str) -> None:
    if (accounts := _open.get()) is not None:
        accounts[title] = [line for line in lines if line]


def amount(number: float) -> str:
    """A total as people write it: "1,204,500", "12.5"."""
    return f"{number:,.0f}" if abs(number) >= 1000 else f"{number:.4g}"
