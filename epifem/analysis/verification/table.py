"""What `verify` gives back: the table of errors, and what would bring them under 1%."""

from __future__ import annotations

import html
from typing import ClassVar

import numpy as np
import pandas as pd

from epifem.analysis.verification.extrapolation import FAR, GOAL, Levels
from epifem.domain.domain import Domain

_MOST_HALVINGS = 16
_MARGIN = 0.8  # advice aims under the goal, since it rests on estimates


class Verification(pd.DataFrame):
    """A DataFrame that prints its advice under itself. Whatever is computed from it is a plain DataFrame."""

    _metadata: ClassVar = ["advice", "dt", "refinements", "sampling_error", "error_map", "refine_where"]

    def __repr__(self) -> str:
        return f"{super().__repr__()}\n{self.advice}"

    def _repr_html_(self) -> str:
        return f"{pd.DataFrame(self)._repr_html_() or ''}<p>{html.escape(self.advice)}</p>"


def tabulate(
    rows: list[str],
    time: Levels,
    space: Levels,
    finer: Levels,
    dt: float,
    domain: Domain,
    error_map: np.ndarray,
) -> Verification:
    """`finer` is like `time`, on the finest mesh. Fronts are steeper there, and need shorter steps."""
    index = pd.Index(rows, name="quantity")
    parts = {"time_error": time, "space_error": space}
    table = Verification({"value": time.means[0]} | {key: each.error() for key, each in parts.items()}, index)
    table.sampling_error = None  # pandas takes a new attribute that is a table for a column
    table.sampling_error = pd.DataFrame({key: each.sampling_error() for key, each in parts.items()}, index)
    halvings, table.refinements = _halvings_needed(time, space, finer, domain.cells.shape[1] - 1)
    table.dt, table.error_map, table.refine_where = dt / 2**halvings, error_map, ()
    if table.refinements:
        spare = _MARGIN * GOAL - np.maximum(*(each.shares(each.error(halvings)) for each in (time, finer)))
        table.refine_where = _masks(error_map, space, spare, table.refinements, domain.cells.shape[1] - 1)

    shares = np.array([each.shares(each.error()) for each in (time, space)])
    found = [
        f"{100 * each.max():.2g}% in {kind}" + f" ({rows[each.argmax()]})" * bool(each.any())
        for kind, each in zip(["time", "space"], shares, strict=True)
    ]
    measured = len(space.samples) > 1 and not np.isnan(space.error()).all()
    remedies = [f"use dt = {table.dt:.6g}" if halvings else f"keep dt = {dt:.6g}"]
    if measured:
        remedies.append(_mesh_remedy(domain, table.refinements))
    if halvings or table.refinements:
        verdict = f"For {GOAL:.0%}, {' and '.join(remedies)}."
    elif shares.sum(axis=0).max() <= GOAL:
        verdict = f"Every row is within {GOAL:.0%}{' on this mesh' * measured} at dt = {dt:.6g}."
    else:
        verdict = f"What passes {GOAL:.0%} may be sampling error alone: more paths would tell."
    if domain.dim and not measured:
        verdict += " That leaves out the error in space, which is unknown."
    table.advice = f"The largest error is {' and '.join(found[: 1 + measured])}. {verdict}"
    return table


def _halvings_needed(time: Levels, space: Levels, finer: Levels, rank: int) -> tuple[int, int]:
    """Of the step and of the edges, for the cheapest run that meets the goal in every row.

    An error that sampling could explain calls for nothing.
    """

    def left(levels: Levels) -> np.ndarray:
        real = np.abs(levels.error()) > 2 * levels.sampling_error()
        return real * np.array([levels.shares(levels.error(k)) for k in range(_MOST_HALVINGS)])

    in_time = left(time)
    errors = np.maximum(in_time, left(finer))[:, None] + left(space)
    errors[:, 0] = in_time + left(space)[0]
    if errors[0, 0].max() <= GOAL:
        return 0, 0
    enough = np.argwhere(errors.max(axis=2) <= _MARGIN * GOAL).tolist() or [[_MOST_HALVINGS] * 2]
    steps, edges = min(enough, key=lambda counts: counts[0] + rank * counts[1])
    return steps, edges


def _masks(
    error_map: np.ndarray, space: Levels, spare: np.ndarray, most: int, rank: int
) -> tuple[np.ndarray, ...]:
    """Where to refine, each time, to bring the rows' errors down to `spare` with the fewest nodes.

    A halving at a node divides its error by the ratio and multiplies its cost by 2^rank. So each further
    halving pays only where the error is larger by the product of the two.
    """
    excess = space.shares(space.error()) / np.maximum(spare, GOAL / 10)
    ratio = space.ratio[excess.argmax()]
    if len(space.samples) < 3 and space.shares(space.error()).max() < FAR:
        ratio = 4.0  # linear elements are of second order on a mesh that is nearly fine enough
    worth = (ratio * 2**rank) ** -np.arange(most, dtype=float)[:, None] * error_map
    for bar in error_map.max() * np.geomspace(1, 1e-16, 200):
        masks = worth > bar
        if error_map @ ratio ** -masks.sum(axis=0) * excess.max() <= 1:
            break
    return tuple(mask for mask in masks if mask.any())


def _mesh_remedy(domain: Domain, refinements: int) -> str:
    if not refinements:
        return "keep the mesh"
    edges = np.linalg.norm(np.subtract(*domain.points[domain._elements.edges]), axis=1)
    nodes = len(domain.points) + len(edges)
    nodes *= 2 ** ((domain.cells.shape[1] - 1) * (refinements - 1))
    return (
        f"halve the edges {'once' if refinements == 1 else f'{refinements} times'}, to about "
        f"{np.median(edges) / 2**refinements:.2g}{' km' * domain.geographic}: "
        f"{float(f'{nodes:.2g}'):,.0f} nodes, or fewer if you refine only where the error is"
    )
