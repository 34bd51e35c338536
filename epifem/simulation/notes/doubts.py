"""Where a model's rates leave it open who is infected."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

from epifem.model.roles import roles

if TYPE_CHECKING:
    from epifem.simulation.run import Run


def doubtful_roles(run: Run) -> Iterator[str]:
    yield from roles(run.problem.model).doubts
