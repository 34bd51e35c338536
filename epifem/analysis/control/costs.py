"""A cost, added to a model so that the engine sums it as it does a flow."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from epifem.errors import EpifemError
from epifem.expressions import ZERO, evaluate, parse, require_known
from epifem.model.model import Model
from epifem.simulation.binding.binder import Binder
from epifem.simulation.binding.problem import Problem


@dataclass(frozen=True)
class Cost:
    """The cost that a control minimises.

    `running` is a density per unit of time; `final` is a formula in the compartments' totals at t_end.

    Flows are never negative, so costs and gains have one each. `names` are for them and for their tally.
    """

    running: str
    final: str | None
    names: Sequence[str]

    @staticmethod
    def require_names(running: str, problem: Problem) -> None:
        """Refuse unknown names in a cost.

        Checked before the cost joins the model, so that a message shows only the user's own names.
        """
        if isinstance(running, str):
            binder = Binder(problem.model, problem.domain, problem.settings.start_date, {})
            binder.formula(running, "the cost", dict.fromkeys(problem.model.flows, ZERO))

    def added_to(self, model: Model, unit: float = 1.0) -> Model:
        """The model with flows that add up the running cost.

        The amounts count in `unit`, which must be small if they are to be whole numbers.
        """
        if not isinstance(self.running, str) or not isinstance(self.final or "", str):
            raise EpifemError('Give a cost as a formula, such as "I + 0.5 * u**2".')
        if self.final is not None:
            require_known(
                parse(self.final), set(model.compartments), "the final cost, which takes compartments"
            )
        rates = {
            name: f"({text.partition(':')[2]})"
            for name, text in model.flows.items()
            if name not in (*model.parameters, *model.definitions)
        }
        text = re.sub(r"(?<![\w.])[^\W\d]\w*", lambda word: rates.get(word[0], word[0]), self.running)
        spent, gained, tally, density, scale = self.names
        definitions = {**model.definitions, density: text}
        if "N" not in (*model.compartments, *model.parameters, *definitions):
            definitions["N"] = " + ".join(model.compartments)
        return model.replace(
            compartments=[*model.compartments, tally],
            definitions=definitions,
            parameters={**model.parameters, scale: 1 / unit},
            flows={
                **model.flows,
                spent: f"-> {tally}: {scale} * max({density}, 0)",
                gained: f"-> {tally}: {scale} * max(-{density}, 0)",
            },
        )

    def of(self, sums: np.ndarray, variables: Sequence[str], unit: float = 1.0) -> np.ndarray:
        """Each path's cost (sets, paths), from sums of shape (sets, paths, times, variables, regions + 1)."""
        totals = dict(zip(variables, np.moveaxis(sums[..., -1], -1, 0), strict=True))
        cost = unit * (totals[self.names[0]] - totals[self.names[1]]).sum(axis=-1)
        if self.final is not None:
            cost = cost + evaluate(parse(self.final), {name: each[..., -1] for name, each in totals.items()})
        if not np.isfinite(cost).all():
            raise EpifemError(f"The final cost {self.final!r} is not finite. Check its formula.")
        return cost
