"""Jumps: drawn in continuous time, then gathered into the steps that hold them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from epifem.engine.block import Block
from epifem.engine.inputs import STEP, Inputs
from epifem.engine.noise.arrivals import Arrivals, integrate_excess
from epifem.engine.noise.reach import Columns, EachNode, Everywhere
from epifem.engine.noise.source import Draw, Impulse, Source
from epifem.engine.noise.streams import uniforms
from epifem.engine.workspace import Workspace
from epifem.errors import EpifemError
from epifem.expressions import ZERO, Expr, evaluate, symbol

_FIRST_MARK = 8  # earlier keys under an event's key give its waiting time and its place
# What a step adds up over its jumps, from their sizes and whether each is in its first half.
_SUMS: dict[str, Callable[[np.ndarray, np.ndarray], np.ndarray]] = {
    "sum": lambda sizes, early: sizes,
    "log": lambda sizes, early: np.log1p(sizes),
    "squares": lambda sizes, early: sizes**2,
    "early": lambda sizes, early: sizes * early,
    "early_squares": lambda sizes, early: sizes**2 * early,
}


@dataclass(frozen=True)
class Intensity:
    """The rate of jumps at one place: a baseline that may change in time, or a fixed Hawkes process."""

    baseline: Expr
    excitation: Expr | None = None
    decay: Expr | None = None


class JumpSource(Source):
    """Jumps of some targets. `sizes` are expressions in the `marks`, which map symbols to quantile functions.

    `mean_sizes` are their means over the marks, or zero for jumps that are not compensated.
    """

    def __init__(
        self,
        label: str,
        inputs: Inputs,
        intensity: Intensity,
        reach: Everywhere,
        marks: dict[str, Callable[[np.ndarray], np.ndarray]],
        sizes: dict[str, Expr],
        mean_sizes: dict[str, Expr],
        typical_rate: float,
        on_flows: bool,
    ) -> None:
        self.label, self.intensity, self.reach, self.marks = label, intensity, reach, marks
        self.inputs = inputs
        self.events_per_time = typical_rate * reach.events_per_hit * len(reach.clock_names)
        self.bytes_per_lane = 40 * len(reach.clock_names)
        self.excess = f"excess.{label}"
        exposure = intensity.baseline * STEP
        if intensity.excitation is not None:
            exposure += symbol(self.excess) / reach.events_per_hit
            if not isinstance(reach, EachNode):
                inputs.random[self.excess] = 0.0

        # Targets with one size share its sums.
        self.sizes = {f"{label}.{k}": size for k, size in enumerate(dict.fromkeys(sizes.values()))}
        self.same_everywhere = {
            name: all(each in marks or inputs.is_per_path(symbol(each)) for each in size.names)
            for name, size in self.sizes.items()
        }
        names = {size: name for name, size in self.sizes.items()}
        for name in self.sizes:
            if type(reach) is Everywhere and self.same_everywhere[name]:
                inputs.random |= {f"{kind}.{name}": 0.0 for kind in (_SUMS if on_flows else ("sum", "log"))}
        self.terms = tuple(
            Impulse(
                target,
                symbol(f"sum.{names[size]}"),
                symbol(f"log.{names[size]}"),
                mean_sizes.get(target, ZERO) * exposure,
                symbol(f"squares.{names[size]}"),
                (symbol(f"early.{names[size]}"), symbol(f"early_squares.{names[size]}")),
                mean_sizes.get(target, ZERO) * intensity.baseline,
            )
            for target, size in sizes.items()
        )

    def start(self, space: Workspace) -> Draw:
        return _JumpDraw(self, space)


class _JumpDraw(Draw):
    def __init__(self, source: JumpSource, space: Workspace) -> None:
        super().__init__(source, space)
        self.source, inputs, intensity = source, source.inputs, source.intensity
        self.rows = {
            name: [(kind, space.row(f"{kind}.{name}")) for kind in _SUMS if f"{kind}.{name}" in space]
            for name in source.sizes
        }
        self.touched: tuple[np.ndarray, np.ndarray] | None = None
        shape = (len(source.reach.clock_names), space.lanes)
        values = inputs.at(0.0, space.paths)
        # A rate that changes in time runs a clock of rate 1 on the integral of the rate.
        self.warped = not intensity.baseline.names.isdisjoint(inputs.timed)
        self.elapsed = np.zeros(space.lanes)
        baseline = 1.0 if self.warped else evaluate(intensity.baseline, values)
        excitation, decay = (
            np.broadcast_to(evaluate(each or ZERO, values), (1, space.lanes))[0]
            for each in (intensity.excitation, intensity.decay)
        )
        baseline = np.broadcast_to(baseline * source.reach.events_per_hit, shape)
        self.arrivals = Arrivals(self.keys, source.reach.clock_names, baseline, excitation, decay)
        self.level = np.zeros(shape if intensity.excitation is not None else (0, 0))

    def memory(self) -> np.ndarray | None:
        """A Hawkes process's intensity above its baseline. Poisson jumps remember nothing."""
        return self.level.copy() if self.level.size else None

    def remember(self, memory: np.ndarray) -> None:
        if self.level.size:
            self.arrivals.restart(self.space.time, memory, memory != self.level)
            self.level[:] = memory

    def block(self, block: Block) -> None:
        source, drawn = self.source, self.source.inputs.random
        events = source.reach.place(self.draw_times(block))
        self.bounds = np.searchsorted(events["step"], np.arange(block.shape[0] + 1))
        for k, (name, quantile) in enumerate(source.marks.items()):
            events[name] = quantile(uniforms(events["key"], _FIRST_MARK + k))
        events["early"] = events["time"] < (block.edges[:-1] + block.lengths / 2)[events["step"]]
        self.drawn = events
        for name, size in source.sizes.items():
            if source.same_everywhere[name]:
                events[name] = self.size_of(size, block, events, np.arange(len(events["lane"])), None)
            for kind, summand in _SUMS.items():
                if f"{kind}.{name}" in drawn:
                    values = summand(events[name], events["early"])
                    block.values[f"{kind}.{name}"] = np.zeros(block.shape)
                    np.add.at(block.values[f"{kind}.{name}"], (events["step"], events["lane"]), values)
        if source.excess in drawn:
            excess = np.empty((block.shape[0], 1, block.shape[1]))
            self.integrate(block.edges, self.bounds, excess)
            block.values[source.excess] = excess[:, 0]
        elif source.excess in self.space:
            for k in range(min(block.shape[0], self.space.step - block.steps.start)):
                self.fill_excess(block, k)  # steps before a restored state
        elif self.level.size:  # no rate reads the excess, but it is the process's memory
            for k in range(block.shape[0]):
                self.integrate(
                    block.edges[k : k + 2], self.bounds[k : k + 2], np.empty((1, *self.level.shape))
                )
        shown = {"mark": next(iter(source.marks), ""), "size": next(iter(source.sizes))}
        shown |= {name: name for name in ("lane", "time", "node", "centre")}
        hit = ~events["missed"] if "missed" in events else slice(None)
        self.record(**{column: events[name][hit] for column, name in shown.items() if name in events})

    def draw_times(self, block: Block) -> Columns:
        """The block's events, in order of their steps."""
        if self.warped:
            rates = block.evaluate(self.source.intensity.baseline)
            for step, lane in np.argwhere(~(np.isfinite(rates) & (rates >= 0)))[:1]:
                raise EpifemError(
                    f"The rate of {self.label} is {rates[step, lane]:.3g} at t = {block.edges[step]:g}. "
                    "Make it finite, and zero or more."
                )
            elapsed = np.cumsum(np.vstack([self.elapsed, rates * block.lengths[:, None]]), axis=0)
            self.elapsed = elapsed[-1].copy()
            lane, clock, time, key = self.arrivals.until(self.elapsed)
            step = np.empty(len(lane), np.int64)
            for each in np.unique(lane):
                step[lane == each] = np.searchsorted(elapsed[:, each], time[lane == each]) - 1
            time = block.edges[step] + (time - elapsed[step, lane]) / rates[step, lane]
        else:
            lane, clock, time, key = self.arrivals.until(np.full(block.shape[1], block.edges[-1]))
            step = np.searchsorted(block.edges, time) - 1
        order = np.argsort(step, kind="stable")
        columns = {"lane": lane, "clock": clock, "time": time, "key": key, "step": step}
        return {name: values[order] for name, values in columns.items()}

    def integrate(self, edges: np.ndarray, bounds: np.ndarray, out: np.ndarray) -> None:
        columns = (self.drawn[name] for name in ("lane", "clock", "time"))
        integrate_excess(
            self.level, self.arrivals.excitation, self.arrivals.decay, edges, bounds, *columns, out
        )

    def fill_excess(self, block: Block, k: int) -> None:
        row = self.space.row(self.source.excess)
        self.integrate(block.edges[k : k + 2], self.bounds[k : k + 2], row.reshape(1, *row.shape))

    def step(self, block: Block, k: int) -> None:
        if self.source.excess in self.space:
            self.fill_excess(block, k)
        if self.touched is not None:
            for _, row in (each for rows in self.rows.values() for each in rows):
                row[self.touched] = 0
            self.touched = None
        if self.bounds[k] == self.bounds[k + 1] or not any(self.rows.values()):
            return
        events = {name: values[self.bounds[k] : self.bounds[k + 1]] for name, values in self.drawn.items()}
        which, nodes = self.source.reach.hits(events)
        self.touched = (nodes, events["lane"][which])
        for name, rows in self.rows.items():
            known = name in events
            sizes = (
                events[name][which]
                if known
                else self.size_of(self.source.sizes[name], block, events, which, nodes)
            )
            for kind, row in rows:
                np.add.at(row, self.touched, _SUMS[kind](sizes, events["early"][which]).astype(row.dtype))

    def size_of(self, size: Expr, block: Block, events: Columns, which: np.ndarray, nodes: Any) -> np.ndarray:
        """The size of each hit, with the state as it is at the start of the step."""
        lanes, inputs = events["lane"][which], self.source.inputs

        def gather(name: str) -> np.ndarray:
            if name in self.source.marks:
                return events[name][which]
            if name in block.values:
                return np.broadcast_to(block.values[name], block.shape)[events["step"][which], lanes]
            return inputs.nodal[name][nodes] if name in inputs.nodal else self.space.row(name)[nodes, lanes]

        sizes = np.broadcast_to(evaluate(size, {name: gather(name) for name in size.names}), len(which))
        for hit in np.flatnonzero(~(np.isfinite(sizes) & (sizes > -1)))[:1]:
            time = events["time"][which[hit]]
            where = f"at t = {time:g}" if nodes is None else self.space.locate(time, nodes[hit], lanes[hit])
            raise EpifemError(
                f"One of the {self.label} has size {sizes[hit]:.3g} {where}. A size must be finite and "
                "greater than -1, since the jump multiplies by 1 + size."
            )
        return sizes
