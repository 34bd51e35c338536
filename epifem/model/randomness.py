"""Whether a model's paths differ from one another."""

import dataclasses
from collections.abc import Mapping

from epifem.model.commuting import Commuting
from epifem.model.interventions import Arrival, Change, Transfer
from epifem.model.model import Model
from epifem.model.strata import ByStratum
from epifem.model.temporal import Series, Switching


def is_random(model: Model) -> bool:
    """True for a model with noise, or with a `Switching` anywhere among its values."""
    return bool(model.noise) or _switches(model)


def _switches(value: object) -> bool:
    if isinstance(value, Model | ByStratum | Commuting | Series | Change | Arrival | Transfer):
        value = [getattr(value, each.name) for each in dataclasses.fields(value)]
    if isinstance(value, Mapping):
        value = list(value.values())
    return any(map(_switches, value)) if isinstance(value, list | tuple) else isinstance(value, Switching)
