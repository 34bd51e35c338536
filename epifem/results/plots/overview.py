"""A run at a glance: where the outbreak is, when it arrived, and the curves."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from epifem.results.fields import Field, find_field
from epifem.results.plots import maps
from epifem.results.plots.curves import draw_outbreak, outbreak_panels
from epifem.results.plots.style import Picture

if TYPE_CHECKING:
    from epifem.results.result import Result


def overview(result: Result) -> Picture:
    domain, panels = result.domain, outbreak_panels(result)
    if domain.dim == 0:
        return curves_figure(result)
    index, main = maps.peak_index(result), find_field(result, None)
    shown: list[tuple[Field, str, bool, str | None]] = [
        (main, maps.frame_title(result, main, index), needs_log(result, main, index), None)
    ]
    if outcome := _outcome_map(result):
        shown.append((find_field(result, outcome), "", False, "viridis"))

    section = maps.one_view(domain)
    wide = section is None or section.extent[1] < 0.7 * section.extent[0]
    width = 6.4 if wide else 4.0 * len(shown)
    figure = Picture(width + 4.6, 5.2)
    left, side = figure.subfigures(1, 2, squeeze=False, width_ratios=[width, 4.6])[0]
    grid = (len(shown), 1) if wide else (1, len(shown))
    for place, (field, when, log, cmap) in enumerate(shown, start=1):
        scale = maps.scale_for(field, [index], log, cmap)
        panel = maps.Panel(left.add_subplot(*grid, place), domain, section, scale)
        panel.show(field.at(index), f"{field.title}, {when}" if when else field.title)
        maps.add_legend([panel], domain, field, scale, below=not wide)
    draw_outbreak(list(side.subplots(panels, 1, squeeze=False).ravel()), result)
    return figure


def _outcome_map(result: Result) -> str | None:
    """The arrival times, unless nothing arrives: the infection is endemic, or stays below the threshold."""
    if "arrival_time" in result.maps and (result.maps["arrival_time"] > 0).any():
        return "arrival_time"
    return "peak_prevalence" if "peak_prevalence" in result.maps else None


def curves_figure(result: Result) -> Picture:
    panels = outbreak_panels(result)
    figure = Picture(5.0 * panels if panels > 1 else 7, 3.6)
    draw_outbreak(list(figure.subplots(1, panels, squeeze=False).ravel()), result)
    return figure


def needs_log(result: Result, field: Field, index: int) -> bool:
    """Whether a linear scale would leave nine tenths of the domain in the palest colours, as cities do."""
    values = field.at(index)
    return result.domain.dim > 1 and bool(np.quantile(values, 0.9) < 0.05 * values.max())
