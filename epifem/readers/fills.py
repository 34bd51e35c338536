"""Numbers that stand for "no data" without saying so, in rasters and tables alike."""

import re
from collections.abc import Iterator, Sequence

import numpy as np

NEVER_DATA = (-9999, -99999, -32768)
_FILLS = (
    -9998,
    -8888,
    -3000,
    -32767,
    -32768,
    -(2**31),
    1 - 2**31,
    32767,
    65535,
    2**31 - 1,
    2**32 - 1,
    999999,
)
_PERHAPS_DATA = (-99, -99.9, -99.99)
_BYTES = (255, -128)


def equal_to(stored: np.ndarray, fills: Sequence[float]) -> np.ndarray:
    """Floats match to single precision, in which a fill value may have been stored or printed."""
    found = np.zeros(stored.shape, bool)
    for fill in fills:
        found |= np.isclose(stored, fill, rtol=1e-6 * (stored.dtype.kind == "f"), atol=0)
    return found


def find_fills(values: np.ndarray, pixels: bool = False) -> Iterator[tuple[np.generic, bool]]:
    """The extremes that look like fill values and lie far from all other values, and whether each surely is.

    The ends of a byte's range count only among `pixels`.
    """
    values = values[~np.isnan(values)]
    for end in (np.min, np.max):
        while values.size:
            extreme = end(values)
            value, alone = float(extreme), np.array([extreme])
            digits = f"{abs(value):.5e}".split("e")[0].replace(".", "").rstrip("0")
            nines = abs(value) >= 999 and bool(
                re.fullmatch("9{3,}", digits) or re.fullmatch(r"-9+", f"{value:.0f}")
            )
            huge = abs(value) >= 1e15
            sure = huge or (nines and value < 0) or bool(equal_to(alone, _FILLS)[0])
            perhaps = nines or bool(equal_to(alone, _PERHAPS_DATA + _BYTES * pixels)[0])
            if not (sure or perhaps or value <= -1000):
                break
            others = values[values != extreme]
            if not others.size:
                apart = sure
            elif sure or perhaps:
                apart = huge or (others / value).max() < 0.5
            else:  # any other number that dwarfs the rest, and is negative, as a hot spot is not
                apart = 0 < np.abs(others.astype(float)).max() < -value / 1000
            if not apart:
                break
            yield extreme, sure
            if huge:  # a column of numbers that are all this large is named once
                others = others[np.abs(others) < 1e15]
            values = others
