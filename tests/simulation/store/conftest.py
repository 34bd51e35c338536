import pandas as pd
import pytest

import epifem as ef

PARTS = ("totals", "regions", "mean", "std", "fields", "incidence", "maps", "peaks", "parameters")


@pytest.fixture(scope="session")
def problem(sir):
    """Every kind of state that a run carries: diffusion, Wiener noise, jumps with a memory, a pulse."""
    model = sir.with_parameters(beta="0.4 + 0.02 * x").replace(
        diffusion={"I": 0.05},
        noise=[ef.Wiener("infection", 0.2), ef.Jumps("I", ef.Hawkes(0.5, 0.5, 1), 0.1, radius=1.5)],
        interventions=[ef.Transfer("S", "R", 3.33, 0.2, name="shots")],
    )
    return model, ef.Domain.rectangle(4, 3, 0.2), {"S": 100, "I": "5 * exp(-x**2)"}


@pytest.fixture(scope="session")
def structured(sir):
    """Strata, commuting, travel and a trigger in each region, on three towns."""
    trips = ef.Trips([[0, 50, 5], [30, 0, 10], [0, 20, 0]])
    model = sir.replace(
        flows=sir.flows | {"infection": "S -> I: 4 * beta * S * contacts(met(I, N))"},
        strata=ef.Strata("age", ["young", "old"], [0.4, 0.6], [[1, 0.3], [0.2, 0.5]]),
        commuting=ef.Commuting(trips),
        travel={"I": trips},
        noise=[ef.Wiener("I", 0.2)],
        interventions=[ef.Change("beta", factor=0.5, when="region_total(pooled(I)) > 12")],
    )
    return model, ef.Domain.well_mixed(regions=["a", "b", "c"]), {"S": 1000, "I": {"a": 10}}


@pytest.fixture(scope="session")
def assert_identical():
    def check(result, expected, parts=PARTS):
        for part in parts:
            assert getattr(result, part).equals(getattr(expected, part)), part
        pd.testing.assert_frame_equal(result.events, expected.events, check_exact=True)
        assert result.settings == expected.settings

    return check


@pytest.fixture
def interrupt(monkeypatch):
    """Runs a function until its batches have advanced `calls` times, and then acts as Ctrl-C does."""
    import itertools
    import time

    from epifem.engine.batch import Batch

    advance = Batch.advance

    def run(calls, simulate):
        counter, reached = itertools.count(1), []

        def slowed(batch, edge):
            advance(batch, edge)
            if batch.watch is not None and next(counter) >= calls:  # pilot runs track no peaks
                reached.append(True)
                time.sleep(0.25)

        def progress(fraction):
            if reached:
                raise KeyboardInterrupt

        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
            patch.setattr(Batch, "advance", slowed)
            simulate(progress=progress)

    return run
