"""The SI model of Nguyen, Nguyen and Yin on (0, 1): extinction and permanence under Q-Wiener noise."""

from collections.abc import Iterator
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from _pictures import draw
from matplotlib.figure import Figure

import epifem as ef

START = {"S": 1.5, "I": "0.3 * exp(-(x / 0.15)**2)"}
SPECTRUM = [0.5 ** (k + 1) for k in range(8)]


def spacetime() -> Figure:
    domain = ef.Domain.interval(0, 1, size=0.01)
    # Transmission is highest in the middle.
    low, high = (f"{mean} * (1 - 0.3 * cos(2 * pi * x))" for mean in (0.28, 0.7))
    cases = {"No noise": (high, None), "Permanence": (high, "gaussian"), "Extinction": (low, "gaussian")}
    figure, axes = plt.subplots(2, 3, figsize=(11, 5.2), sharex=True, sharey=True, layout="constrained")
    for column, (title, (alpha, noise)) in zip(axes.T, cases.items(), strict=True):
        model = ef.models.spde_si(alpha=alpha, noise=noise, spectrum=SPECTRUM)
        result = ef.simulate(model, domain, START, t_end=60, dt=0.02, save_every=0.1, seed=1)
        for ax, name in zip(column, "SI", strict=True):
            field = result.fields[name].values[0].T
            image = ax.imshow(
                field, extent=(0, 60, 0, 1), origin="lower", aspect="auto", vmin=0, cmap="magma_r"
            )
            figure.colorbar(image, ax=ax, pad=0.02)
            ax.set_title(name, loc="left")
        rate = ef.models.spde_extinction(model, domain)
        threshold = rf"$\hat R$ = {ef.models.spde_permanence(model, domain):.3f}"
        column[0].set_title(f"{title}: {f'rate at least {rate:.3f}' if rate > 0 else threshold}", fontsize=10)
        column[1].set_xlabel("t")
    for ax in axes[:, 0]:
        ax.set_ylabel("x")
    return figure


def threshold(points: int, paths: int) -> Figure:
    """With constant coefficients, noise moves the threshold from mu2 to mu2 + sigma2^2 / 2."""
    domain = ef.Domain.interval(0, 1, size=0.1)
    alphas, growth, level, theory = np.linspace(0.36, 0.64, points), [], [], []
    for alpha in alphas:
        model = ef.models.spde_si(alpha=alpha)
        options: dict[str, Any] = {"t_end": 1000, "dt": 0.1, "save_every": 10, "paths": paths, "seed": 1}
        rare = ef.simulate(model, domain, {"S": 1.5, "I": 1e-120}, **options).totals.I.values
        growth.append(np.log(rare[:, -1] / rare[:, 0]).mean() / 1000)
        level.append(ef.simulate(model, domain, START, **options).totals.I.values[:, 50:].mean())
        theory.append(ef.models.spde_permanence(model, domain))
        print(f"alpha = {alpha:.2f}: a rare infection grows at {growth[-1]:+.4f}, theory {theory[-1]:+.4f}")

    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.6), layout="constrained")
    Lambda, mu1, mu2, sigma2 = (model.parameters[name] for name in ("Lambda", "mu1", "mu2", "sigma2"))
    excess = np.maximum(alphas - mu2, 0)
    left.axhline(0, color="#bbbbbb", lw=0.8)
    left.plot(alphas, alphas - mu2, color="#222222", label="no noise")
    left.plot(alphas, theory, color="#0072b2", label=r"$\alpha - \mu_2 - \sigma_2^2 / 2$")
    left.plot(alphas, growth, "o", color="#d55e00", label="simulated")
    right.plot(alphas, Lambda * excess / (mu2 * (mu1 + excess)), color="#222222", label="no noise")
    right.plot(alphas, level, "o", color="#d55e00", label="simulated")
    for ax, title in ((left, "Growth rate of a rare infection"), (right, "Mean of I from t = 500 to 1000")):
        ax.axvline(mu2 + sigma2**2 / 2, color="#888888", ls=":")
        ax.set(title=title, xlabel=r"$\alpha$")
        ax.legend()
    return figure


def figures(quick: bool) -> Iterator[tuple[str, Figure]]:
    yield "spacetime", spacetime()
    yield "threshold", threshold(4, 4) if quick else threshold(15, 64)


if __name__ == "__main__":
    draw(figures, "spde_si", __doc__, quick="fewer points and paths")
