"""A grid of pixels from any format, and the values that stand for "no data" in it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from epifem.errors import EpifemError, warn
from epifem.readers.table_times import Times

Window = tuple[tuple[int, int], tuple[int, int]]  # the range of rows, and that of columns

_NEVER_DATA = (-9999, -99999, -32768)
_FILLS: tuple[float, ...] = (
    *_NEVER_DATA,
    -999,
    -999.9,
    -999.99,
    -9999.9,
    -9999.99,
    -999999,
    -9998,
    -8888,
    -3000,
    -32767,
)
_FILLS += (-(2**31), 1 - 2**31, 32767, 65535, 2**31 - 1, 2**32 - 1, 999999)
_PERHAPS_DATA = (255, -128, -99, -99.9, -99.99, 999, 999.9, 9999, 9999.9, 99999)


@dataclass(frozen=True)
class Pixels:
    """`read` gives a window at one time as it is stored, masked where the file declares no data.

    `transform` is affine, from (column, row) to (x, y). On an uneven grid the `edges` of the columns and
    rows take its place. `times` holds the interval or start of each frame, if there are several.
    """

    name: str
    size: tuple[int, int]
    crs: Any
    transform: Any
    read: Callable[[Window, int], np.ma.MaskedArray]
    scale: float = 1.0
    offset: float = 0.0
    declares_nodata: bool = False
    unit: str = ""
    edges: tuple[np.ndarray, np.ndarray] | None = None
    times: Times | None = None

    def at(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Rows of (column, row), in pixels from the top left corner."""
        if self.edges is not None:
            return np.column_stack([_along(x, self.edges[0]), _along(-y, -self.edges[1])])
        a, b, c, d, e, f = tuple(~self.transform)[:6]
        return np.column_stack([a * x + b * y + c, d * x + e * y + f])

    @property
    def bounds(self) -> tuple[float, float, float, float]:
        a, b, c, d, e, f = tuple(self.transform)[:6]
        columns, rows = np.array([0, 0, 1, 1]) * self.size[0], np.array([0, 1, 0, 1]) * self.size[1]
        x, y = a * columns + b * rows + c, d * columns + e * rows + f
        return x.min(), y.min(), x.max(), y.max()


def _along(values: np.ndarray, edges: np.ndarray) -> np.ndarray:
    cell = np.clip(np.searchsorted(edges, values) - 1, 0, len(edges) - 2)
    return cell + (values - edges[cell]) / np.diff(edges)[cell]


def equal_to(stored: np.ndarray, fills: Sequence[float]) -> np.ndarray:
    """Floats match to single precision, in which a fill value may have been stored or printed."""
    found = np.zeros(stored.shape, bool)
    for fill in fills:
        found |= np.isclose(stored, fill, rtol=1e-6 * (stored.dtype.kind == "f"), atol=0)
    return found


def check_fills(pixels: Pixels, stored: np.ndarray, counts: bool, noted: set[float]) -> None:
    """Refuse unscaled values that can only be an undeclared "no data", and note those that may be."""
    if not stored.size:
        return
    packed = (pixels.scale, pixels.offset) != (1, 0)
    # Packed values use every integer, so there a fill is known only by lying far from all the others.
    never = () if packed or counts else _NEVER_DATA
    for extreme in (stored.min(), stored.max()):
        value = float(extreme)
        is_one = bool(equal_to(np.array([extreme]), _FILLS)[0])
        perhaps = bool(equal_to(np.array([extreme]), _PERHAPS_DATA)[0])
        apart = False
        if (is_one or perhaps) and not (packed and pixels.declares_nodata):
            others = stored[stored != extreme] / value
            apart = bool(others.max() < 0.5) if others.size else is_one
        if abs(value) >= 1e15 or (counts and value * pixels.scale + pixels.offset < 0) or (is_one and apart):
            _refuse(pixels, extreme, counts)
        if apart and value not in noted:
            noted.add(value)
            warn(
                f"{pixels.name} has pixels of {value:g}, far from all others, which were "
                "taken as data. If they "
                f"mean 'no data', give nodata={value:g}."
            )
    for value in stored[np.isin(stored, never)][:1]:
        _refuse(pixels, value, counts)


def _refuse(pixels: Pixels, stored: np.generic, counts: bool) -> None:
    text = str(stored) if stored.dtype.kind in "iu" else f"{stored:.7g}"
    raise EpifemError(
        f"{pixels.name} has pixels of {text}, which is no plausible {'count' if counts else 'value'}. "
        f"If they mean 'no data', give nodata={text}, or a list if there are several such values."
    )
