"""What all the batches of a run share: the system, the steps and the prepared stages."""

from dataclasses import replace

import numpy as np
from numpy.typing import DTypeLike

from epifem.engine.catalogue import find_scheme
from epifem.engine.compiler.simd import width
from epifem.engine.coupling import argument_rows
from epifem.engine.stages import Local
from epifem.engine.system import Pulse, System, amount_row
from epifem.engine.time_grid import TimeGrid
from epifem.engine.workspace import CARRIED, Layout

_BATCH_VALUES = 1 << 14  # on small meshes, enough lanes that a step outweighs Python's overhead
_LARGE_MESH = 400_000


def runs_across_nodes(nodes: int, paths: int) -> bool:
    """Whether a run has one lane, with vectors across the nodes. Small meshes have no need of that."""
    return paths == 1 and nodes > 256


def batch_lanes(nodes: int, paths: int, threads: int, dtype: DTypeLike) -> int:
    """How many paths a batch holds: whole vectors, and few enough to give every thread work."""
    if runs_across_nodes(nodes, paths):
        return 1
    vector = width(dtype)
    most = 1 if nodes > _LARGE_MESH else max(2, min(_BATCH_VALUES // nodes, 2048) // vector)
    vectors = -(-paths // vector)
    rounds = -(-vectors // (most * threads))
    return vector * -(-vectors // (rounds * threads))


def _with_factors(system: System) -> System:
    """The system with each rate multiplied by its random factors."""
    flows = system.flows
    for factors in (source.factors for source in system.noise):
        flows = tuple(replace(f, rate=f.rate * factors[f.name]) if f.name in factors else f for f in flows)
    return replace(system, flows=flows)


class Engine:
    """A system under one scheme, on one time grid. It is shared by all threads."""

    def __init__(
        self,
        system: System,
        grid: TimeGrid,
        scheme: str,
        dtype: DTypeLike,
        seed: int,
        *,
        across_nodes: bool = False,
        threads_per_batch: int = 1,
    ) -> None:
        system = _with_factors(system)
        self.system, self.scheme = system, find_scheme(scheme, system.demographic)
        early, late = (self.scheme.migration(system, half) for half in ("early", "late"))
        self.stages = [*early, *self.scheme.stages(system, np.dtype(dtype)), *reversed(late)]
        names = [*system.compartments, *map(amount_row, system.amounts)]
        for coupling in system.couplings:
            names += [*coupling.symbols, *argument_rows(coupling)]
        names += system.inputs.switched
        reads = [flow.rate for flow in system.flows] + [a for c in system.couplings for a in c.arguments]
        names += sorted({name for expr in reads for name in expr.names if name.startswith(CARRIED)})
        names += [name for stage in self.stages for name in stage.rows()]
        self.layout = Layout(
            grid=grid,
            rows={name: index for index, name in enumerate(dict.fromkeys(names))},
            compartments=len(system.compartments),
            amounts=len(system.amounts),
            dtype=np.dtype(dtype),
            seed=seed,
            across_nodes=across_nodes,
            threads=threads_per_batch,
            weights=system.weights,
            order=system.order,
            place=system.place,
            origin=system.origin,
        )
        for stage in self.stages:
            stage.prepare(self.layout)
        self.pulses: dict[int, list[Pulse]] = {}
        for pulse in system.pulses:
            if (step := grid.step_at(pulse.time)) is not None:
                self.pulses.setdefault(step, []).append(pulse)

    @property
    def source(self) -> str:
        """The generated kernels, for reading."""
        return "\n\n".join(stage.generated.source for stage in self.stages if isinstance(stage, Local))
