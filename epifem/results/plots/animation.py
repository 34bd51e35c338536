"""A field through time, as a GIF or an MP4."""

from __future__ import annotations

import math
from pathlib import Path
from subprocess import CalledProcessError
from typing import TYPE_CHECKING, Any

from matplotlib.animation import AbstractMovieWriter, FFMpegWriter, PillowWriter

from epifem.errors import EpifemError, warn
from epifem.results.files import PathLike, replacing_file
from epifem.results.layers import Layer
from epifem.results.plots import maps
from epifem.results.times import saved_times

if TYPE_CHECKING:
    from epifem.results.result import Result

# A GIF is assembled in memory.
_MOST_FRAMES = 300


def frame_indices(result: Result, most: int) -> list[int]:
    """At most `most` saved times at a regular stride, the first and the last among them."""
    last = len(saved_times(result)) - 1
    return [*range(0, last, max(math.ceil(last / (most - 1)), 1)), last]


def write_animation(result: Result, path: PathLike, layer: Layer, log: bool, cmap: Any, fps: int) -> Path:
    writer = _writer(Path(path), fps)
    if not layer.varies:
        raise EpifemError(f"{layer.title} does not change in time. Use result.plot.map().")
    indices = frame_indices(result, _MOST_FRAMES)
    if len(indices) < len(saved_times(result)):
        warn(f"The animation shows {len(indices)} of the {len(saved_times(result))} saved times.")
    sheets = maps.views(result.domain)
    figure, panels = maps.panel_grid(result.domain, sheets, layer, maps.scale_for(layer, indices, log, cmap))
    try:
        with replacing_file(path) as draft, writer.saving(figure, draft, dpi=100):
            for index in indices:
                for panel in panels:
                    panel.show(
                        layer.at(index), maps.frame_title(result, layer, index) if panel is panels[0] else ""
                    )
                writer.grab_frame()
                # Keep the first frame's layout, so that the map does not shake as the title changes.
                figure.set_layout_engine("none")
    except CalledProcessError as error:
        raise EpifemError(f"ffmpeg could not write {path}: {error.stderr}. Write a .gif instead.") from error
    return Path(path)


def _writer(path: Path, fps: int) -> AbstractMovieWriter:
    if not fps > 0:
        raise EpifemError(f"fps is the number of frames a second, such as 8; got {fps}.")
    if path.suffix.lower() == ".gif":
        return PillowWriter(fps=fps)
    if path.suffix.lower() != ".mp4":
        raise EpifemError(f"Cannot tell what kind of animation {path} is. End its name in .gif or .mp4.")
    if not FFMpegWriter.isAvailable():
        raise EpifemError("Writing an .mp4 needs the program ffmpeg. Install it, or write a .gif.")
    return FFMpegWriter(fps=fps)
