"""The SIS model with the kernel r^2 - gamma r settles from a bump to its exact steady state.

Everyone ends up spread evenly over an interval of length gamma. Infection stays if R0 > 1.
"""

import argparse
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import epifem as ef

MASS, GAMMA, ALPHA = 1.0, 1.0, 0.5
COLOURS = {"S": "#0072b2", "I": "#d55e00"}


def draw(ax, domain, beta):
    model = ef.models.aggregation_sis(beta=beta, alpha=ALPHA, gamma=GAMMA)
    r0 = ef.models.aggregation_r0(model, MASS)
    bump = domain.evaluate("max(1 - (x / 0.9)**2, 0)**2")
    bump = MASS * bump / domain.integrate(bump)
    result = ef.simulate(model, domain, {"S": 0.8 * bump, "I": 0.2 * bump}, t_end=60, dt=0.1)

    x, susceptible = domain.points[:, 0], MASS / GAMMA / max(r0, 1)
    for name, level in (("S", susceptible), ("I", MASS / GAMMA - susceptible)):
        first, last = result.mean[name].values[[0, -1]]
        ax.plot(x, first, ":", color=COLOURS[name], label=f"{name} at the start")
        ax.plot(x, last, color=COLOURS[name], linewidth=3, alpha=0.7, label=f"{name} at t = 60")
        edges = [x[0], -GAMMA / 2, GAMMA / 2, x[-1]]
        ax.stairs([0, level, 0], edges, color="black", zorder=3, label="exact" if name == "I" else None)
        print(
            f"R0 = {r0:g}: {name} is {np.interp(0, x, last):.5f} at the centre; the exact value is "
            f"{level:.5f}"
        )
    ax.set(title=f"R0 = {r0:g}", xlabel="x", ylim=(-0.03, 1.08))
    ax.spines[["top", "right"]].set_visible(False)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a coarse mesh")
    parser.add_argument("-o", "--output", type=Path, default=Path("out/aggregation_steady_state"))
    arguments = parser.parse_args()

    domain = ef.Domain.interval(-1.2, 1.2, size=0.04 if arguments.quick else 0.01)
    figure = Figure(figsize=(9, 3.4), layout="constrained")
    panels = figure.subplots(1, 2, sharey=True)
    for ax, beta in zip(panels, (0.3, 1.5), strict=True):
        draw(ax, domain, beta)
    panels[0].set_ylabel("density")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside right center", frameon=False)
    arguments.output.mkdir(parents=True, exist_ok=True)
    figure.savefig(arguments.output / "aggregation_steady_state.png", dpi=110)


if __name__ == "__main__":
    main()
