"""A diffusivity as it changes from step to step and from path to path."""

from collections.abc import Callable, Hashable
from typing import Any

import numpy as np

from epifem.engine.block import Block
from epifem.engine.inputs import Coefficient
from epifem.engine.system import System
from epifem.errors import EpifemError


class Diffusivity:
    """One compartment's diffusivity, as a function of the few `numbers` that change with time or path."""

    def __init__(self, system: System, name: str) -> None:
        assert system.diffusion is not None
        self.system, self.name = system, name
        self.entries = [Coefficient(entry, system.inputs) for entry in system.diffusion.diffusivities[name]]
        self.numbers = [part for each in self.entries for part in each.numbers]

    def __call__(self, numbers: np.ndarray, time: float) -> np.ndarray:
        ends = np.cumsum([len(each.numbers) for each in self.entries])
        entries = [each(own) for each, own in zip(self.entries, np.split(numbers, ends[:-1]), strict=True)]
        return _checked(self.system, self.name, entries, time)


class LaneGroups:
    """The first `lanes` of a batch, grouped by diffusivity. They may differ in a sweep or under Switching.

    `prepare(name, values, length)` makes what a step needs, and is called again only when that changes.
    """

    def __init__(
        self, diffusivity: Diffusivity, lanes: int, prepare: Callable[[str, np.ndarray, float], Any]
    ) -> None:
        self.diffusivity, self.lanes, self.prepare = diffusivity, lanes, prepare
        self.block: Block | None = None
        self.key: Hashable = None
        self.prepared: dict[Hashable, Any] = {}

    def at(self, block: Block, k: int) -> list[tuple[Any, np.ndarray]]:
        """What was prepared for the block's k-th step, and the lanes that it serves."""
        if block is not self.block:
            self.block, self.numbers = block, block.table(self.diffusivity.numbers)
        if self.key != (key := (self.numbers[k].tobytes(), block.lengths[k])):
            self.key = key
            self._regroup(self.numbers[k].T[: self.lanes], float(block.lengths[k]), block.edges[k])
        return self.groups

    def _regroup(self, numbers: np.ndarray, length: float, time: float) -> None:
        lanes_of: dict[tuple[bytes, float], list[int]] = {}
        for lane, own in enumerate(numbers):
            lanes_of.setdefault((own.tobytes(), length), []).append(lane)
        self.prepared = {
            key: self.prepared.get(key)
            or self.prepare(self.diffusivity.name, self.diffusivity(numbers[lanes[0]], time), length)
            for key, lanes in lanes_of.items()
        }
        self.groups = [(self.prepared[key], np.array(lanes)) for key, lanes in lanes_of.items()]


def _checked(system: System, name: str, entries: list[np.ndarray], time: float) -> np.ndarray:
    """A diffusivity's entries as one array over the domain's nodes: (nodes,), or (nodes, dim, dim)."""
    values = np.stack([np.broadcast_to(np.ravel(entry), system.nodes) for entry in entries])
    lowest = values[0].copy()
    finite = np.isfinite(values).all(axis=0)
    dim = round(len(entries) ** 0.5)
    if dim > 1 and finite.all():
        tensors = values.T.reshape(-1, dim, dim)
        scale = np.abs(values).max(axis=0)
        if (np.abs(tensors - tensors.transpose(0, 2, 1)).max(axis=(1, 2)) > 1e-12 * scale).any():
            raise EpifemError(
                f"The diffusivity tensor of {name!r} is not symmetric. Make D[i][j] equal D[j][i]."
            )
        lowest = np.linalg.eigvalsh(tensors)[:, 0] + 1e-12 * scale
    for node in np.flatnonzero(~finite | (lowest < 0))[:1]:
        problem = f"negative ({lowest[node]:.3g})" if finite[node] else "not finite"
        raise EpifemError(
            f"The diffusivity of {name!r} is {problem}{' in one direction' * (dim > 1)} at t = {time:g}, "
            f"{system.place(node)}. Make it finite, and zero or more."
        )
    values = system.in_domain_order(values)
    return values[0] if dim == 1 else values.T.reshape(-1, dim, dim)
