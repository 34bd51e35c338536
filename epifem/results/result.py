"""What a simulation gives back. The work is done in the modules beside this one, loaded on first use."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from epifem.files import PathLike
from epifem.results import describe, summary, tables
from epifem.results.export import paraview
from epifem.results.times import Time, time_index

if TYPE_CHECKING:
    import pandas as pd
    import pyvista
    import xarray as xr

    from epifem.domain.domain import Domain
    from epifem.model.model import Model
    from epifem.results.plots import Plots


class Result:
    """An ensemble of simulated epidemics, with the domain, model and settings that made it.

    Its xarray datasets are:

    - `totals` (path, time): each compartment's integral, each flow's amount since the previous saved time;
    - `regions` (path, time, region): the same for each region;
    - `mean`, `std` (time, node): each compartment's density over all paths;
    - `fields` (path, time, node): each compartment's density in the first `keep` paths;
    - `incidence` (time, node): each flow's mean density since the previous saved time;
    - `maps` (node): arrival_time, peak_prevalence, attack_rate and probability;
    - `parameters` (node): the parameters that vary in space, at the start.

    `events` is a table of the jumps. Wherever a method takes a `time`, it is a model time or, in a run with a
    start date, a date; the nearest saved time is used.
    """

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

    @property
    def plot(self) -> Plots:
        """Pictures: `overview`, `curves`, `regions`, `map`, `spacetime`, `slices` and `animation`."""
        from epifem.results.plots import Plots

        return Plots(self)

    def summary(self, level: float = 0.9) -> pd.DataFrame:
        """Mean, median and the interval (lower, upper) that holds a share `level` of the paths.

        The rows are peak (the most infected at a saved time), peak_time, infections, attack_rate (infections
        per head of the initial population) and each compartment's final total, such as final_S.
        """
        return summary.summary_table(self, level)

    def table(
        self, *, by_region: bool = False, quantiles: Sequence[float] = (0.05, 0.5, 0.95)
    ) -> pd.DataFrame:
        """The totals as a tidy table: time, (date), (region), variable, then mean, q05, q50 and q95."""
        return tables.tidy_table(self, by_region, quantiles)

    def sample(self, places: Any, of: str = "mean") -> xr.Dataset:
        """The dataset `of`, interpolated at a list of places or a dict of named ones: (lon, lat) on a map."""
        return tables.sample(self, places, of)

    def save(self, path: PathLike) -> Path:
        """Write the whole result to one NetCDF file, which `epifem.load` and plain xarray open."""
        from epifem.results.export.netcdf import write_result

        return write_result(self, path)

    def to_paraview(self, folder: PathLike) -> Path:
        """Write a time series for ParaView and return the path of its .pvd file. The folder can be moved.

        For a compartment I and a flow infection the fields are I (the mean), I_std, I_path0 and
        infection_incidence; then come the maps, the parameters, the domain's fields and region.
        """
        return paraview.write_series(self, folder)

    def to_xdmf(self, path: PathLike) -> Path:
        """Write the same series as one .h5 file that holds the mesh once, with its .xdmf index at `path`."""
        from epifem.results.export.xdmf import write_xdmf

        return write_xdmf(self, path)

    def to_pyvista(self, time: Time | None = None) -> pyvista.UnstructuredGrid:
        """The mesh with the fields of `to_paraview` at one time, by default the last."""
        return paraview.pyvista_grid(self, time_index(self, time))

    def to_geotiff(
        self,
        path: PathLike,
        names: str | Sequence[str] | None = None,
        time: Time | None = None,
        *,
        size: float | None = None,
        crs: Any = None,
    ) -> Path:
        """Write fields as the bands of a GeoTIFF: by default the means at the last time, then the maps.

        `crs` defaults to the domain's projection. `size` is a pixel's side: in km, or in the units of `crs`.
        """
        from epifem.results.export.gis import write_geotiff

        return write_geotiff(self, path, names, time_index(self, time), size, crs)

    def to_geopackage(self, path: PathLike, time: Time | None = None, *, crs: Any = None) -> Path:
        """Write the regions as polygons, with their mean outcomes and totals at `time` (or the last)."""
        from epifem.results.export.gis import write_geopackage

        return write_geopackage(self, path, time_index(self, time), crs)

    def to_html(self, path: PathLike, *, title: str = "Simulated epidemic") -> Path:
        """Write a self-contained page with the summary, the curves and a map with a time slider."""
        from epifem.results.export.report import write_report

        return write_report(self, path, title)

    def __repr__(self) -> str:
        return describe.as_text(self)

    def _repr_html_(self) -> str:
        return describe.as_html(self)


def load(path: PathLike) -> Result:
    """Open a saved result, or the result.nc in a folder. Fields are read from the file as they are used."""
    from epifem.results.export.netcdf import read_result

    return Result(**read_result(path))
