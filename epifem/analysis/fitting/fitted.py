"""What a fit gives back."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from epifem.aliases import Moment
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
    """Estimates from reported cases, as `fit` returns them.

    Attributes
    ----------
    parameters : pandas.DataFrame
        Each unknown's estimate, with the lower and upper ends of its interval.
    values : dict
        The estimates by name, as a dict by region where they were fitted so.
    model, initial
        With the estimates in place, ready for `simulate`.
    table : pandas.DataFrame
        Each interval's region, since, time, date, and observed and expected count.
    log_likelihood, aic : float
        To compare fits of the same counts under the same likelihood.
    size : float
        The negative binomial's k, in variance = mean + mean^2 / k. Otherwise infinite.

    Examples
    --------
    >>> import epifem as ef
    >>> import pandas as pd
    >>> counts = pd.DataFrame({"day": [1, 2, 3, 4, 5, 6], "new": [3, 4, 5, 6, 7, 8]})
    >>> cases = ef.Cases(counts, "day", "new", "incidence")
    >>> domain, start = ef.Domain.well_mixed(), {"S": 990, "I": 10}
    >>> fitted = ef.fit(ef.models.sir(), domain, start, cases, {"beta": (0.1, 1)})
    >>> fitted.model.parameters["beta"] == fitted.values["beta"]
    True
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

    def predict(self, until: Moment | Cases) -> pd.DataFrame:
        """The counts that the fitted model expects beyond the fit.

        Parameters
        ----------
        until
            A model time or date, up to which to go on from the end of the fit; or other `Cases`, whose
            intervals to predict.

        Returns
        -------
        pandas.DataFrame
            A table like `table`, in reported cases per interval.

        Examples
        --------
        >>> import epifem as ef
        >>> import pandas as pd
        >>> counts = pd.DataFrame({"day": [1, 2, 3, 4, 5, 6], "new": [3, 4, 5, 6, 7, 8]})
        >>> cases = ef.Cases(counts, "day", "new", "incidence")
        >>> domain, start = ef.Domain.well_mixed(), {"S": 990, "I": 10}
        >>> fitted = ef.fit(ef.models.sir(), domain, start, cases, {"beta": (0.1, 1)})
        >>> fitted.predict(8)["time"].tolist()
        [7.0, 8.0]
        """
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
        """The counts and the fitted curve in each region.

        Parameters
        ----------
        path
            A file to write the picture to, such as a .png or .pdf.
        prediction
            A table from `predict`, to draw after the fit.

        Returns
        -------
        matplotlib.figure.Figure
            The picture.

        Examples
        --------
        >>> import epifem as ef
        >>> import pandas as pd
        >>> counts = pd.DataFrame({"day": [1, 2, 3, 4, 5, 6], "new": [3, 4, 5, 6, 7, 8]})
        >>> cases = ef.Cases(counts, "day", "new", "incidence")
        >>> domain, start = ef.Domain.well_mixed(), {"S": 990, "I": 10}
        >>> fitted = ef.fit(ef.models.sir(), domain, start, cases, {"beta": (0.1, 1)})
        >>> figure = fitted.plot("fit.png", prediction=fitted.predict(10))
        """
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
