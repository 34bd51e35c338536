"""NetCDF variables and xarray objects as pixels, placed by their own coordinates."""

import mmap
import re
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from epifem.errors import EpifemError, listing, plural, suggest
from epifem.readers.fills import equal_to
from epifem.readers.names import match_names
from epifem.readers.periods import unit_of
from epifem.readers.pixels import Pixels, Window
from epifem.readers.table_times import ANY_YEAR, DAY, Times

_DEGREES = (
    r"lon|long|longitude|nav_lon|xlong|degrees?_?e(ast)?",
    r"lat|latitude|nav_lat|xlat|degrees?_?n(orth)?",
)
_PLAIN = (
    r"x|xc|rlon|easting|projection_x_coordinate|grid_longitude",
    r"y|yc|rlat|northing|projection_y_coordinate|grid_latitude",
)


@contextmanager
def opened(path: Path) -> Iterator[Any]:
    """The file's variables as they are stored, of which only what is asked for is ever read."""
    import netCDF4
    import xarray as xr

    with ExitStack() as stack:
        try:
            file = stack.enter_context(path.open("rb"))
            classic, name, memory = file.read(3) == b"CDF", str(path), None
            if not name.isascii():  # on Windows the library cannot open such a path
                name, memory = "data.nc", mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
            store = xr.backends.NetCDF4DataStore(netCDF4.Dataset(name, memory=memory))
            stack.callback(store.close)
            dataset = xr.open_dataset(store, decode_cf=False, cache=False)
            if classic and dataset.nbytes > path.stat().st_size:  # what is missing would be read as zeros
                raise ValueError("it is cut short")
        except (OSError, ValueError, RuntimeError) as error:
            raise EpifemError(
                f"Cannot read {path.name} as NetCDF ({error}). Download or save it again."
            ) from None
        yield dataset


def grid_pixels(source: Any, name: str, variable: str | None, band: int | None) -> Pixels:
    """From a Dataset or DataArray, decoded or not."""
    from rasterio.transform import Affine

    if hasattr(source, "data_vars"):
        array, dataset = source[_choose(source, name, variable)], source
    else:
        array, dataset = source, source.coords.to_dataset()
    name = f"{array.name!r} in {name}" if array.name else name
    (x_dim, x), (y_dim, y) = (_axis(array, dataset, k, name) for k in (0, 1))
    in_degrees = _is_called(x, _DEGREES[0])
    crs = stated_crs(array, dataset) or ("EPSG:4326" if in_degrees else None)
    columns, x_edges = _edges(x, dataset, name, in_degrees)
    rows, y_edges = _edges(y, dataset, name, False)
    rows, y_edges = rows[::-1], y_edges[::-1]
    if crs and not in_degrees and str(x.attrs.get("units")).startswith(("km", "kilomet")):
        import pyproj

        per_km = 1000 / pyproj.CRS.from_user_input(crs).axis_info[0].unit_conversion_factor
        x_edges, y_edges = x_edges * per_km, y_edges * per_km
    array, time_dim, times = _layers(array, dataset, (x_dim, y_dim), name, band)
    order = np.argsort(times.start, kind="stable") if times else np.zeros(1, int)
    if times:
        times = replace(times, start=times.start[order], end=None if times.end is None else times.end[order])
    stored = Stored(array)

    def read(window: Window, frame: int) -> np.ma.MaskedArray:
        wanted = {y_dim: rows[slice(*window[0])], x_dim: columns[slice(*window[1])]}
        block = {dim: slice(each.min(), each.max() + 1) for dim, each in wanted.items()}
        try:
            part = array.variable.isel(block | ({time_dim: order[frame]} if time_dim else {})).load()
        except (OSError, RuntimeError) as error:
            raise EpifemError(f"Cannot read {name} ({error}). Download or save it again.") from None
        values = part.transpose(y_dim, x_dim).values
        return stored(values[np.ix_(*(each - each.min() for each in wanted.values()))])

    width, height = ((each[-1] - each[0]) / (len(each) - 1) for each in (x_edges, y_edges))
    even = all(
        np.allclose(np.diff(each), step, rtol=1e-9, atol=0)
        for each, step in ((x_edges, width), (y_edges, height))
    )
    return Pixels(
        name,
        (len(columns), len(rows)),
        crs,
        Affine(width, 0, x_edges[0], 0, height, y_edges[0]),
        read,
        stored.scale,
        stored.offset,
        stored.declared,
        str(array.attrs.get("units", "")),
        None if even else (x_edges, y_edges),
        times,
    )


