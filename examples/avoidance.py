"""Two outbreaks in Côte d'Ivoire: the susceptible stay where they are, or move away from the infected.

All rates are assumed. Everyone also wanders, and `residence` draws those who left back home.
"""

import argparse
from pathlib import Path

import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.tri import Triangulation

import epifem as ef

STAY = ef.Model(
    compartments=["S", "I", "R"],
    flows={"infection": "S -> I: beta * S * I / N", "recovery": "I -> R: gamma * I"},
    parameters={"beta": 0.4, "gamma": 0.15, "fear": 15.0},
    diffusion={"S": 10.0, "I": 10.0, "R": 10.0},
    residence="population",
)
# The potential is `fear` times the density of the infected, averaged over some 15 km. Where that average
# changes by one per km2 over 15 km, the susceptible leave at 1 km a day.
AVOID = STAY.replace(aggregation={"S": {"I": ef.kernels.gaussian(15, "fear", dim=2)}})
START = {"S": "population", "I": ef.Spot((-5.03, 7.69), count=200, radius=10)}  # in Bouaké


def draw(domain, results, day):
    figure = Figure(figsize=(11, 6.4), layout="constrained")
    panels = figure.subplot_mosaic("ab.c;de.f", width_ratios=[1, 1, 0.02, 1.1])
    population = domain.fields["population"]
    mesh = Triangulation(domain.points[:, 0], domain.points[:, 1], domain.cells)
    for (title, result), row in zip(results.items(), ("ab", "de"), strict=True):
        state = result.mean.sel(time=day)
        maps: dict[str, tuple] = {
            "infected per km²": (state.I, {"cmap": "magma_r", "vmin": 0, "vmax": 25}),
            "people / usual population": (
                (state.S + state.I + state.R) / population,
                {"cmap": "RdBu_r", "norm": LogNorm(0.25, 4)},
            ),
        }
        for key, (label, (values, colours)) in zip(row, maps.items(), strict=True):
            ax = panels[key]
            picture = ax.tripcolor(mesh, values, shading="gouraud", **colours)
            shore = domain.points[domain.mesh.facets[:, domain.mesh.boundary_facets()]]
            ax.plot(shore[..., 0], shore[..., 1], color="grey", linewidth=0.5)
            ax.set(aspect="equal", title=f"{title}, day {day}")
            ax.set_axis_off()
            bar = figure.colorbar(picture, ax=ax, label=label, shrink=0.7, format="%g")
            if "norm" in colours:
                bar.set_ticks([0.25, 0.5, 1, 2, 4])
                bar.minorticks_off()
        totals = result.totals.isel(path=0)
        panels["c"].plot(totals.time, totals.I / 1e6, label=title)
        panels["f"].plot(totals.time, np.cumsum(totals.infection) / 1e6, label=title)
    for key, title in (("c", "Infected, millions"), ("f", "Infections so far, millions")):
        panels[key].set(title=title, xlabel="day")
        panels[key].spines[["top", "right"]].set_visible(False)
    panels["f"].legend(frameon=False)
    return figure


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="the first weeks only")
    parser.add_argument("-o", "--output", type=Path, default=Path("out/avoidance"))
    arguments = parser.parse_args()

    domain = ef.Domain.example("ivory_coast")
    t_end, day = (30, 30) if arguments.quick else (250, 80)
    results = {}
    for title, model in (("Staying", STAY), ("Avoiding", AVOID)):
        results[title] = ef.simulate(model, domain, START, t_end=t_end, dt=0.5, save_every=2)
        totals = results[title].totals
        print(f"{title}: {totals.infection.sum():,.0f} infections, at most {totals.I.max():,.0f} at once")
    arguments.output.mkdir(parents=True, exist_ok=True)
    draw(domain, results, day).savefig(arguments.output / "avoidance.png", dpi=100)


if __name__ == "__main__":
    main()
