"""Ages beside epydemix, commuting beside MEmilio, and how the cost grows with strata and trips.

    python examples/benchmarks/structure.py [--peers PYTHON]

PYTHON is an interpreter that has epydemix and memilio-simulation; by default this one. Times are seconds of
CPU on one thread, the best of three (fewer beyond 20 s), set-up included and compilation not. The problems
are synthetic.
"""

import argparse
import json
import os
import resource
import subprocess
import sys
import tempfile
import time

import numpy as np

DAYS, PATHS, DT = 200, 256, 0.25
LATENT, INFECTIOUS = 3.0, 5.0
FLOWS = {
    "infection": "S -> E: q * S * contacts(met(I, N))",
    "onset": f"E -> I: E / {LATENT}",
    "recovery": f"I -> R: I / {INFECTIOUS}",
}


def ages(count):
    """People by age, a contact matrix, and the chance per contact that gives R0 = 2.5."""
    age = np.linspace(0, 80, count)
    matrix = 16 / count * (0.3 + 6 * np.exp(-np.abs(age[:, None] - age) / 6))
    return (
        np.rint(np.linspace(4e6, 2e6, count) * 16 / count),
        matrix,
        2.5 / INFECTIOUS / np.linalg.eigvals(matrix).real.max(),
    )


def regions(count, routes):
    """Each region's people, and the shares of them who commute to its `routes` nearest others."""
    random = np.random.default_rng(0)
    places, people = random.random((count, 2)), np.rint(random.lognormal(13, 0.7, count))
    distance = np.linalg.norm(places[:, None] - places, axis=2) + np.diag(np.full(count, np.inf))
    weights = people / distance**2 * (distance.argsort().argsort() < routes)
    return people, 0.05 * weights / weights.sum(axis=1, keepdims=True)


def best(work):
    seconds = []
    while len(seconds) < 3 and sum(seconds) < 20:
        start, answer = time.process_time(), work()
        seconds.append(time.process_time() - start)
    return {"seconds": min(seconds), "recovered": float(answer)}


def ages_epifem(count=16, counted=True, paths=PATHS, timed=best):
    import epifem as ef

    people, matrix, q = ages(count)
    strata = ef.Strata("age", range(count), people, matrix)
    model = ef.Model(list("SEIR"), FLOWS, {"q": q}, strata=strata, noise=[ef.Demographic()] * counted)
    start = {"S": ef.ByStratum(people), "I": ef.ByStratum([20] * count)}
    run = {"t_end": DAYS, "dt": DT, "save_every": 1, "paths": paths, "seed": 1, "threads": 1}
    return timed(
        lambda: ef.simulate(model, ef.Domain.well_mixed(), start, **run).totals["R"][:, -1].sum() / paths
    )


def ages_epydemix():
    from epydemix import EpiModel
    from epydemix.population import Population

    (people, matrix, q), population = ages(16), Population()
    population.add_population(people + 20)
    population.add_contact_matrix(matrix)
    model = EpiModel(compartments=list("SEIR"))
    model.set_population(population)
    model.add_transition("S", "E", "mediated", (q, "I"))
    model.add_transition("E", "I", "spontaneous", 1 / LATENT)
    model.add_transition("I", "R", "spontaneous", 1 / INFECTIOUS)
    start = {"S": people, "E": 0 * people, "I": 0 * people + 20, "R": 0 * people}
    end, paths = str(np.datetime64("2020-01-01") + DAYS), 8  # it runs paths one after another

    def work():
        runs = model.run_simulations("2020-01-01", end, start, Nsim=paths, dt=DT, rng=1)
        return runs.get_stacked_compartments()["R_total"][:, -1].mean()

    found = best(work)
    return found | {"seconds": found["seconds"] * PATHS / paths}


