"""The errors and processor times of Demographic noise that docs/counting.md quotes."""

import time

import numpy as np
from scipy import stats

import epifem as ef

FLOWS = {"infection": "S -> I: beta * S * I / N", "recovery": "I -> R: gamma * I"}
SIR = ef.Model(["S", "I", "R"], FLOWS, {"beta": 0.3, "gamma": 0.1}, noise=[ef.Demographic()])
MIXED = ef.Domain.well_mixed()


def run(model, domain, start, **settings):
    return ef.simulate(model, domain, start, seed=1, threads=1, progress=False, **settings)


def seconds(*arguments, **settings):
    began = time.process_time()
    run(*arguments, **settings)
    return time.process_time() - began


def errors():
    final = run(SIR, MIXED, {"S": 5e6, "I": 1}, t_end=50, dt=5, save_every=50, paths=100_000).totals.I[:, -1]
    print(f"one infective dies out: {float((final == 0).mean()):.4f}")
    start, times = {"S": 1e12, "I": 1e8}, {"t_end": 100, "save_every": 10}
    ode = run(SIR.replace(noise=[]), MIXED, start, dt=0.005, **times).totals.I
    for dt in (10, 0.25, 0.125):
        gap = abs(run(SIR, MIXED, start, dt=dt, **times).totals.I / ode - 1).max()
        print(f"against the ODE, dt = {dt}: {float(gap):.2%}")
    disk, ball = ef.Domain.disk(1, 0.05), ef.Domain.ball(1, 0.1)
    for domain, tensor in ((disk, np.eye(2)), (disk, np.array([[1, 0.6], [0.6, 1]])), (ball, np.eye(3))):
        first = 0.03 * np.eye(domain.dim)
        before, after = (
            stats.multivariate_normal(cov=c).pdf(domain.points) for c in (first, first + tensor / 50)
        )
        gaps = []
        for noise, dt in (([ef.Demographic()], 1), ([], 0.002)):
            model = ef.Model(["I"], diffusion={"I": (tensor / 100).tolist()}, noise=noise)
            found = run(model, domain, {"I": 1e12 * before}, t_end=1, dt=dt, save_every=1).fields.I.values[
                0, -1
            ]
            gaps.append(domain.integrate(abs(found / 1e12 - after)))
        print(
            f"heat kernel, {len(domain.points)} nodes, D = {tensor.tolist()}: {gaps[0]:.2%}, elements "
            f"{gaps[1]:.2%}"
        )


def times():
    for people in (1e3, 5e4, 5e6):
        start = {"S": 0.999 * people, "I": 0.001 * people}
        best = min(seconds(SIR, MIXED, start, t_end=200, paths=2000) for _ in range(3))
        print(f"{people:.0e} people, well mixed: {best / 2:.2f} ms a path")
    country = ef.Domain.example("ivory_coast")
    start = {"S": "population", "I": ef.Spot((-4.02, 5.35), count=10, radius=10)}
    for moving, residence in (("I", None), ("SIR", "population")):
        model = SIR.replace(diffusion=dict.fromkeys(moving, 20), residence=residence)
        print(f"a country, {moving} moving: {seconds(model, country, start, t_end=180, dt=0.25):.0f} s")


if __name__ == "__main__":
    errors()
    times()
