"""A case as an epifem user runs it."""

import time
from dataclasses import replace

import numpy as np
import skfem
from cases import JUMP_RATE, JUMP_SIZE, LENGTH, SIGMA, Case, Timing

import epifem as ef

FLOWS = {
    "birth": "-> S: Lambda",
    "infection": "S -> I: beta * S * I / N",
    "recovery": "I -> R: gamma * I",
    **{f"death_{name}": f"{name} -> : mu * {name}" for name in "SIR"},
}


def model_of(case: Case) -> ef.Model:
    noise = [
        ef.Wiener("I", SIGMA, length=LENGTH if case.noise == "correlated" else None),
        ef.Jumps("I", JUMP_RATE, JUMP_SIZE),
    ]
    model = ef.Model(
        list("SIR"),
        FLOWS,
        dict(zip(["Lambda", "beta", "mu", "gamma"], case.rates, strict=True)),
        diffusion=dict(zip("SIR", case.diffusivities, strict=True)),
        noise=[] if case.noise == "none" else noise,
    )
    if not case.strata:
        return model
    ages = np.arange(case.strata)
    contacts = np.exp(-abs(np.subtract.outer(ages, ages)) / 3)
    return model.replace(
        flows=FLOWS | {"infection": "S -> I: beta * S * contacts(met(I, N))"},
        strata=ef.Strata(
            "age",
            list(map(str, ages)),
            shares=[1 / case.strata] * case.strata,
            contacts=contacts / contacts.sum(axis=1, keepdims=True),
        ),
        commuting=ef.Commuting(ef.Trips.gravity(share=0.04)),
    )


def domain_of(case: Case) -> ef.Domain:
    if case.strata:
        return ef.Domain.example("italy")
    kind = skfem.MeshTri if case.points.shape[1] == 2 else skfem.MeshTet
    return ef.Domain(kind(case.points.T.copy(), case.cells.T.copy()))


def simulate(case: Case, model: ef.Model | None = None, **options) -> ef.Result:
    settings = {
        "t_end": case.steps * case.dt,
        "dt": case.dt,
        "save_every": 20 * case.dt,
        "paths": case.paths,
        "seed": 1,
        "dtype": case.dtype,
        "scheme": "second_order" if case.second_order else "default",
        "progress": False,
    }
    start = dict(zip("SIR", case.start, strict=True))
    return ef.simulate(model or model_of(case), domain_of(case), start, **settings | options)


def first_path(result: ef.Result, frame: int = -1) -> np.ndarray:
    return np.stack([result.fields[name].values[0, frame] for name in "SIR"]).astype(float)


def warm_up(case: Case, threads: int) -> None:
    """Compile, or load what was compiled, as a first run would have. Start-up is measured on its own."""
    simulate(replace(case, steps=2, paths=min(case.paths, 32 * threads)), threads=threads)


def run(case: Case, threads: int, **options) -> Timing:
    """One call of `simulate`. Set-up ends at the first report of progress; all that follows is stepping."""
    reports = []
    start = time.perf_counter()
    result = simulate(
        case, threads=threads, progress=lambda done: reports.append((time.perf_counter(), done)), **options
    )
    end = time.perf_counter()
    then, done = next(((then, done) for then, done in reports if 0 < done < 0.8), (start, 0.0))
    stepping = (end - then) / (1 - done)
    values = len(case.points) * case.steps * case.paths
    return Timing(max(end - start - stepping, 0.0), stepping / values, state=first_path(result))


def noise_factors(case: Case) -> np.ndarray:
    """What the noise multiplies I by in each step of the first path: (steps, nodes), or (steps, 1)."""
    model = ef.Model(["I"], noise=model_of(case).noise)
    domain = domain_of(case) if case.noise == "correlated" else ef.Domain.well_mixed()
    times = {"t_end": case.steps * case.dt, "dt": case.dt, "save_every": case.dt}
    values = ef.simulate(model, domain, {"I": 1.0}, **times, seed=1, progress=False).fields["I"].values[0]
    return values[1:] / values[:-1]