class Stored:
    """The CF conventions on packing and missing values. What xarray has unpacked is packed again."""

    def __init__(self, array: Any) -> None:
        from netCDF4 import default_fillvals

        attrs = array.attrs
        self.unpacked = (
            "scale_factor" in array.encoding and np.dtype(array.encoding.get("dtype", "f")).kind in "iu"
        )
        packing = array.encoding if self.unpacked else attrs
        self.scale, self.offset = float(packing.get("scale_factor", 1)), float(packing.get("add_offset", 0))
        self.fills = [
            float(each)
            for key in ("_FillValue", "missing_value", "nodatavals")
            for each in np.ravel(attrs.get(key, []))
        ]
        self.declared = bool(self.fills) or array.encoding.get("_FillValue") is not None
        if not self.fills and array.dtype.itemsize > 1 and "source" in array.encoding:
            self.fills = [float(default_fillvals.get(array.dtype.str[1:], np.nan))]  # what was never written
        self.unsigned = str(attrs.get("_Unsigned")).lower() == "true" and array.dtype.kind == "i"
        limits = np.ravel(
            attrs.get("valid_range", [attrs.get("valid_min", -np.inf), attrs.get("valid_max", np.inf)])
        )
        # Some files give the limits of packed values in unpacked units.
        applies = (self.scale, self.offset) == (1, 0) or limits.dtype.kind in "iu"
        self.limits = (
            limits if applies and not self.unsigned and limits.dtype.kind in "iuf" else (-np.inf, np.inf)
        )

    def __call__(self, values: np.ndarray) -> np.ma.MaskedArray:
        if self.unpacked:
            packed = (values.astype(float) - self.offset) / self.scale
            values = np.where(np.abs(packed - packed.round()) < 0.01, packed.round(), packed)
        empty = equal_to(values, self.fills) | (values < self.limits[0]) | (values > self.limits[1])
        return np.ma.array(values.astype(f"u{values.itemsize}") if self.unsigned else values, mask=empty)


def _choose(dataset: Any, name: str, variable: str | None) -> str:
    helpers = {
        word
        for each in dataset.variables.values()
        for key in ("bounds", "climatology", "coordinates")
        for word in str(each.attrs.get(key, "")).split()
    }
    grids = [
        str(key)
        for key, each in dataset.data_vars.items()
        if each.ndim >= 2 and key not in helpers and each.dtype.kind in "biuf"
        if not re.search("bnds|bounds", str(key)) and not _is_called(each, "|".join(_DEGREES))
    ]
    if variable is not None:
        (position,) = match_names([variable], grids)
        if position < 0:
            raise EpifemError(f"{name} has no variable {variable!r} on a grid. {suggest(variable, grids)}")
        return grids[position]
    if not grids:
        raise EpifemError(f"{name} has no variable on a grid. For a list of places, use Points.")
    if len(grids) > 1:
        raise EpifemError(
            f"{name} has several variables: {listing(grids, 30)}. Choose one, as in variable={grids[0]!r}."
        )
    return grids[0]


def _is_called(coordinate: Any, pattern: str) -> bool:
    words = (coordinate.name, *(coordinate.attrs.get(key) for key in ("units", "standard_name", "axis")))
    return any(re.fullmatch(pattern, str(word), re.IGNORECASE) for word in words)


