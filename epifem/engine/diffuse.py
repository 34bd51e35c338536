"""The implicit stage: each compartment's diffusivity, at each step, to a factorised operator."""

from __future__ import annotations

import hashlib
import threading
from collections.abc import Callable, Hashable
from typing import TYPE_CHECKING, Any

import numpy as np

from epifem.engine.inputs import Coefficient
from epifem.engine.simd import aligned_zeros, width
from epifem.engine.stages import Stage
from epifem.engine.system import System
from epifem.errors import EpifemError

if TYPE_CHECKING:
    from epifem.engine.batch import Batch
    from epifem.engine.block import Block
    from epifem.engine.engine import Engine
    from epifem.engine.stages import Step

_CACHE_BYTES = 1 << 30


def checked_diffusivity(system: System, name: str, entries: list[np.ndarray], time: float) -> np.ndarray:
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


class Diffuse(Stage):
    def __init__(self, *, second_order: bool = False, positive: bool = True) -> None:
        self.options = {"second_order": second_order, "positive": positive}
        self.operators: dict[Hashable, Any] = {}
        self.lock = threading.Lock()

    def prepare(self, engine: Engine) -> None:
        assert engine.system.diffusion is not None
        self.engine, self.diffusion = engine, engine.system.diffusion
        self.coefficients = {
            name: [Coefficient(entry, engine.system.inputs) for entry in entries]
            for name, entries in self.diffusion.diffusivities.items()
        }
        self.capacity = max(
            len(self.coefficients), min(64, _CACHE_BYTES // max(1, self.diffusion.plan.bytes))
        )

    def operator(self, name: str, numbers: np.ndarray, length: float, time: float) -> Any:
        """Equal diffusivities share one factorisation, across compartments, steps and threads."""
        system, coefficients = self.engine.system, self.coefficients[name]
        ends = np.cumsum([len(each.numbers) for each in coefficients])
        entries = [each(own) for each, own in zip(coefficients, np.split(numbers, ends[:-1]), strict=True)]
        diffusivity = checked_diffusivity(system, name, entries, time)
        if not diffusivity.any():
            return None
        key = (hashlib.sha256(np.ascontiguousarray(diffusivity).data).digest(), length)
        with self.lock:
            self.operators[key] = self.operators.pop(key, None) or self.diffusion.plan.operator(
                self.diffusion.assemble(diffusivity),
                system.in_domain_order(system.weights),
                length,
                density=self.diffusion.residence,
                dtype=self.engine.dtype,
                threads=self.engine.threads_per_batch,
                **self.options,
            )
            if len(self.operators) > self.capacity:
                del self.operators[next(iter(self.operators))]
            return self.operators[key]

    def start(self, batch: Batch) -> Step:
        scratch: dict[int, Any] = {}

        def solve(operator: Any, *states: np.ndarray) -> None:
            lanes = states[0].shape[1]
            if lanes not in scratch:
                scratch[lanes] = self.diffusion.plan.scratch(lanes, states[0].dtype)
            operator.apply_each(states, scratch[lanes])

        movers = [_Mover(self, name, batch.row(name), solve) for name in self.coefficients]

        def step(block: Block, k: int) -> None:
            sharing: dict[Any, list[np.ndarray]] = {}
            for mover in movers:
                mover.update(block, k)
                if len(mover.groups) > 1:
                    mover.step_by_groups()
                elif (operator := mover.groups[0][0]) is not None:
                    sharing.setdefault(operator, []).append(mover.values)
            for operator, states in sharing.items():
                solve(operator, *states)

        return step


class _Mover:
    """One compartment of one batch. Its lanes may differ in diffusivity, in a sweep or under Switching."""

    def __init__(self, stage: Diffuse, name: str, values: np.ndarray, solve: Callable[..., None]) -> None:
        self.stage, self.name, self.values, self.solve = stage, name, values, solve
        self.block: Block | None = None
        self.key: Hashable = None
        self.operators: dict[Hashable, Any] = {}

    def update(self, block: Block, k: int) -> None:
        if block is not self.block:
            self.block = block
            self.numbers = block.table(
                [part for each in self.stage.coefficients[self.name] for part in each.numbers]
            )
        if self.key != (key := (self.numbers[k].tobytes(), block.lengths[k])):
            self.key = key
            self.regroup(self.numbers[k].T, float(block.lengths[k]), block.edges[k])

    def step_by_groups(self) -> None:
        for operator, lanes in self.groups:
            if operator is None:
                continue
            vector = width(self.values.dtype)
            part = aligned_zeros((len(self.values), -(-len(lanes) // vector) * vector), self.values.dtype)
            part[:, : len(lanes)] = self.values[:, lanes]
            self.solve(operator, part)
            self.values[:, lanes] = part[:, : len(lanes)]

    def regroup(self, numbers: np.ndarray, length: float, time: float) -> None:
        lanes_of: dict[tuple[bytes, float], list[int]] = {}
        for lane, own in enumerate(numbers):
            lanes_of.setdefault((own.tobytes(), length), []).append(lane)
        self.operators = {
            key: self.operators.get(key) or self.stage.operator(self.name, numbers[lanes[0]], length, time)
            for key, lanes in lanes_of.items()
        }
        self.groups = [(self.operators[key], lanes) for key, lanes in lanes_of.items()]
