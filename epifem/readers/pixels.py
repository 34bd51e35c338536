"""A grid of pixels from any format, and the values that stand for "no data" in it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from epifem.errors import EpifemError, warn
from epifem.readers.fills import NEVER_DATA, find_fills
from epifem.readers.table_times import Times

Window = tuple[tuple[int, int], tuple[int, int]]  # the range of rows, and that of columns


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


def check_fills(pixels: Pixels, stored: np.ndarray, counts: bool, noted: set[float]) -> None:
    """Refuse unscaled values that can only be an undeclared "no data", and note those that may be."""
    if not stored.size:
        return
    packed = (pixels.scale, pixels.offset) != (1, 0)
    # Packed values use every integer, so there a fill is known only by lying far from all the others.
    never = () if packed or counts else NEVER_DATA
    for extreme in (stored.min(), stored.max()):
        if abs(float(extreme)) >= 1e15 or (counts and float(extreme) * pixels.scale + pixels.offset < 0):
            _refuse(pixels, extreme, counts)
    for extreme, sure in () if packed and pixels.declares_nodata else find_fills(stored, pixels=True):
        if sure:
            _refuse(pixels, extreme, counts)
        if (value := float(extreme)) not in noted:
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
