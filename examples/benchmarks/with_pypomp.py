"""London's measles in pypomp, for filter.py: prints the seconds and the log-likelihood of each run."""

import json
import sys
import time

import jax
import pypomp
from pypomp.models.measles.uk_measles import UKMeasles

particles, repeats = map(int, sys.argv[1:3])
published = UKMeasles.AK_mles()["London"].to_dict() | {"mu": 0.02, "alpha": 0.976}
theta = pypomp.PompParameters({name: float(value) for name, value in published.items()})
london = UKMeasles.pomp("London", theta, model="001")
runs = []
for seed in range(repeats + 1):
    start = time.perf_counter()
    london.pfilter(J=particles, key=jax.random.key(seed))
    found = float(london.results()["logLik"].iloc[0])
    runs.append((time.perf_counter() - start, found))
print(json.dumps({"version": pypomp.__version__, "runs": runs}))
