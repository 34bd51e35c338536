"""The time to an error of 1e-3 on a travelling front, each tool with its longest step that reaches it.

With no recovery, births or deaths, I follows Fisher's equation, which has an exact travelling wave
(Ablowitz and Zeppetella, 1979). The mesh accounts for half of the error. The front is straight, so
steps are tried on a narrow strip.
"""

import math
from dataclasses import replace

import measure
import numpy as np
import peers
import with_epifem
from cases import Case
from tables import figure, require, table

import meshes

ERROR, LENGTH, SPACING, DURATION = 1e-3, 72.0, 0.18, 10.0
LADDER = np.unique(np.round(30 * 1.1 ** np.arange(55))).astype(int).tolist()


def wave(points: np.ndarray, time: float) -> np.ndarray:
    infected = (1 + np.exp((points[:, 0] - 25) / np.sqrt(6) - 5 * time / 6)) ** -2.0
    return np.stack([1 - infected, infected, 1e-12 + 0 * infected])


def _case(rows: int, steps: int) -> Case:
    extent = np.array([LENGTH, rows * SPACING])
    points, cells = meshes.centres(extent, rows * round(LENGTH / SPACING))
    settings = {"rates": (0.0, 1.0, 0.0, 0.0), "diffusivities": (1.0, 1.0, 1.0), "noise": "none"}
    return Case(points, cells, wave(points, 0), 1, steps, DURATION / steps, second_order=True, **settings)


def _error(case: Case, state: np.ndarray) -> float:
    return float(np.abs(state - wave(case.points, case.steps * case.dt)).max())


def _fewest_steps(tool: str) -> int:
    def enough(steps: int) -> bool:
        case = _case(4, steps)
        if tool == "epifem":
            return _error(case, with_epifem.first_path(with_epifem.simulate(case))) <= ERROR
        return _error(case, peers.run(tool, case, 1).state) <= ERROR

    stable = math.ceil(DURATION * (4 / SPACING**2 + 1))  # explicit steps can be no fewer
    ladder = [stable, *(steps for steps in LADDER if steps > stable)] if tool == "py-pde" else LADDER
    steps = next(filter(enough, ladder), 0)
    require(steps > 0, f"{tool} does not reach the exact front with any step.")
    return steps


def front(quick: bool) -> str:
    rows = []
    for tool in ("epifem", *measure.PEERS):
        steps = measure.in_processes(1, _fewest_steps, tool)[0]
        case = _case(20 if quick else 250, steps)
        sample = replace(case, steps=5) if tool == "FiPy" else case
        timing = measure.epifem(case) if tool == "epifem" else measure.peer(tool, sample, 1, measure.CORES)
        error = _error(sample, timing.state)
        require(error <= 1.05 * ERROR, f"{tool} is {error:.2g} from the exact front.")
        stepping = timing.cost * len(case.points) * steps
        reached = f"{error:.1e}" if sample is case else f"{sample.steps} steps timed"
        rows.append([tool, steps, reached, *map(figure, (timing.setup, stepping, timing.setup + stepping))])
        if tool == "epifem" and measure.RELEASE:
            timing = measure.epifem(case, folder=measure.RELEASE)
            stepping, error = timing.cost * len(case.points) * steps, _error(case, timing.state)
            times = map(figure, (timing.setup, stepping, timing.setup + stepping))
            rows.append(["the release", steps, f"{error:.1e}", *times])
    text = f"### Time to an error of 1e-3 on a travelling front\n\n{len(case.points):,} nodes, one path.\n\n"
    return text + table(["Tool", "Steps", "Largest error", "Set-up, s", "Stepping, s", "Total, s"], rows)
