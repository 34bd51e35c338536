"""Seasonal malaria after Kouame and N'Zi: the limit cycle, and counting processes that approach it."""

from collections.abc import Iterator
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from _pictures import draw
from matplotlib.figure import Figure

import epifem as ef

ABIDJAN = 5_200_000
# The paper gives no initial values. These are per head of the K humans.
START = {"Sh": 0.9, "Ih": 0.1, "Lv": 3.0, "Sv": 2.0, "Iv": 0.1}
NAMES = {
    "Sh": "Susceptible humans",
    "Ih": "Infected humans",
    "Lv": "Larvae",
    "Sv": "Susceptible mosquitoes",
    "Iv": "Infected mosquitoes",
}
COLOURS = {2_000: "#56b4e9", 50_000: "#0072b2", ABIDJAN: "#d55e00"}


def per_head(K: int, months: int, paths: int = 1, noise: str | None = "demographic") -> xr.Dataset:
    model = ef.models.malaria(K=K, noise=noise)
    start = {name: round(share * K) for name, share in START.items()}
    options: dict[str, Any] = {"t_end": months, "dt": 0.002, "save_every": 0.1, "paths": paths, "seed": 1}
    return ef.simulate(model, ef.Domain.well_mixed(), start, **options).totals / K


def series(limit: xr.Dataset, counted: dict[int, xr.Dataset]) -> Figure:
    figure, axes = plt.subplots(3, 2, figsize=(11, 7.5), sharex=True, layout="constrained")
    for ax, (name, title) in zip(axes.flat, NAMES.items(), strict=False):
        for K, shares in counted.items():
            ax.plot(shares.time, shares[name][0], color=COLOURS[K], lw=0.9, label=f"K = {K:,}")
        ax.plot(limit.time, limit[name][0], color="#222222", lw=1, ls="--", label="limit")
        ax.set(title=f"{title} / K", xlim=(0, float(limit.time[-1])))
    model = ef.models.malaria()
    for name, label in {"beta": "bites", "muL": "larval deaths", "muV": "adult deaths"}.items():
        rate = [ef.Domain.well_mixed().evaluate(model.parameters[name], t=t)[0] for t in limit.time.values]
        axes[2, 1].plot(
            limit.time, rate, label=label, color={"beta": "#009e73", "muL": "#cc79a7", "muV": "#777777"}[name]
        )
    axes[2, 1].set(title="Seasonal rates, per month", ylim=(0, None))
    axes[2, 1].legend(ncols=3, loc="center")
    figure.supxlabel("months", fontsize=10)
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=4)
    return figure


def cycle(limit: xr.Dataset, counted: dict[int, xr.Dataset]) -> Figure:
    """The last year in the plane of infected mosquitoes and humans, and the distance from the limit."""
    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
    year = {"time": slice(float(limit.time[-1]) - 12, None)}
    for K, shares in counted.items():
        last = shares.sel(year).isel(path=slice(3))
        left.plot(last.Iv.T, last.Ih.T, color=COLOURS[K], lw=0.7)[0].set_label(f"K = {K:,}")
    left.plot(limit.Iv[0].sel(year), limit.Ih[0].sel(year), color="#222222", ls="--", label="limit cycle")
    left.set(
        xlabel="infected mosquitoes / K", ylabel="infected humans / K", title="The last year of three paths"
    )
    left.legend(fontsize=9)

    sizes = np.array(list(counted))
    distances = [float(np.sqrt(((each.Ih - limit.Ih[0]) ** 2).mean())) for each in counted.values()]
    slope = np.polyfit(np.log(sizes), np.log(distances), 1)[0]
    print(f"Ih / K is {np.round(distances, 5)} from the limit at K = {sizes}: slope {slope:.3f}")
    right.loglog(sizes, distances[0] * np.sqrt(sizes[0] / sizes), color="#222222", label=r"$1 / \sqrt{K}$")
    right.loglog(sizes, distances, "o", color="#d55e00", label=f"simulated: slope {slope:.2f}")
    right.set(xlabel="K", ylabel="root mean square, in infected humans / K", title="Distance from the limit")
    right.legend()
    return figure


def figures(quick: bool) -> Iterator[tuple[str, Figure]]:
    months, paths = (24, 3) if quick else (100, 24)
    limit = per_head(ABIDJAN, months, noise=None)
    counted = {K: per_head(K, months, paths) for K in COLOURS}
    yield "series", series(limit, counted)
    yield "cycle", cycle(limit, counted)


if __name__ == "__main__":
    draw(figures, "malaria", __doc__, quick="fewer paths and years")
