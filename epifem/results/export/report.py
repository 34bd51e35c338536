"""One self-contained HTML page with the summary, the curves and a map with a time slider."""

from __future__ import annotations

import base64
import io
import json
from html import escape
from importlib.resources import files
from pathlib import Path
from string import Template
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter
from PIL import Image

from epifem.files import PathLike, replacing_file
from epifem.results.describe import headline, summary_html
from epifem.results.export.rasterize import Rasterizer
from epifem.results.fields import Field, find_field
from epifem.results.plots import maps, style
from epifem.results.plots.animation import frame_indices
from epifem.results.plots.overview import curves_figure, needs_log
from epifem.results.plots.sections import CrossSection
from epifem.results.text import plot_text

if TYPE_CHECKING:
    from epifem.results.result import Result

_MOST_FRAMES = 61
_PIXELS = 520
# Few enough colours for the frames to compress well, and enough for the steps to stay faint.
_LEVELS = 48


def write_report(result: Result, path: PathLike, title: str) -> Path:
    section, frames = _map_section(result) if result.domain.dim else ("", [])
    page = Template(files(__package__).joinpath("report.html").read_text(encoding="utf-8")).substitute(
        title=escape(title),
        headline=escape(headline(result)),
        summary=summary_html(result),
        curves=_png(_image(curves_figure(result), dpi=160)),
        map=section,
        frames=json.dumps(frames).replace("<", "\\u003c"),
        model=escape(str(result.model)),
        settings=escape(
            ", ".join(
                f"{key} {value}"
                for key, value in result.settings.items()
                if value is not None and key != "notes"
            )
        ),
    )
    with replacing_file(path) as draft:
        draft.write_text(page, encoding="utf-8")
    return Path(path)


def _map_section(result: Result) -> tuple[str, list[tuple[str, str]]]:
    """The HTML of the map, and a (time, picture) pair for each position of the slider."""
    field, peak, section = find_field(result, None), maps.peak_index(result), maps.one_view(result.domain)
    indices = frame_indices(result, _MOST_FRAMES)
    scale = maps.scale_for(field, indices, needs_log(result, field, peak))
    if section is None:
        pictures, overlay, legend = _line_frames(result, field, indices, scale), "", ""
    else:
        pixels = Rasterizer(section.points, section.triangles, section.extent.max() / _PIXELS)
        pictures = [_map_frame(pixels.image(section.values(field.at(index))), scale) for index in indices]
        overlay = _overlay(section, pixels)
        legend = f'<img id="scale" alt="Colour scale" src="{_colour_bar(field, scale)}">'
    heading = field.title + (f", {section.caption}" if section and section.caption else "")
    start = np.abs(np.subtract(indices, peak)).argmin()
    markup = (
        f'<h2>{escape(heading)}</h2>\n<div id="controls"><button id="play">Play</button>'
        f'<input id="slider" type="range" aria-label="Time" min="0" max="{len(indices) - 1}" value="{start}">'
        f'<output id="time"></output></div>\n<div id="map"><img id="frame" alt="Map">'
        f"{overlay}</div>\n{legend}"
    )
    labels = [maps.frame_title(result, field, index) for index in indices]
    return markup, list(zip(labels, pictures, strict=True))


def _map_frame(values: np.ndarray, scale: ScalarMappable) -> str:
    outside = np.isnan(values)
    shares = np.asarray(scale.norm(np.fmax(values, scale.get_clim()[0])))
    levels = np.clip(shares * _LEVELS, 0, _LEVELS - 1).astype(np.uint8)
    image = Image.fromarray(np.where(outside, np.uint8(_LEVELS), levels))
    palette = scale.cmap((np.arange(_LEVELS) + 0.5) / _LEVELS, bytes=True)[:, :3]
    image.putpalette(palette.tobytes() + b"\xff\xff\xff")
    return _png(image)


def _overlay(section: CrossSection, pixels: Rasterizer) -> str:
    """The outline and the borders, drawn once over all frames, in tenths of a pixel."""
    paths = []
    for lines, width in ((section.borders, 0.5), (section.outline, 1)):
        ends = np.rint((lines - [pixels.left, pixels.top]) * [10, -10] / pixels.size).astype(int)
        moves = "".join(f"M{a} {b}l{c - a} {d - b}" for a, b, c, d in ends.reshape(-1, 4).tolist())
        paths.append(f'<path stroke-width="{width}" d="{moves}"/>')
    return f'<svg viewBox="0 0 {10 * pixels.width} {10 * pixels.height}">{"".join(paths)}</svg>'


def _line_frames(result: Result, field: Field, indices: list[int], scale: ScalarMappable) -> list[str]:
    figure, (panel,) = maps.panel_grid(result.domain, [None], field, scale)
    frames = []
    for index in indices:
        panel.show(field.at(index), "")
        frames.append(_png(_image(figure, dpi=110, colours=32)))
        figure.set_layout_engine("none")
    return frames


def _colour_bar(field: Field, scale: ScalarMappable) -> str:
    figure = style.Picture(4.4, 0.7)
    bar = figure.colorbar(
        scale, cax=figure.add_subplot(), orientation="horizontal", format=FuncFormatter(style.tick_label)
    )
    bar.set_label(plot_text(maps.label(field)))
    bar.minorticks_off()
    return _png(_image(figure, dpi=190))


def _image(figure: Figure, dpi: int, colours: int = 256) -> Image.Image:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="tiff", dpi=dpi)
    return Image.open(buffer).convert("RGB").quantize(colours, Image.Quantize.MAXCOVERAGE)


def _png(image: Image.Image) -> str:
    buffer = io.BytesIO()
    image.save(buffer, format="png")
    return "data:image/png;base64," + base64.b64encode(buffer.getvalue()).decode()
