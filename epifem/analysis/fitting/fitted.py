"""What a fit gives back."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from epifem.analysis.fitting.likelihoods import Likelihood
from epifem.data.cases import Cases, read_cases
from epifem.dates import as_moment, dates, model_time
from epifem.domain.domain import Domain
from epifem.errors import EpifemError
from epifem.files import PathLike
from epifem.model.model import Model
from epifem.simulation.settings import Settings

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Fit:
    """The outcome of `fit`.

    parameters: a table of each unknown's estimate, with the lower and upper ends of its interval.
    values: the estimates by name, as a dict by region where they were fitted so.
    model, initial: with the estimates in place, ready for `simulate`.
    table: each interval's region, since, time, date, and observed and expected count.
    log_likelihood, aic: to compare fits of the same counts under the same likelihood.
    size: the negative binomial's k, in variance = mean + mean^2 / k. Otherwise infinite.
    """

    def __init__(
        self,
        *,
        parameters: pd.DataFrame,
        values: dict[str, Any],
        model: Model,
        initial: dict[str, Any],
        likelihood: Likelihood,
        intervals: pd.DataFrame,
        expect: Callable[[pd.DataFrame], np.ndarray],
        domain: Domain,
        settings: Settings,
    ) -> None:
        self.parameters, self.values, self.model, self.initial = parameters, values, model, initial
        self.size, self.dt, self.seed = likelihood.size, settings.dt, settings.seed
        self.log_likelihood = likelihood.log(intervals["expected"].to_numpy())
        self.aic = 2 * (len(parameters) + (likelihood.name != "poisson") - self.log_likelihood)
        self._name, self._intervals, self._expect = likelihood.name, intervals, expect
        self._domain, self._start_date = domain, settings.start_date
        self.table = self._labelled(intervals)

    def predict(self, until: Any) -> pd.DataFrame:
        """A table like `table`: from the end of the fit to a time or date, or for other `Cases`."""
        if isinstance(until, Cases):
            intervals = read_cases(until, self._domain, self._start_date)
        else:
            known, end = self._intervals, model_time(as_moment(until, "until"), self._start_date)
            last, step = known["time"].max(), (known["time"] - known["since"]).median()
            if end <= last:
                raise EpifemError(
                    f"The fit reaches t = {last:g}. Predict until a later time, or read `table`."
                )
            edges = np.minimum(last + step * np.arange(np.ceil((end - last) / step - 1e-9) + 1), end)
            future = pd.DataFrame({"since": edges[:-1], "time": edges[1:], "observed": np.nan})
            intervals = known[["region"]].drop_duplicates().merge(future, how="cross")
        return self._labelled(intervals.assign(expected=self._expect(intervals)))

    def plot(self, path: PathLike | None = None, *, prediction: pd.DataFrame | None = None) -> Figure:
        """The counts and the fitted curve in each region, followed by a table from `predict` if given."""
        from epifem.results.plots.fitted import fit_panels
        from epifem.results.plots.style import save

        return save(fit_panels(self.table, prediction), path)

    def _labelled(self, intervals: pd.DataFrame) -> pd.DataFrame:
        table = intervals.assign(region=np.array([*self._domain.regions, "all"])[intervals["region"]])
        if self._start_date is not None:
            table.insert(3, "date", dates(self._start_date, table["time"].to_numpy()))
        return table

    def __repr__(self) -> str:
        size = f", size {self.size:.3g}" if np.isfinite(self.size) else ""
        head = (
            f"Fit to {len(self.table):,} counts ({self._name.replace('_', ' ')}{size}), AIC {self.aic:,.1f}"
        )
        return f"{head}\n{self.parameters.rename_axis(None).to_string(float_format='{:.4g}'.format)}"
