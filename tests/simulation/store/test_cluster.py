"""Worker processes on this machine's loopback address."""

import os
from functools import partial

import numpy as np
import psutil
import pytest
import xarray as xr

import epifem as ef

distributed = pytest.importorskip("distributed")
pytestmark = pytest.mark.slow

RUN = {"t_end": 8, "dt": 0.02, "save_every": 1, "seed": 3, "paths": 150, "keep": 20}


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_kwargs": {"dashboard": False}}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=2, **options) as cluster,
        distributed.Client(cluster) as client,
    ):
        yield client


@pytest.fixture(scope="module")
def assert_equal(assert_identical):
    def check(result, local):
        assert_identical(result, local, ["totals", "regions", "fields", "parameters", "peaks"])
        for part in ("mean", "std", "incidence", "maps"):
            xr.testing.assert_allclose(getattr(result, part), getattr(local, part), rtol=1e-12, atol=1e-13)

    return check


def stop_beyond(share):
    def progress(fraction):
        if fraction > share:
            raise KeyboardInterrupt

    return progress


def test_workers_give_the_local_result_and_factor_once(problem, client, assert_equal):
    def count_factorisations():
        from epifem.engine.movement import plan

        (kind,) = (
            each for each in vars(plan).values() if isinstance(each, type) and "operator" in vars(each)
        )
        make, plan.made = kind.operator, []

        def counted(self, stiffness, weights, length, **options):
            plan.made.append(length)
            return make(self, stiffness, weights, length, **options)

        kind.operator = counted

    def lengths():
        from epifem.engine.movement import plan

        return plan.made

    client.run(count_factorisations)
    assert_equal(ef.simulate(*problem, **RUN, client=client), ef.simulate(*problem, **RUN))
    counts = [made.count(RUN["dt"]) for made in client.run(lengths).values()]
    assert max(counts) == 1


def test_a_sweep(problem, client):
    sweep = partial(ef.sweep, *problem, {"gamma": [0.1, 0.2, 0.3]}, t_end=4, dt=0.05, paths=20, seed=1)
    assert sweep(client=client).equals(sweep())


def test_values_are_read_on_the_client_alone(problem, client, assert_equal):
    model, domain, start = problem
    here = os.getpid()

    def density(x, y):
        assert os.getpid() == here, "a worker may not have the client's files"
        return 100 + x

    simulate = partial(ef.simulate, model, domain, start | {"S": density}, **RUN | {"paths": 20})
    assert_equal(simulate(client=client), simulate())


def test_a_workers_refusal_reaches_the_user(problem, client):
    model, domain, start = problem
    with pytest.raises(ef.EpifemError, match="diffusivity of 'I' is negative"):
        ef.simulate(model.replace(diffusion={"I": "0.1 - t"}), domain, start, **RUN, client=client)


def test_a_stored_run_goes_on_here_or_there(
    problem, client, assert_identical, assert_equal, interrupt, tmp_path
):
    simulate = partial(ef.simulate, *problem, **RUN)
    for folder in "ab":
        with pytest.raises(KeyboardInterrupt):
            simulate(client=client, store=tmp_path / folder, progress=stop_beyond(0.3))
    fractions = []
    resumed = simulate(client=client, store=tmp_path / "a", resume=True, progress=fractions.append)
    assert fractions[0] > 0.3
    assert_identical(resumed, simulate(client=client))
    local = simulate()
    assert_equal(simulate(store=tmp_path / "b", resume=True), local)
    interrupt(5, partial(simulate, store=tmp_path / "c", threads=2))
    assert_equal(simulate(client=client, store=tmp_path / "c", resume=True), local)


def test_a_worker_killed_midway_changes_nothing(problem, client, assert_identical):
    simulate = partial(ef.simulate, *problem, **RUN | {"paths": 400}, client=client)
    whole, killed = simulate(), []

    def kill(fraction):
        if 0.2 < fraction < 0.8 and not killed:
            holding = client.has_what()
            victim = max(holding, key=lambda worker: len(holding[worker]))
            killed.append(client.run(os.getpid, workers=[victim])[victim])
            psutil.Process(killed[0]).kill()

    assert_identical(simulate(progress=kill), whole)
    assert killed
    assert np.ptp(whole.totals["I"][:, -1].to_numpy()) > 0


def test_strata_trips_and_triggers_go_to_the_workers(client, structured, assert_equal):
    run = {"t_end": 4, "dt": 0.1, "paths": 40, "seed": 1, "keep_end": True, "record": ["I"]}
    local, spread = (ef.simulate(*structured, **run, client=each) for each in (None, client))
    assert_equal(spread, local)
    assert len(local.events) and len(local.end) and spread.end.equals(local.end)
