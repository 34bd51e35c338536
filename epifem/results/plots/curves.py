"""Totals against time, as the median over paths within bands."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, MaxNLocator

from epifem.errors import EpifemError, suggest
from epifem.model.roles import roles
from epifem.results.fields import main_compartment
from epifem.results.plots.style import COLOURS, INK, Picture, plain_axes, set_title, tick_label
from epifem.results.strata import pooled
from epifem.results.tables import require_regions
from epifem.results.text import plot_text
from epifem.results.times import saved_dates, saved_times

if TYPE_CHECKING:
    from epifem.results.result import Result

_MOST_PANELS = 120


def draw_curves(ax: Axes, result: Result, names: str | Sequence[str] | None, log: bool) -> None:
    names = _known_names(result, names, default=list(result.model.compartments))
    for name in names:
        _draw_bands(
            ax,
            result,
            name,
            pooled(result.model, result.totals[name].variable).to_numpy(),
            _colour(result, name, names),
        )
    _style(ax, result, log, ticks=7)
    ax.set_xlabel("" if saved_dates(result) is not None else "time", color=INK)
    ax.set_ylabel(_quantity(result, names), color=INK)
    ax.legend(*_legend(result, names), frameon=False, fontsize=9, ncols=math.ceil(len(names) / 8))


def region_panels(
    result: Result,
    names: str | Sequence[str] | None,
    regions: str | Sequence[str] | None,
    log: bool,
    share: bool,
) -> Picture:
    require_regions(result)
    names = _known_names(result, names, default=[main_compartment(result)])
    known = list(result.domain.regions)
    chosen = [regions] if isinstance(regions, str) else list(regions or known)
    for region in chosen:
        if region not in known:
            raise EpifemError(f"The domain has no region named {region!r}. {suggest(region, known)}")
    if len(chosen) > _MOST_PANELS:
        raise EpifemError(
            f"{len(chosen)} regions do not fit one picture. Choose up to {_MOST_PANELS} with regions=."
        )
    columns = math.ceil(math.sqrt(len(chosen))) if len(chosen) > 3 else len(chosen)
    rows = math.ceil(len(chosen) / columns)
    figure = Picture(max(2.5 * columns + 0.4, 6), max(1.75 * rows + 0.7, 3))
    axes = figure.subplots(rows, columns, squeeze=False, sharey=share).ravel()
    for ax, region in zip(axes, chosen, strict=False):
        for name in names:
            values = (
                pooled(result.model, result.regions[name].variable)
                .isel(region=known.index(region))
                .to_numpy()
            )
            _draw_bands(ax, result, name, values, _colour(result, name, names))
        ax.set_title(plot_text(region), loc="left", fontsize=9.5, color=INK)
    for ax in axes[: len(chosen)]:
        _style(ax, result, log, ticks=4)
        ax.tick_params(labelsize=8)
    for ax in axes[len(chosen) :]:
        ax.remove()
    figure.supylabel(_quantity(result, names), fontsize=10, color=INK)
    if saved_dates(result) is None:
        figure.supxlabel("time", fontsize=10, color=INK)
    figure.legend(
        *_legend(result, names),
        loc="outside upper right",
        title=band_note(result) or None,
        title_fontsize=9,
        frameon=False,
        fontsize=9,
        ncols=min(len(names), 8),
        alignment="right",
    )
    return figure


def draw_outbreak(axes: Sequence[Axes], result: Result) -> None:
    """Draw all compartments in the first axes, and the infected, which they may dwarf, in the second."""
    draw_curves(axes[0], result, None, log=False)
    set_title(axes[0], "Compartments")
    if len(axes) > 1:
        draw_curves(axes[1], result, roles(result.model).infected, log=False)
        set_title(axes[1], "Infected")
    add_band_note(axes[0], result)


def outbreak_panels(result: Result) -> int:
    return 2 if roles(result.model).infected else 1


def band_note(result: Result) -> str:
    paths = result.totals.sizes["path"]
    return f"median, 50% and 90% of {paths:,} paths" if paths > 1 else ""


def add_band_note(ax: Axes, result: Result) -> None:
    ax.set_title(band_note(result), loc="right", fontsize=8.5, color="#666666")


def _known_names(result: Result, names: str | Sequence[str] | None, default: list[str]) -> list[str]:
    chosen = [names] if isinstance(names, str) else list(names or default)
    for name in chosen:
        if name not in result.totals.data_vars:
            raise EpifemError(
                f"There is no compartment or flow named {name!r}. {suggest(name, result.totals)}"
            )
    return chosen


def _colour(result: Result, name: str, shown: list[str]) -> str:
    """A variable's colour: the same from picture to picture, as long as there are enough colours."""
    names = list(result.totals)
    kept = len({names.index(each) % len(COLOURS) for each in shown}) == len(shown)
    return COLOURS[(names if kept else shown).index(name) % len(COLOURS)]


def _legend(result: Result, names: list[str]) -> tuple[list[Line2D], list[str]]:
    lines = [Line2D([], [], color=_colour(result, name, names), linewidth=2) for name in names]
    return lines, [plot_text(name) for name in names]


def _quantity(result: Result, names: list[str]) -> str:
    flows = [name not in result.model.compartments for name in names]
    if all(flows):
        return "number since the previous saved time"
    return "number (flows: since the previous saved time)" if any(flows) else "number"


def time_axis(result: Result) -> np.ndarray:
    dates = saved_dates(result)
    return saved_times(result) if dates is None else dates


def _draw_bands(ax: Axes, result: Result, name: str, values: np.ndarray, colour: str) -> None:
    # Nothing has flowed by the first saved time; a zero there would look like a dip.
    shown = slice(0 if name in result.model.compartments else 1, None)
    times = time_axis(result)[shown]
    levels = np.quantile(values[:, shown], [0.05, 0.25, 0.5, 0.75, 0.95], axis=0)
    if len(values) > 1:
        ax.fill_between(times, levels[0], levels[4], color=colour, alpha=0.16, linewidth=0)
        ax.fill_between(times, levels[1], levels[3], color=colour, alpha=0.24, linewidth=0)
    ax.plot(times, levels[2], color=colour, linewidth=1.7, marker="o" if len(times) == 1 else "")


def format_dates(axis: Any, ticks: int) -> None:
    locator = AutoDateLocator(minticks=2, maxticks=ticks + 1)
    axis.set_major_locator(locator)
    axis.set_major_formatter(ConciseDateFormatter(locator, show_offset=ticks > 4))


def _style(ax: Axes, result: Result, log: bool, ticks: int) -> None:
    plain_axes(ax)
    ax.margins(x=0)
    if saved_dates(result) is not None:
        format_dates(ax.xaxis, ticks)
    else:
        ax.xaxis.set_major_locator(MaxNLocator(ticks, steps=[1, 2, 2.5, 5, 10]))
    if log and ax.dataLim.ymax > 0:
        ax.set_yscale("log")
        ax.set_ylim(bottom=max(ax.get_ylim()[0], ax.dataLim.ymax * 1e-9))
    else:
        ax.set_ylim(bottom=min(ax.dataLim.ymin, 0))
        ax.yaxis.set_major_locator(MaxNLocator(ticks, steps=[1, 2, 2.5, 5, 10]))
    ax.yaxis.set_major_formatter(FuncFormatter(tick_label))
