"""What a domain is made of, as plain data: the form in which meshers and file readers hand it over."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

# Expressions give these names another meaning, so no field can have them.
RESERVED_NAMES = frozenset({"x", "y", "z", "t", "pi"})


@dataclass(frozen=True, eq=False)
class Parts:
    """A clean simplicial mesh. `region_codes` holds other identifiers: attribute -> one text per region."""

    points: np.ndarray
    cells: np.ndarray
    crs_wkt: str | None = None
    regions: Sequence[str] = ()
    node_regions: np.ndarray | None = None
    region_codes: Mapping[str, Sequence[str]] = field(default_factory=dict)
    fields: Mapping[str, np.ndarray] = field(default_factory=dict)
    notes: Sequence[str] = ()
    outline: Any = None  # the shapely polygons that the mesh simplifies, in its own x and y
