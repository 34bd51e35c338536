"""A Markov chain for each path, drawn in continuous time and read off at the steps."""

import math

import numpy as np

from epifem.engine.block import Block
from epifem.engine.compiler.jit import jit
from epifem.engine.inputs import Inputs
from epifem.engine.noise.source import Draw, Source
from epifem.engine.noise.streams import child, uniform
from epifem.engine.workspace import Workspace


class Chain(Source):
    """A Markov chain, whose state is the symbol `regime.<label>`. `rates` has a zero diagonal."""

    def __init__(self, label: str, inputs: Inputs, rates: np.ndarray, first: int) -> None:
        self.label, self.first = label, first
        self.symbol = f"regime.{label}"
        self.cumulative = np.cumsum(rates, axis=1)
        self.events_per_time = float(self.cumulative[:, -1].max())
        inputs.random[self.symbol] = first

    def start(self, space: Workspace) -> Draw:
        return _ChainDraw(self, space)


class _ChainDraw(Draw):
    def __init__(self, source: Chain, space: Workspace) -> None:
        super().__init__(source, space)
        self.source = source
        self.regimes = np.full(space.lanes, source.first)
        self.counts = np.zeros(space.lanes, np.int64)
        self.since = np.full(space.lanes, space.time)

    def memory(self) -> np.ndarray:
        return self.regimes[None].astype(float)

    def remember(self, memory: np.ndarray) -> None:
        new = memory[0] != self.regimes
        self.regimes[new], self.since[new] = memory[0, new], self.space.time
        self.counts[new] += 1

    def block(self, block: Block) -> None:
        out = np.empty((block.shape[0] + 1, block.shape[1]))
        times = np.append(block.times, block.edges[-1])
        lane, time, regime = _follow(
            self.keys, self.source.cumulative, self.regimes, self.counts, self.since, times, out
        )
        block.values[self.source.symbol] = out[:-1]
        self.record(lane=lane, time=time, mark=regime.astype(float))


@jit
def _follow(
    keys: np.ndarray,
    cumulative: np.ndarray,
    regimes: np.ndarray,
    counts: np.ndarray,
    since: np.ndarray,
    times: np.ndarray,
    out: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    lanes, switches, entered = [], [], []
    for lane in range(len(keys)):
        step = 0
        while True:
            key, leaving = child(keys[lane], counts[lane]), cumulative[regimes[lane], -1]
            switch = since[lane] - math.log(uniform(child(key, 0))) / leaving
            while step < len(times) and times[step] < switch:
                out[step, lane] = regimes[lane]
                step += 1
            if step == len(times):
                break
            level, regime = uniform(child(key, 1)) * leaving, 0
            while cumulative[regimes[lane], regime] < level:
                regime += 1
            regimes[lane], since[lane] = regime, switch
            counts[lane] += 1
            lanes.append(lane)
            switches.append(switch)
            entered.append(regime)
    return np.array(lanes), np.array(switches), np.array(entered)
