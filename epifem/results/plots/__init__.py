"""`result.plot`: pictures that need no display."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from epifem.errors import EpifemError
from epifem.files import PathLike
from epifem.results.fields import Field, cell_dimension, find_field
from epifem.results.plots import curves, maps
from epifem.results.plots.animation import write_animation
from epifem.results.plots.overview import overview
from epifem.results.plots.sections import CrossSection
from epifem.results.plots.style import Picture, save
from epifem.results.times import Time, time_index

if TYPE_CHECKING:
    from epifem.results.result import Result

Names = str | Sequence[str] | None


class Plots:
    """Pictures of a result. Each returns a matplotlib figure, and also writes it if given a `path`.

    A field's `name` is as in `Result.to_paraview`; left out, it is the infected compartment.
    """

    def __init__(self, result: Result) -> None:
        self._result = result

    def overview(self, *, path: PathLike | None = None) -> Figure:
        """The map at the peak, the arrival times and the curves."""
        return save(overview(self._result), path, dpi=150)

    def curves(
        self, names: Names = None, *, log: bool = False, ax: Axes | None = None, path: PathLike | None = None
    ) -> Figure:
        """Totals of compartments or flows: the median, within bands that hold 50% and 90% of the paths."""
        ax = ax or Picture(7, 4.2).add_subplot()
        curves.draw_curves(ax, self._result, names, log)
        curves.add_band_note(ax, self._result)
        return save(_figure(ax), path)

    def regions(
        self,
        names: Names = None,
        *,
        regions: Names = None,
        log: bool = False,
        share: bool = False,
        path: PathLike | None = None,
    ) -> Figure:
        """The curves of each region in a panel of its own. `share` gives all panels one vertical scale."""
        return save(curves.region_panels(self._result, names, regions, log, share), path)

    def map(
        self,
        name: str | None = None,
        time: Time | Sequence[Time] | None = None,
        *,
        log: bool = False,
        cmap: Any = None,
        ax: Axes | None = None,
        path: PathLike | None = None,
    ) -> Figure:
        """A field at one time (the peak if none is given), or at several on one scale.

        Along a line this is a profile; a surface is seen from six sides and a solid is sliced. With several
        times, or in your own `ax`, those two are shown by a single view.
        """
        result, domain, field = self._result, self._result.domain, find_field(self._result, name)
        times = list(cast(Sequence[Time], time)) if np.ndim(cast(Any, time)) else [cast(Time | None, time)]
        indices = [self._index(each) for each in times]
        if not indices or (ax is not None and len(indices) > 1):
            raise EpifemError(f"Give {'one time with ax=' if indices else 'at least one time'}; got {time}.")
        if ax is None and len(indices) == 1:
            return save(self._views(field, indices[0], maps.views(domain), log, cmap), path)
        scale, section = maps.scale_for(field, indices, log, cmap), maps.one_view(domain)
        if ax is None:
            _, panels = maps.panel_grid(domain, [section] * len(indices), field, scale)
        else:
            panels = [maps.Panel(ax, domain, section, scale)]
            maps.add_legend(panels, domain, field, scale)
        for panel, index in zip(panels, indices, strict=True):
            panel.show(field.at(index), maps.frame_title(result, field, index))
        return save(_figure(panels[0].ax), path)

    def spacetime(
        self,
        name: str | None = None,
        *,
        log: bool = False,
        cmap: Any = None,
        ax: Axes | None = None,
        path: PathLike | None = None,
    ) -> Figure:
        """A field on a 1D domain, with position across and time upwards."""
        ax = ax or Picture(7, 4.6).add_subplot()
        maps.draw_spacetime(ax, self._result, find_field(self._result, name), log, cmap)
        return save(_figure(ax), path)

    def slices(
        self,
        name: str | None = None,
        time: Time | None = None,
        *,
        at: Sequence[float] | None = None,
        log: bool = False,
        cmap: Any = None,
        path: PathLike | None = None,
    ) -> Figure:
        """Three sections of a solid through the point `at`, by default its middle."""
        if cell_dimension(self._result.domain) != 3:
            raise EpifemError("Slices need a solid 3D domain. Plot a `map`.")
        field, sections = find_field(self._result, name), maps.views(self._result.domain, at)
        return save(self._views(field, self._index(time), sections, log, cmap), path)

    def animation(
        self, path: PathLike, name: str | None = None, *, log: bool = False, cmap: Any = None, fps: int = 8
    ) -> Path:
        """Write the map at each saved time to a .gif (or, with ffmpeg, an .mp4) and return its path."""
        return write_animation(self._result, path, find_field(self._result, name), log, cmap, fps)

    def _index(self, time: Time | None) -> int:
        return maps.peak_index(self._result) if time is None else time_index(self._result, time)

    def _views(
        self, field: Field, index: int, sections: list[CrossSection | None], log: bool, cmap: Any
    ) -> Figure:
        scale = maps.scale_for(field, [index], log, cmap)
        figure, panels = maps.panel_grid(self._result.domain, sections, field, scale)
        for panel in panels:
            panel.show(
                field.at(index), maps.frame_title(self._result, field, index) if panel is panels[0] else ""
            )
        return figure


def _figure(ax: Axes) -> Figure:
    return ax.figure.figure
