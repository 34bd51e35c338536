"""The steps of a run whose frames are saved at even intervals, or by the calendar."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from epifem.dates import CALENDAR_UNITS, calendar_marks
from epifem.engine.time_grid import TimeGrid, make_time_grid
from epifem.simulation.settings import Settings


def saving_grid(
    settings: Settings, dt: float, interval: float, breaks: Sequence[float], origin: float = 0.0
) -> TimeGrid:
    """The frames are `interval` apart, unless `settings` saves them as each week or month starts."""
    if settings.save_every not in CALENDAR_UNITS:
        return make_time_grid(settings.t_end, dt, interval, breaks)
    marks = calendar_marks(settings.save_every, settings.start_date, origin + settings.t_end) - origin
    marks = marks[marks > 0]
    # A step need only divide a day, and a longer one is cut where a month ends.
    if settings.save_every == "month":
        interval = max(dt, 1.0)
    grid = make_time_grid(settings.t_end, dt, interval, [*breaks, *marks.tolist()])
    return replace(grid, saves=np.unique([0, *map(grid.step_at, marks), grid.steps]))
