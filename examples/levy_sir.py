"""Mehdaoui's SIR model on (0, 6): without noise, with Gaussian noise and with Levy jumps."""

from collections.abc import Iterator

import matplotlib.pyplot as plt
import numpy as np
from _pictures import draw
from matplotlib.figure import Figure

import epifem as ef

START = {"S": 0.9, "I": 0.1}
NOISES = {
    None: ("No noise", "#222222"),
    "gaussian": ("Gaussian noise", "#0072b2"),
    "jumps": ("Lévy jumps", "#d55e00"),
}
NAMES = {"S": "Susceptible", "I": "Infected", "R": "Recovered"}


def spacetime(results: dict[str | None, ef.Result], title: str) -> Figure:
    figure, axes = plt.subplots(3, 3, figsize=(11, 7), sharex=True, sharey=True, layout="constrained")
    for row, name in zip(axes, NAMES, strict=True):
        # The Gaussian peaks are rare and far higher, and would leave the rest of the row blank.
        top = max(float(results[noise].fields[name].max()) for noise in (None, "jumps"))
        for ax, (noise, result) in zip(row, results.items(), strict=True):
            field = result.fields[name].values[0].T
            image = ax.imshow(field, extent=(0, 80, 0, 6), origin="lower", aspect="auto", cmap="magma_r")
            image.set_clim(0, top)
            ax.set_title(f"{name}: {NOISES[noise][0]}", loc="left", fontsize=10)
        figure.colorbar(image, ax=row, pad=0.01, extend="max")
        row[0].set_ylabel("x")
    for ax in axes[-1]:
        ax.set_xlabel("t")
    figure.suptitle(title)
    return figure


def paths_at_the_end(results: dict[str | None, ef.Result], title: str) -> Figure:
    figure, axes = plt.subplots(1, 3, figsize=(11, 3.3), layout="constrained")
    for ax, (name, label) in zip(axes, NAMES.items(), strict=True):
        for noise, result in results.items():
            path, (kind, colour) = result.fields[name][0, :, 0], NOISES[noise]
            ax.plot(
                path.time, path, color=colour, label=kind, lw=1 if noise else 1.8, zorder=2 if noise else 3
            )
        ax.set(title=label, xlabel="t", xlim=(0, 80), ylim=(0, None))
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    figure.suptitle(f"{title}: one path at x = 0")
    return figure


def decay(paths: int, dt: float) -> Figure:
    """The typical path, which one path cannot show. Nothing varies in space, so one point will do."""
    figure, ax = plt.subplots(figsize=(7, 4), layout="constrained")
    for noise, (kind, colour) in NOISES.items():
        model = ef.models.levy_sir(noise=noise)
        count = paths if noise else 1
        result = ef.simulate(
            model, ef.Domain.well_mixed(), START, t_end=80, dt=dt, save_every=1, paths=count, seed=1
        )
        time, log = result.totals.time.values, np.log(result.totals.I.values)
        slopes = (log[:, 80] - log[:, 20]) / 60
        label = f"{kind}: slope {slopes.mean():.3f}, theory {ef.models.levy_growth(model):.3f}"
        print(f"{label} (simulated {slopes.mean():.5f} +- {slopes.std() / np.sqrt(count):.5f})")
        ax.fill_between(time, *np.quantile(log, [0.05, 0.95], axis=0), color=colour, alpha=0.2, lw=0)
        ax.plot(time, np.median(log, axis=0), color=colour, label=label)
    ax.set(
        xlabel="t",
        ylabel="ln I",
        xlim=(0, 80),
        title=f"Standard incidence: median and 90% of {paths:,} paths",
    )
    ax.legend(loc="lower left")
    return figure


def figures(quick: bool) -> Iterator[tuple[str, Figure]]:
    domain, dt = ef.Domain.interval(0, 6, size=0.05), 0.1 if quick else 0.02
    for incidence in ("standard",) if quick else ("standard", "holling"):
        # The paper's Wiener processes vary in space, with a covariance that it leaves open.
        models = {noise: ef.models.levy_sir(incidence=incidence, noise=noise, length=1) for noise in NOISES}
        results = {
            noise: ef.simulate(model, domain, START, t_end=80, dt=dt, save_every=0.1, seed=1)
            for noise, model in models.items()
        }
        title = f"{incidence.capitalize()} incidence, $R_0$ = {ef.models.levy_r0(models[None]):.3g}"
        for time in (10, 80):
            state = ", ".join(f"{results[None].mean[name].sel(time=time).values[0]:.7g}" for name in NAMES)
            print(f"{incidence}, no noise, t = {time}: S, I, R = {state}")
        yield f"{incidence}_spacetime", spacetime(results, title)
        yield f"{incidence}_paths", paths_at_the_end(results, title)
    yield "decay", decay(200 if quick else 4000, dt)


if __name__ == "__main__":
    draw(figures, "levy_sir", __doc__, quick="fewer paths, longer steps")