def _axis(array: Any, dataset: Any, axis: int, name: str) -> tuple[str, Any]:
    """The dimension along x (0) or y (1), and its coordinate."""
    known = [
        dataset[key]
        for key, each in dataset.variables.items()
        if each.dims and set(each.dims) <= set(array.dims)
    ]
    curved = False
    for pattern in (_DEGREES[axis], _PLAIN[axis]):
        for each in sorted(known, key=lambda each: each.ndim):
            if each.name == array.name or each.ndim > 2 or not _is_called(each, pattern):
                continue
            if curved and stated_crs(array, dataset) is None:
                break
            for dim in each.dims:  # a coordinate in two dimensions may vary along only one
                line = each.isel({other: 0 for other in each.dims if other != dim}, drop=True)
                if each.ndim == 1 or (
                    np.ptp(line.values) and np.allclose(each.transpose(..., dim).values, line.values)
                ):
                    return dim, line
            curved = True
    if curved:
        raise EpifemError(
            f"{name} is on a curved grid, and does not state its projection. Regrid it to "
            "longitude and latitude."
        )
    raise EpifemError(
        f"{name} has the dimensions {listing(array.dims)}, and no coordinate "
        f"{('lon or x', 'lat or y')[axis]} "
        "along one. Add it, or rename the one that it has."
    )


def stated_crs(array: Any, dataset: Any) -> str | None:
    import pyproj

    mapping = array.attrs.get("grid_mapping") or array.encoding.get("grid_mapping")
    holder = next((dataset[key] for key in (mapping, "spatial_ref", "crs") if key in dataset.variables), None)
    attrs = {} if holder is None else holder.attrs
    try:
        if stated := attrs.get("crs_wkt") or attrs.get("spatial_ref") or array.attrs.get("crs"):
            return pyproj.CRS.from_user_input(stated).to_wkt()
        return pyproj.CRS.from_cf(attrs).to_wkt() if "grid_mapping_name" in attrs else None
    except (pyproj.exceptions.CRSError, KeyError):
        return None  # a `crs` is then asked for


def _bounds(coordinate: Any, dataset: Any) -> Any:
    key = (coordinate.attrs | coordinate.encoding).get("bounds") or coordinate.attrs.get("climatology")
    fits = key in dataset.variables and dataset[key].shape == (coordinate.size, 2)
    return dataset[key] if fits else None


def _edges(coordinate: Any, dataset: Any, name: str, longitude: bool) -> tuple[np.ndarray, np.ndarray]:
    """The positions of an axis's values in rising order, and the edges of their cells."""
    attrs = coordinate.attrs
    given = coordinate.values.astype(float) * attrs.get("scale_factor", 1) + attrs.get("add_offset", 0)
    centres, order = np.unique(given, return_index=True)
    if not np.isfinite(given).all() or len(centres) < max(len(given), 2):
        raise EpifemError(
            f"The coordinate {coordinate.name!r} of {name} needs two or more values, all "
            "different and none missing."
        )
    gaps = np.diff(centres)
    # A region across the seam of the longitudes is stored as two strips, one at each end.
    if longitude and gaps.max() > 1.5 * max(centres[0] + 360 - centres[-1], np.median(gaps)):
        cut = int(gaps.argmax()) + 1
        centres, order = np.r_[centres[cut:], centres[:cut] + 360], np.roll(order, -cut)
    if (bounds := _bounds(coordinate, dataset)) is not None:
        low, high = (
            np.sort(bounds.values.astype(float), axis=1)[order] + (centres - given[order])[:, None]
        ).T
        if (
            np.allclose(low[1:], high[:-1])
            and (high > low).all()
            and np.ptp(high - low) > 1e-3 * (high - low).mean()
        ):
            return order, np.r_[low, high[-1]]
    step = np.ptp(centres) / (len(centres) - 1)
    even = centres[0] + step * np.arange(len(centres))
    if np.abs(centres - even).max() < 0.01 * step:  # as far as single precision tells
        return order, centres[0] + step * (np.arange(len(centres) + 1) - 0.5)
    middles = (centres[1:] + centres[:-1]) / 2
    return order, np.r_[2 * centres[0] - middles[0], middles, 2 * centres[-1] - middles[-1]]


