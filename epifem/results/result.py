"""What a simulation gives back."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

    from epifem.domain.domain import Domain
    from epifem.model.model import Model


class Result:
    """An ensemble of simulated epidemics, with the domain, model and settings that made it."""

    def __init__(
        self,
        *,
        domain: Domain,
        model: Model,
        settings: dict[str, Any],
        totals: xr.Dataset,
        regions: xr.Dataset,
        mean: xr.Dataset,
        std: xr.Dataset,
        fields: xr.Dataset,
        incidence: xr.Dataset,
        maps: xr.Dataset,
        parameters: xr.Dataset,
        events: pd.DataFrame,
    ) -> None:
        self.domain = domain
        self.model = model
        self.settings = settings
        self.totals = totals
        self.regions = regions
        self.mean = mean
        self.std = std
        self.fields = fields
        self.incidence = incidence
        self.maps = maps
        self.parameters = parameters
        self.events = events

    @property
    def seed(self) -> int:
        """The seed, given or drawn, that repeats this run."""
        return self.settings["seed"]

    @property
    def dt(self) -> float:
        """The time step, given or chosen."""
        return self.settings["dt"]
