"""The implicit stage: each compartment's diffusivity, at each step, to a factorised operator."""

from __future__ import annotations

import hashlib
import threading
from collections.abc import Hashable
from typing import TYPE_CHECKING, Any

import numpy as np

from epifem.engine.compiler.simd import aligned_zeros, width
from epifem.engine.movement.diffusivity import Diffusivity, LaneGroups
from epifem.engine.stages import Stage

if TYPE_CHECKING:
    from epifem.engine.batch import Batch
    from epifem.engine.block import Block
    from epifem.engine.engine import Engine
    from epifem.engine.stages import Step

_CACHE_BYTES = 1 << 30


class Diffuse(Stage):
    def __init__(self, *, second_order: bool = False, positive: bool = True) -> None:
        self.options = {"second_order": second_order, "positive": positive}
        self.operators: dict[Hashable, Any] = {}
        self.lock = threading.Lock()

    def prepare(self, engine: Engine) -> None:
        assert engine.system.diffusion is not None
        self.engine, self.diffusion = engine, engine.system.diffusion
        self.diffusivities = [Diffusivity(engine.system, name) for name in self.diffusion.diffusivities]
        self.capacity = max(
            len(self.diffusivities), min(64, _CACHE_BYTES // max(1, self.diffusion.plan.bytes))
        )

    def operator(self, name: str, diffusivity: np.ndarray, length: float) -> Any:
        """Equal diffusivities share one factorisation, across compartments, steps and threads."""
        system = self.engine.system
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

        def solve_lanes(operator: Any, values: np.ndarray, lanes: np.ndarray) -> None:
            vector = width(values.dtype)
            part = aligned_zeros((len(values), -(-len(lanes) // vector) * vector), values.dtype)
            part[:, : len(lanes)] = values[:, lanes]
            solve(operator, part)
            values[:, lanes] = part[:, : len(lanes)]

        movers = [
            (batch.row(each.name), LaneGroups(each, batch.lanes, self.operator))
            for each in self.diffusivities
        ]

        def step(block: Block, k: int) -> None:
            sharing: dict[Any, list[np.ndarray]] = {}
            for values, groups in movers:
                for operator, lanes in groups.at(block, k):
                    if operator is None:
                        continue
                    if len(lanes) == batch.lanes:
                        sharing.setdefault(operator, []).append(values)
                    else:
                        solve_lanes(operator, values, lanes)
            for operator, states in sharing.items():
                solve(operator, *states)

        return step
