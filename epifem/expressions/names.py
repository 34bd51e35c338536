"""Names that are defined by one another, each worked out once."""

from collections.abc import Callable, Container
from typing import Generic, TypeVar

from epifem.errors import EpifemError
from epifem.expressions.depth import allow_depth

Meaning = TypeVar("Meaning")


class Scope(Generic[Meaning]):
    """The meanings of the `own` names, which `define` gives and which hide those that `outside` gives.

    A name may be defined from the one of `hidden` that it hides, as in population = "2 * population".
    """

    def __init__(
        self,
        own: Container[str],
        define: Callable[[str], Meaning],
        outside: Callable[[str], Meaning],
        hidden: Container[str] = (),
    ) -> None:
        self._own, self._define, self._outside, self._hidden = own, define, outside, hidden
        self._meanings: dict[str, Meaning] = {}
        self._pending: list[str] = []

    def __call__(self, name: str) -> Meaning:
        if self._pending[-1:] == [name] and name in self._hidden:
            return self._outside(name)
        if name in self._pending:
            circle = " -> ".join([*self._pending[self._pending.index(name) :], name])
            raise EpifemError(f"Names are defined in a circle: {circle}. Give one of them a value.")
        if name not in self._meanings:
            allow_depth(len(self._pending))
            self._pending.append(name)
            try:
                self._meanings[name] = (self._define if name in self._own else self._outside)(name)
            finally:
                self._pending.pop()
        return self._meanings[name]
