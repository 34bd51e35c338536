import os
from xml.etree import ElementTree

import matplotlib
import numpy as np
import pytest
import xarray as xr
from matplotlib.figure import Figure
from PIL import Image

import epifem as ef


def pixel_at(figure, ax, point):
    figure.canvas.draw()
    column, row = ax.transData.transform(point)
    return np.asarray(figure.canvas.buffer_rgba())[-1 - int(row), int(column), :3] / 255


def assert_colour_means(figure, ax, point, value):
    """The colour at a point is the one that the colour bar gives for `value`."""
    bar = figure.axes[-1]
    np.testing.assert_allclose(pixel_at(figure, ax, point), pixel_at(figure, bar, (0.5, value)), atol=0.04)


def steady(made_up, domain, values):
    return made_up(domain, dict.fromkeys("SIR", np.tile(values, (1, 3, 1))))


def test_curves_show_the_median_and_the_bands(made_up, domain):
    result = made_up(domain("plane"))
    ax = Figure().add_subplot()
    assert result.plot.curves("I", ax=ax) is ax.figure
    np.testing.assert_allclose(ax.lines[0].get_ydata(), result.totals.I.median("path"))
    for band, levels in zip(ax.collections, ([0.05, 0.95], [0.25, 0.75]), strict=True):
        heights = np.unique(band.get_paths()[0].vertices[:, 1])
        np.testing.assert_allclose(heights, np.unique(result.totals.I.quantile(levels, "path")))


def test_each_region_has_its_own_panel_and_its_name_is_text(made_up, domain, awkward_names, tmp_path):
    result = made_up(domain("plane"), start_date="2020-03-01")
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        figure = result.plot.regions("infection", log=True, path=tmp_path / "regions.svg")
    assert set(awkward_names) <= set(ElementTree.parse(tmp_path / "regions.svg").getroot().itertext())
    for ax, name in zip(figure.axes, awkward_names, strict=True):
        np.testing.assert_allclose(
            ax.lines[0].get_ydata(), result.regions.infection.sel(region=name).median("path")[1:]
        )


@pytest.mark.parametrize("log", [False, True])
def test_a_maps_colours_match_its_colour_bar(made_up, log):
    plane = ef.Domain.rectangle(2, 1, 0.05)
    x, y = plane.points.T
    figure = steady(made_up, plane, 10 ** (x + y)).plot.map("I", 0.1, log=log)
    for point in ((0.5, 0.8), (1.8, 0.9), (1.9, 0.3)):
        assert_colour_means(figure, figure.axes[0], point, 10 ** sum(point))
    assert figure.axes[-1].get_ylabel() == "I (per unit area)"


def test_a_map_states_its_units_scale_and_dates(made_up, domain):
    figure = made_up(domain("map"), start_date="2020-03-01").plot.map("S", [0, "2020-03-03 12:00"])
    assert [ax.get_title("left") for ax in figure.axes[:2]] == ["day 0 (2020-03-01)", "day 2.5 (2020-03-03)"]
    assert figure.axes[-1].get_ylabel() == "Mean S (per km²)"
    ax = figure.axes[0]
    figure.canvas.draw()
    ends = (ax.lines[0].get_transform() - ax.transData).transform(ax.lines[0].get_xydata())
    assert ax.texts[0].get_text() == f"{np.ptp(ends[:, 0]):.6g} km"


def test_slices_pass_through_the_given_point(made_up):
    box = ef.Domain.box(2, 1, 1, 0.1)
    figure = steady(made_up, box, box.points @ [1, 2, 4]).plot.slices(at=(1.5, 0.25, 1.0))
    for ax, point, value in zip(figure.axes, [(1, 0.5)] * 2 + [(0.5, 0.5)], [6, 3.5, 4.5], strict=False):
        assert_colour_means(figure, ax, point, value)


def test_a_surface_shows_its_near_side(made_up, domain):
    sphere = domain("surface")
    figure = steady(made_up, sphere, sphere.points[:, 2]).plot.map()
    assert_colour_means(figure, figure.axes[0], (0.6, 0), 0.8)
    assert_colour_means(figure, figure.axes[3], (0.6, 0), -0.8)


def test_spacetime_has_position_across_and_time_upwards(made_up, domain):
    line, times = domain("line"), np.arange(21.0)
    values = (times[:, None] + 10 * line.points[:, 0])[None]
    figure = made_up(line, dict.fromkeys("SIR", values), times=times).plot.spacetime()
    assert_colour_means(figure, figure.axes[0], (0.2, 15), 17)
    assert_colour_means(figure, figure.axes[0], (0.8, 3), 11)


@pytest.mark.parametrize("value", [0.0, 5.0, np.nan])
def test_constant_and_missing_fields_are_drawn(made_up, domain, value):
    result = steady(made_up, domain("plane"), np.full(49, value))
    figure = result.plot.map("I", 0, log=True)
    colour = pixel_at(figure, figure.axes[0], domain("plane").points.mean(axis=0) + 0.3)
    assert (np.ptp(colour) < 0.01) == np.isnan(value)


