"""The one exception and the one warning that epifem raises, and help with wording them."""

import difflib
import os
import warnings
from collections.abc import Callable, Iterable

# A cluster's worker listens here, to pass warnings on to the user. Python's own hooks are not thread-safe.
listeners: list[Callable[[str], None]] = []


class EpifemError(Exception):
    """A refusal. The message names the cause and the remedy.

    Examples
    --------
    >>> import epifem as ef
    >>> try:
    ...     ef.models.sir(betta=0.5)
    ... except ef.EpifemError as error:
    ...     print(error)
    The model has no parameter 'betta'. Did you mean 'beta'?
    """


class EpifemWarning(UserWarning):
    """A note that something was repaired, assumed or left out, and that the run went on.

    Examples
    --------
    >>> import epifem as ef
    >>> import warnings
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", ef.EpifemWarning)  # stop at any note
    ...     domain = ef.Domain.interval(0, 1, size=0.1)
    """


def warn(message: str) -> None:
    """Issue an `EpifemWarning` that points at the first caller outside the package."""
    import inspect

    for listener in tuple(listeners):
        listener(message)
    package = os.path.dirname(__file__) + os.sep
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, EpifemWarning, stacklevel=level)


def suggest(name: object, known: Iterable[object]) -> str:
    """A sentence that offers the nearest known name, or else lists the known ones."""
    names = [str(each) for each in known]
    if not names:
        return "None is defined."
    folded = {each.casefold(): each for each in names}
    nearest = difflib.get_close_matches(str(name).casefold(), folded, n=1)
    if nearest:
        return f"Did you mean {folded[nearest[0]]!r}?"
    return f"Choose from {listing(names, 20)}."


def listing(names: Iterable[object], most: int = 5, show: Callable[[str], str] = repr) -> str:
    """The first few distinct names, and how many more there are."""
    distinct = list(dict.fromkeys(map(str, names)))
    more = f" and {len(distinct) - most:,} more" if len(distinct) > most else ""
    return ", ".join(map(show, distinct[:most])) + more


def plural(count: int, noun: str) -> str:
    """A count for a message: "1 node", "2,000 nodes"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
