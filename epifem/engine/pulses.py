"""Imported cases and one-off transfers."""

from collections.abc import Callable

import numpy as np

from epifem.engine.system import Pulse, amount_row
from epifem.engine.workspace import Workspace
from epifem.errors import EpifemError
from epifem.expressions import Expr


def pulse_amount(space: Workspace, pulse: Pulse, evaluate: Callable[[Expr], np.ndarray]) -> np.ndarray:
    """The density that a pulse moves now, as (nodes, lanes)."""
    amount = evaluate(pulse.amount)
    if pulse.count is not None and pulse.groups is not None:
        present = pulse.groups.sums(amount, space.weights)[pulse.groups.of]
        amount = amount * np.minimum(1, evaluate(pulse.count) / np.where(present > 0, present, 1))
    amount = amount.astype(space.work.dtype)
    wrong = ~np.isfinite(amount) | (amount < 0)
    if pulse.source is not None:
        wrong = (wrong | (amount > space.row(pulse.source))) & (space.row(pulse.source) >= 0)
    for node, lane in np.argwhere(wrong)[:1]:
        raise EpifemError(
            f"The intervention {pulse.name!r} would move a density of {amount[node, lane]:.3g} "
            f"{space.locate(space.time, node, lane)}. Keep amounts zero or more, and fractions in [0, 1]."
        )
    return amount


def move_density(space: Workspace, pulse: Pulse, amount: np.ndarray, turn: int) -> None:
    """Carry out a pulse on a continuum."""
    if pulse.source is not None:
        space.row(pulse.source)[:] -= amount
    if pulse.target is not None:
        space.row(pulse.target)[:] += amount
    space.row(amount_row(pulse.name))[:] += amount
