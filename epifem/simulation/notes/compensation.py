"""Compensated jumps on a flow that ask for more than the flow's ends hold."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

from epifem.engine.schemes.positive_noise import clipped_row
from epifem.results.text import number

if TYPE_CHECKING:
    from epifem.results.result import Result
    from epifem.simulation.run import Run

_NOTABLE = 0.01  # share of the flow's amount


def clipped_compensation(run: Run, result: Result) -> Iterator[str]:
    for flow in run.system.flows:
        if not (excess := run.tallies.get(clipped_row(flow.name), 0.0)):
            continue
        amount = float(result.totals[flow.name].sum()) / run.settings.paths
        if abs(excess) <= _NOTABLE * abs(amount):
            continue
        cause = (
            f"their compensation would take back more than {flow.target} holds"
            if excess > 0
            else f"they would move more than {flow.source} holds"
        )
        yield (
            f"The compensated jumps on the flow {flow.name!r} do not leave its mean alone, because {cause}. "
            f"It moved {number(amount)} on average, where it was asked to move {number(amount - excess)}. "
            + (
                "Keep the jumps' rate times their mean size below 1; or, for bursts on top of the flow, set "
                "compensated=False and lower the flow by their mean."
                if excess > 0
                else "Make them smaller and more frequent, give their size a cap, or set compensated=False."
            )
        )
