"""A model, a domain and a start, checked and then reduced to the engine's `System`."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from epifem.domain.domain import Domain
from epifem.domain.places import describe_node
from epifem.engine.system import System, Transition
from epifem.errors import EpifemError
from epifem.expressions import evaluate
from epifem.model.flows import parse_flow
from epifem.model.model import Model
from epifem.model.noise import Demographic
from epifem.simulation.binding.binder import Binder
from epifem.simulation.binding.initial import bind_initial, bind_pulses
from epifem.simulation.binding.kernels import Kernels
from epifem.simulation.binding.movement import bind_diffusivities, bind_residence, plan_diffusion
from epifem.simulation.binding.schedule import thresholds
from epifem.simulation.binding.sources import bind_noise
from epifem.simulation.settings import Settings


class Problem:
    """Making one is quick and finds bad input; `system` then does the long set-up.

    `swept` gives some parameters a value for each path. Those in `binder.structural` cannot vary.
    """

    def __init__(
        self,
        model: Model,
        domain: Domain,
        initial: Mapping[str, Any],
        settings: Settings,
        swept: Mapping[str, np.ndarray] | None = None,
    ) -> None:
        if not isinstance(model, Model) or not isinstance(domain, Domain):
            raise EpifemError(
                f"Expected a Model and then a Domain, not a {type(model).__name__} and a "
                f"{type(domain).__name__}. Wrap a scikit-fem mesh as Domain(mesh)."
            )
        self.model, self.domain, self.settings = model, domain, settings
        self.binder = binder = Binder(model, domain, settings.start_date, swept or {})
        self.parameters = {name: binder.meaning(name) for name in model.parameters}
        for name in model.definitions:
            binder.meaning(name)
        self.kernels = Kernels(binder)
        flows = (parse_flow(name, text, model.compartments) for name, text in model.flows.items())
        self.transitions = tuple(
            Transition(
                flow.name,
                flow.source,
                flow.target,
                self.kernels.extract(binder.formula(flow.rate, f"the flow {flow.name!r}")),
            )
            for flow in flows
        )
        self.diffusivities = bind_diffusivities(binder)
        self.residence = bind_residence(binder)
        self.noise = bind_noise(binder, settings.t_end)
        for noise in self.noise:
            noise.exprs = {target: self.kernels.extract(expr) for target, expr in noise.exprs.items()}
        self.initial = bind_initial(binder, initial)
        self.pulses = bind_pulses(binder)

    def breaks(self) -> tuple[float, ...]:
        """The times at which a coefficient jumps or an intervention happens."""
        exprs = [*self.parameters.values(), *(flow.rate for flow in self.transitions)]
        exprs += [entry for entries in self.diffusivities.values() for entry in entries]
        exprs += [expr for noise in self.noise for expr in noise.exprs.values()]
        times = thresholds(exprs, self.binder.inputs) | {pulse.time for pulse in self.pulses}
        times.update(*(schedule.jumps(self.settings.t_end).tolist() for schedule in self.binder.schedules))
        return tuple(sorted(time for time in times if 0 < time < self.settings.t_end))

    def parameter_maps(self) -> dict[str, np.ndarray]:
        """The parameters that vary in space, at time 0."""
        inputs = self.binder.inputs
        spatial = {name: expr for name, expr in self.parameters.items() if not inputs.is_per_path(expr)}
        return {name: evaluate(expr, inputs.at(0.0))[:, 0].copy() for name, expr in spatial.items()}

    def system(self) -> System:
        binder, domain = self.binder, self.domain
        diffusion = plan_diffusion(binder, self.diffusivities, self.residence) if self.diffusivities else None
        order = np.arange(len(domain.weights)) if diffusion is None else np.asarray(diffusion.plan.order)
        nodal = {name: values[order] for name, values in binder.inputs.nodal.items()}
        inputs = replace(binder.inputs, nodal=nodal, random=dict(binder.inputs.random))
        return System(
            compartments=self.model.compartments,
            transitions=self.transitions,
            initial=self.initial,
            inputs=inputs,
            order=order,
            weights=domain.weights[order],
            diffusion=diffusion,
            contact=self.kernels.contact(order, self.settings.tolerance),
            aggregation=self.kernels.transport(order, self.settings.tolerance),
            # Chains come first: the other sources may depend on their regimes.
            noise=(*binder.chains.values(), *(noise.source(inputs, order) for noise in self.noise)),
            demographic=any(isinstance(noise, Demographic) for noise in self.model.noise),
            pulses=self.pulses,
            breaks=self.breaks(),
            place=lambda position: describe_node(domain, int(order[position])),
        )
