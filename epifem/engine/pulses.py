"""Imported cases and one-off transfers."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from epifem.engine.system import Pulse, amount_row
from epifem.errors import EpifemError

if TYPE_CHECKING:
    from epifem.engine.batch import Batch


def apply_pulse(batch: Batch, pulse: Pulse) -> None:
    amount = batch.evaluate(pulse.amount)
    if pulse.count is not None:
        # A running sum adds in the same order for any number of lanes.
        present = np.cumsum(amount * batch.system.weights[:, None], axis=0)[-1]
        amount = amount * np.minimum(1, batch.evaluate(pulse.count) / np.where(present > 0, present, 1))
    amount = amount.astype(batch.work.dtype)
    wrong = ~np.isfinite(amount) | (amount < 0)
    if pulse.source is not None:
        wrong = (wrong | (amount > batch.row(pulse.source))) & (batch.row(pulse.source) >= 0)
    for node, lane in np.argwhere(wrong)[:1]:
        raise EpifemError(
            f"The intervention {pulse.name!r} would move a density of {amount[node, lane]:.3g} "
            f"{batch.locate(pulse.time, node, lane)}. Keep amounts zero or more, and fractions in [0, 1]."
        )
    if batch.system.demographic:
        from epifem.engine.counting.changes import move_whole

        move_whole(batch, pulse, amount)
        return
    if pulse.source is not None:
        batch.row(pulse.source)[:] -= amount
    if pulse.target is not None:
        batch.row(pulse.target)[:] += amount
    batch.row(amount_row(pulse.name))[:] += amount