def commuting_epifem(count=107, routes=40, strata=16):
    import epifem as ef

    (people, shares), (sizes, matrix, q) = regions(count, routes), ages(strata)
    origins, destinations = np.nonzero(shares)
    table = {
        "a": origins.tolist(),
        "b": destinations.tolist(),
        "share": shares[origins, destinations].tolist(),
    }
    commuting = ef.Commuting(ef.Trips(table, *table, kind="share"), time_away=0.5)
    model = ef.Model(
        list("SEIR"),
        FLOWS,
        {"q": q},
        strata=ef.Strata("age", range(strata), sizes, matrix),
        commuting=commuting,
    )
    domain, start = (
        ef.Domain.well_mixed(regions=range(count)),
        {"S": people, "I": 100.0 * (np.arange(count) == 0)},
    )
    return best(
        lambda: ef.simulate(model, domain, start, t_end=DAYS, dt=DT, threads=1).totals["R"][0, -1].sum()
    )


def commuting_memilio():
    import memilio.simulation as mio
    from memilio.simulation import oseir_metapop as seir

    (people, shares), (sizes, matrix, q) = regions(107, 40), ages(16)

    def work():
        model = seir.Model(107, 16)
        for age, share in enumerate(sizes / sizes.sum()):
            group, parameters = mio.AgeGroup(age), model.parameters
            for region, size in enumerate(people):
                place = (mio.Region(region), group)
                parameters.TimeExposed[place], parameters.TimeInfected[place] = LATENT, INFECTIOUS
                parameters.TransmissionProbabilityOnContact[place] = q
                model.populations[mio.Region(region), group, seir.InfectionState.Susceptible] = share * size
            model.populations[mio.Region(0), group, seir.InfectionState.Infected] = share * 100
        model.parameters.ContactPatterns.cont_freq_mat[0].baseline = matrix
        model.set_commuting_strengths(shares + np.diag(1 - shares.sum(axis=1)))
        series = seir.simulate(0, DAYS, DT, model)  # its last value is a view, so it must stay alive
        return series.get_last_value()[3::4].sum()

    return best(work)


def first_run(count, counted):
    """Seconds and gigabytes of a whole process whose cache of kernels is empty."""
    ages_epifem(count, counted, 1, lambda work: work())
    return {"seconds": time.process_time(), "gb": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6}


def apart(python, name, *arguments):
    with tempfile.TemporaryDirectory() as cache:
        environment = (
            os.environ
            | {"OPENBLAS_NUM_THREADS": "1"}
            | ({"EPIFEM_CACHE": cache} if name == "first_run" else {})
        )
        command = [python, __file__, "--job", json.dumps([name, *arguments])]
        return json.loads(subprocess.check_output(command, env=environment, text=True).splitlines()[-1])


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--peers", default=sys.executable)
    parser.add_argument("--job", type=json.loads, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.job:
        return print(json.dumps(globals()[arguments.job[0]](*arguments.job[1:])))
    for problem, peer in (("ages", "epydemix"), ("commuting", "memilio")):
        globals()[f"{problem}_epifem"]()  # compiles
        ours, theirs = globals()[f"{problem}_epifem"](), apart(arguments.peers, f"{problem}_{peer}")
        print(
            f"{problem}: epifem {ours['seconds']:.3g} s, {peer} {theirs['seconds']:.3g} s, ratio "
            f"{theirs['seconds'] / ours['seconds']:.3g}; final sizes differ by "
            f"{ours['recovered'] / theirs['recovered'] - 1:.1e}"
        )
    for routes in (25, 100, 400):
        print(f"1,506 regions, {1506 * routes:,} trips: {commuting_epifem(1506, routes, 1)['seconds']:.3g} s")
    for count, counted in ((16, False), (16, True), (85, True)):
        found = apart(sys.executable, "first_run", count, counted)
        print(
            f"first run of {count} groups{', counted' * counted}: {found['seconds']:.1f} s, "
            f"{found['gb']:.2f} GB"
        )


if __name__ == "__main__":
    main()
