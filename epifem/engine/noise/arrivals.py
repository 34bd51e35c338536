"""The times of Poisson and Hawkes events, exact and independent of the steps."""

import math

import numpy as np

from epifem.engine.compiler.jit import jit
from epifem.engine.noise.streams import child, uniform


class Arrivals:
    """The times of the events of Poisson or Hawkes processes.

    Independent clocks in each lane. `baseline` is (clocks, lanes); `excitation` and `decay` are per lane.

    Waiting times follow Dassios and Zhao (2013): the earlier of one from the baseline and one from the
    decaying excess, each by inversion. `names` number the clocks for the random streams.
    """

    def __init__(
        self,
        keys: np.ndarray,
        names: np.ndarray,
        baseline: np.ndarray,
        excitation: np.ndarray,
        decay: np.ndarray,
    ) -> None:
        self.keys, self.names = keys, names
        self.baseline, self.excitation, self.decay = (
            np.array(each, float) for each in (baseline, excitation, decay)
        )
        self.upcoming = np.zeros(self.baseline.shape)
        self.excess = np.zeros(self.baseline.shape)  # just before the upcoming event
        self.counts = np.full(self.baseline.shape, -1)
        self.real = np.zeros(
            self.baseline.shape, bool
        )  # false where the upcoming event only starts the clock

    def restart(self, time: float, excess: np.ndarray, which: np.ndarray) -> None:
        """Start the clocks marked in `which` again at `time`, with that much `excess`."""
        self.upcoming[which], self.excess[which], self.real[which] = time, excess[which], False

    def until(self, ends: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """The lane, clock, time and key of each new event up to each lane's end."""
        parameters = (self.baseline, self.excitation, self.decay)
        return _until(
            self.keys, self.names, *parameters, self.upcoming, self.excess, self.counts, self.real, ends
        )


@jit
def _until(
    keys: np.ndarray,
    names: np.ndarray,
    baseline: np.ndarray,
    excitation: np.ndarray,
    decay: np.ndarray,
    upcoming: np.ndarray,
    excess: np.ndarray,
    counts: np.ndarray,
    real: np.ndarray,
    ends: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    lanes, clocks, times, event_keys = [0][:0], [0][:0], [0.0][:0], [np.uint64(0)][:0]  # empty, but typed
    for clock in range(len(names)):
        for lane in range(len(keys)):
            while upcoming[clock, lane] <= ends[lane]:
                count = counts[clock, lane]
                key = child(child(keys[lane], names[clock]), count + 1)
                level = excess[clock, lane]
                if real[clock, lane]:
                    lanes.append(lane)
                    clocks.append(clock)
                    times.append(upcoming[clock, lane])
                    event_keys.append(key)
                    level += excitation[lane]
                wait = -math.log(uniform(child(key, 0))) / baseline[clock, lane]
                if level > 0:
                    left = 1 + decay[lane] * math.log(uniform(child(key, 1))) / level
                    if left > 0:
                        wait = min(wait, -math.log(left) / decay[lane])
                    excess[clock, lane] = level * math.exp(-decay[lane] * wait)
                upcoming[clock, lane] += wait
                counts[clock, lane], real[clock, lane] = count + 1, True
    return np.array(lanes), np.array(clocks), np.array(times), np.array(event_keys)


@jit
def integrate_excess(
    level: np.ndarray,
    excitation: np.ndarray,
    decay: np.ndarray,
    edges: np.ndarray,
    bounds: np.ndarray,
    lanes: np.ndarray,
    clocks: np.ndarray,
    times: np.ndarray,
    out: np.ndarray,
) -> None:
    """Integrate the self-excited part of the intensity over each step.

    out[step, clock, lane] is the exact integral of the intensity above its baseline; `level` moves on.

    The events of a step are those from bounds[step] to bounds[step + 1].
    """
    for step in range(len(out)):
        lost = -np.expm1(-decay * (edges[step + 1] - edges[step]))
        for clock in range(level.shape[0]):
            for lane in range(level.shape[1]):
                out[step, clock, lane] = level[clock, lane] * lost[lane] / decay[lane]
                level[clock, lane] *= 1 - lost[lane]
        for event in range(bounds[step], bounds[step + 1]):
            lane, clock = lanes[event], clocks[event]
            share = -math.expm1(-decay[lane] * (edges[step + 1] - times[event]))
            out[step, clock, lane] += excitation[lane] * share / decay[lane]
            level[clock, lane] += excitation[lane] * (1 - share)
