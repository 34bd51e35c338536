"""Age bands: their limits from their labels, and counts and contacts carried from some bands to others."""

import re
from collections.abc import Sequence

import numpy as np

from epifem.errors import EpifemError

_BAND = re.compile(
    r"(?:age[ds]?|Y_?(?:GE)?)?[\s_\[(>=≥]*(\d+(?:\.\d+)?)\s*(?:$|[-–—+,_]|to|and|or|y|plus).*", re.I
)
_FIRST_BAND = re.compile(r"(<|≤|under|less than|Y_LT).*\d.*", re.I)


def lower_limits(labels: Sequence[object]) -> np.ndarray | None:
    """The first age of each of bands such as "<5", "5-9" and "75+", or None if the labels are no bands."""
    limits = []
    for text in (str(label).strip() for label in labels):
        if _FIRST_BAND.fullmatch(text):
            limits.append(0.0)
        elif match := _BAND.fullmatch(text):
            limits.append(float(match[1]))
        else:
            return None
    return np.array(limits) if len(set(limits)) == len(limits) else None


def members(bands: np.ndarray, pieces: np.ndarray) -> np.ndarray:
    """(bands, pieces): 1 where a piece begins in a band. Both are given by their lower limits."""
    order = np.argsort(bands)
    index = np.searchsorted(bands[order], pieces, side="right") - 1
    return (np.argsort(order)[:, None] == index).astype(float)


def split_counts(limits: np.ndarray, counts: np.ndarray, pieces: np.ndarray) -> np.ndarray:
    """The people of the bands `limits` in finer `pieces`, spread evenly within each band."""
    if pieces[-1] > limits.max() or pieces[0] < limits.min():
        raise EpifemError(
            f"The population's bands begin at ages {limits.min():g} to {limits.max():g}, so it cannot tell "
            f"how many are in a band that begins at "
            f"{pieces[-1] if pieces[-1] > limits.max() else pieces[0]:g}. Give it in finer bands."
        )
    within = members(limits, pieces) * np.append(np.diff(pieces), 1.0)
    return counts @ (within / within.sum(axis=1, keepdims=True))


def regroup_contacts(
    matrix: np.ndarray, old: np.ndarray, new: np.ndarray, limits: np.ndarray, counts: np.ndarray
) -> np.ndarray:
    """The contacts of the bands `old` in the bands `new`, with every contact kept.

    People within an old band have that band's contacts, and are met in proportion to their numbers.
    """
    pieces = np.unique(np.concatenate([old, new, limits]))
    people = split_counts(limits, counts, pieces)
    from_old, to_new = members(old, pieces), members(new, pieces)
    if not ((from_old @ people).all() and (to_new @ people).all()):
        raise EpifemError("The population has nobody in one of the age bands. Merge that band with the next.")
    met = from_old * people / (from_old @ people)[:, None]
    return (to_new * people) @ from_old.T @ matrix @ met @ to_new.T / (to_new @ people)[:, None]