def _layers(
    array: Any, dataset: Any, plane: tuple[str, str], name: str, band: int | None
) -> tuple[Any, str | None, Times | None]:
    """The array with no dimensions but its plane and time, the name of the time's, and the times."""
    others = [dim for dim in array.dims if dim not in plane]
    shape = [array.sizes[dim] for dim in others]
    if band is not None:
        if band not in range(1, int(np.prod(shape)) + 1):
            raise EpifemError(
                f"{name} has {plural(int(np.prod(shape)), 'band')}. Choose one, counting from 1."
            )
        return (
            array.isel(dict(zip(others, np.unravel_index(band - 1, shape or (1,)), strict=False))),
            None,
            None,
        )
    array = array.isel({dim: 0 for dim in others if array.sizes[dim] == 1})
    others = [dim for dim in others if dim in array.dims]
    if not others:
        return array, None, None
    timed = {
        dim: times
        for dim in others
        if dim in dataset.variables and (times := _times(dataset[dim], dataset, name))
    }
    if rest := [dim for dim in others if dim not in timed] or others[1:]:
        raise EpifemError(
            f"{name} has {array.sizes[rest[0]]} layers along {rest[0]!r}, which is no time "
            "axis. Choose one with "
            "`band`, counting from 1, or select it in xarray."
        )
    return array, others[0], timed[others[0]]


def _times(coordinate: Any, dataset: Any, name: str) -> Times | None:
    start = _moments(coordinate.values, coordinate.attrs)
    if start is None:
        if unit_of(str(coordinate.name)) != "month" or not set(coordinate.values.tolist()) <= set(
            range(1, 13)
        ):
            return None
        months = np.datetime64(ANY_YEAR, "M") + coordinate.values.astype(int) - 1
        return Times(
            months.astype("datetime64[s]"), (months + 1).astype("datetime64[s]"), "months of any year"
        )
    if len(np.unique(start)) < len(start) or np.isnat(start).any():
        raise EpifemError(f"{name} has a time twice, or one that is missing. Keep one layer for each.")
    bounds = _bounds(coordinate, dataset)
    ends = (
        None
        if bounds is None or "climatology" in coordinate.attrs
        else _moments(bounds.values, coordinate.attrs)
    )
    if ends is not None and len(np.unique(ends.min(axis=1))) == len(start):
        return Times(ends.min(axis=1), ends.max(axis=1), "intervals that the file gives")
    # One layer to a year, a month or a day stands for it, whichever moment of it the file names.
    for unit, meaning, shortest in (("Y", "years", 364), ("M", "months", 27), ("D", "days", 0.99)):
        whole = start.astype(f"datetime64[{unit}]")
        steps = np.diff(np.sort(whole)).astype(int)
        if steps.min() == 1 and np.diff(np.sort(start)).min() / DAY >= shortest:
            return Times(whole.astype("datetime64[s]"), (whole + 1).astype("datetime64[s]"), meaning)
    return Times(start, meaning="dates from which each layer holds")


def _moments(values: np.ndarray, attrs: dict[str, Any]) -> np.ndarray | None:
    """As datetime64[s]. A climate model's 30 February falls late on the month's last day."""
    import cftime

    if values.dtype.kind == "M":
        return values.astype("datetime64[s]")
    if values.dtype.kind != "O":
        units, calendar = str(attrs.get("units", "")), str(attrs.get("calendar", "standard")).lower()
        if " since " not in units:
            return None
        if units.startswith(("month", "year")):
            months = values * (12 if units.startswith("year") else 1)
            values, units, calendar = 30.0 * months, "days " + units.partition(" ")[2], "360_day"
        try:
            with warnings.catch_warnings(action="ignore"):
                values = np.asarray(cftime.num2date(values, units, calendar))
        except (ValueError, OverflowError):
            return None
    if not all(hasattr(each, "hour") for each in values.flat):
        return None
    months = np.array([f"{each.year:04d}-{each.month:02d}" for each in values.flat], "datetime64[M]")
    seconds = np.array(
        [((each.day - 1) * 24 + each.hour) * 3600 + each.minute * 60 + each.second for each in values.flat]
    )
    length = ((months + 1).astype("datetime64[s]") - months).astype(int)
    seconds = np.where(seconds < length, seconds, length - 3600 + (seconds - length) // 60)
    return (months.astype("datetime64[s]") + seconds).reshape(values.shape)
