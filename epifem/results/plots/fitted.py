"""Reported counts beside the fitted curves."""

import math

import pandas as pd
from matplotlib.ticker import FuncFormatter, MaxNLocator

from epifem.results.plots.curves import format_dates
from epifem.results.plots.style import COLOURS, INK, Picture, plain_axes, tick_label
from epifem.results.text import plot_text

_MOST_PANELS = 36


def fit_panels(table: pd.DataFrame, prediction: pd.DataFrame | None) -> Picture:
    """A panel for each region, or for those with most cases. Counts over gaps are drawn per interval."""
    for name in (name for name in ("of", "stratum") if name in table):  # each gets panels of its own
        table, prediction = (
            part
            if part is None or name not in part
            else part.assign(region=part["region"] + ", " + part[name])
            for part in (table, prediction)
        )  # type: ignore[assignment]
    largest = table.groupby("region")["observed"].sum().nlargest(_MOST_PANELS).index
    regions = [name for name in table["region"].unique() if name in largest]
    columns = math.ceil(math.sqrt(len(regions)))
    rows = math.ceil(len(regions) / columns)
    figure = Picture(max(2.6 * columns + 0.4, 6.5), max(1.8 * rows + 0.6, 3.6))
    along = "date" if "date" in table else "time"
    usual = (table["time"] - table["since"]).median()
    parts = {"fitted": table} | ({} if prediction is None else {"predicted": prediction})
    for k, region in enumerate(regions):
        ax = figure.add_subplot(rows, columns, k + 1)
        for (label, part), colour in zip(parts.items(), COLOURS, strict=False):
            own = part[part["region"] == region]
            scale = (usual / (own["time"] - own["since"])).fillna(1)  # a prevalence has no length
            if own["observed"].notna().any():
                face, name = ("#777777", "reported") if part is table else ("white", "held out")
                dots = {
                    "color": "#777777",
                    "markerfacecolor": face,
                    "markersize": 3.5 if part is table else 7,
                }
                ax.plot(own[along], own["observed"] * scale, ".", label=name, **dots)  # type: ignore[arg-type]
            if "lower" in own:
                ends = (own[end] * scale for end in ("lower", "upper"))
                ax.fill_between(own[along], *ends, color=colour, alpha=0.2, linewidth=0, label="95% range")
            ax.plot(own[along], own["expected"] * scale, color=colour, linewidth=1.8, label=label)
        plain_axes(ax)
        ax.set_title(plot_text(region), loc="left", fontsize=9.5, color=INK)
        ax.set_ylim(bottom=0)
        ax.tick_params(labelsize=8)
        ax.yaxis.set_major_locator(MaxNLocator(4))
        ax.yaxis.set_major_formatter(FuncFormatter(tick_label))
        if along == "date":
            format_dates(ax.xaxis, 4)
    handles = dict(zip(*reversed(ax.get_legend_handles_labels()), strict=True))
    figure.legend(
        handles.values(), handles.keys(), loc="outside upper right", frameon=False, ncols=5, fontsize=9
    )
    unit = ("day" if usual == 1 else f"{usual:g} days") if along == "date" else f"{usual:g} of time"
    figure.supylabel(f"cases per {unit}" if usual else "reported", fontsize=10, color=INK)
    if along == "time":
        figure.supxlabel("time", fontsize=10, color=INK)
    return figure