@pytest.mark.parametrize("kind", ["line", "map"])
def test_an_animation_has_one_frame_for_each_saved_time(made_up, domain, kind, tmp_path):
    with Image.open(made_up(domain(kind)).plot.animation(tmp_path / "a.gif", fps=5)) as gif:
        assert (gif.n_frames, gif.info["duration"]) == (3, 200)


WITHOUT_A_DISPLAY = """
import sys, matplotlib
import epifem as ef

before = dict(matplotlib.rcParams.copy().find_all("^(?!backend$)"))
result = ef.load("run.nc")
result.plot.slices(path="slices.png")
result.plot.overview(path="overview.png")
assert "matplotlib.pyplot" not in sys.modules
assert dict(matplotlib.rcParams.copy().find_all("^(?!backend$)")) == before
print(matplotlib.get_backend())
"""


def test_pictures_need_no_display_and_leave_matplotlib_as_it_was(made_up, domain, run_script, tmp_path):
    made_up(domain("solid")).save(tmp_path / "run.nc")
    environment = {key: value for key, value in os.environ.items() if "DISPLAY" not in key}
    assert run_script(WITHOUT_A_DISPLAY, environment | {"MPLBACKEND": "TkAgg"}).strip() == "TkAgg"
    for name in ("slices.png", "overview.png"):
        with Image.open(tmp_path / name) as picture:
            assert len(picture.getcolors(1 << 24)) > 1000


def test_a_notebook_gets_a_png(made_up, domain):
    assert made_up(domain("mixed")).plot.curves()._repr_png_().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("kind", "method", "arguments", "message"),
    [
        ("mixed", "map", {}, "no space to draw"),
        ("mixed", "regions", {}, "no regions"),
        ("mixed", "curves", {"names": "infectoin"}, "Did you mean 'infection'"),
        ("mixed", "curves", {"path": "curves"}, "End its name in .png"),
        ("plane", "map", {"name": "i"}, "Did you mean 'I'"),
        ("plane", "map", {"cmap": "virdis"}, "Did you mean 'viridis'"),
        ("plane", "regions", {"regions": ["Lagunes"]}, "no region named"),
        ("plane", "spacetime", {}, "1D domain"),
        ("plane", "slices", {}, "solid"),
        ("solid", "slices", {"at": (1, 0.5, 7)}, "z = 7 misses"),
        ("line", "animation", {"path": "a.avi"}, ".gif or .mp4"),
        ("line", "animation", {"path": "a.gif", "name": "beta"}, "does not change in time"),
    ],
)
def test_refusals_name_the_remedy(made_up, domain, kind, method, arguments, message):
    with pytest.raises(ef.EpifemError, match=message):
        getattr(made_up(domain(kind)).plot, method)(**arguments)


@pytest.mark.parametrize(("arrival", "title"), [(0, "Peak prev"), (np.nan, "Peak prev"), (1, "Arrival time")])
def test_the_overview_shows_arrival_times_only_if_something_arrives(made_up, domain, arrival, title):
    ones = np.ones(len(domain("map").points))
    maps = xr.Dataset({"arrival_time": ("node", arrival * ones), "peak_prevalence": ("node", ones)})
    figure = made_up(domain("map"), maps=maps).plot.overview()
    assert any(ax.get_title("left").startswith(title) for ax in figure.axes)


def test_a_gif_keeps_the_colours_that_are_rare_in_a_frame(made_up, domain, tmp_path):
    result = made_up(domain("map"))
    result.mean["I"][:2] = 0.3 * result.mean["I"][:2]
    with Image.open(result.plot.animation(tmp_path / "a.gif", cmap="magma")) as gif:
        used = np.array([colour for _, colour in gif.convert("RGB").getcolors()], dtype=int)
    wanted = matplotlib.colormaps["magma"](np.linspace(0.02, 0.98, 100), bytes=True)[:, :3]
    # Pillow finds a colour's place in the palette to 4 levels of 256, and the palette's steps are as large.
    assert np.abs(wanted[:, None] - used).max(axis=2).min(axis=1).max() <= 8


def test_a_map_shows_hosts_rather_than_vectors(made_up, domain):
    figure = made_up(domain("map"), model=ef.models.malaria()).plot.overview()
    assert figure.axes[0].get_title("left").startswith("Mean Ih")


def test_a_narrow_log_scale_has_several_numbers(made_up, domain):
    plane = domain("plane")
    bar = steady(made_up, plane, np.linspace(0.2, 0.5, len(plane.points))).plot.map(log=True).axes[-1]
    low, high = bar.get_ylim()
    assert sum(low <= tick <= high for tick in bar.get_yticks()) >= 3
