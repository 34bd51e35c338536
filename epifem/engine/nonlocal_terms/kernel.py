"""A kernel as a function of displacement, with the checks and measurements made on it once."""

from collections.abc import Sequence
from typing import NoReturn

import numpy as np

from epifem.engine.nonlocal_terms.geometry import directions
from epifem.errors import EpifemError
from epifem.expressions import ZERO, Expr, evaluate, require_known
from epifem.expressions.tree import COMPARISONS, parts

AXES = ("dx", "dy", "dz")
_KINKED = {"abs", "min", "max", "where", "floor", "%", *COMPARISONS}
# The share of a kernel's integral that may lie beyond its reach. It is far below any tolerance,
# because the speed of a front depends on the tail.
_TAIL = 1e-12


class Kernel:
    """An even function of the displacement between two points of a domain.

    radii, profile: distances up to the diameter, and the values there in several directions.
    reach: the distance beyond which it is negligible. compact: whether it is exactly zero there.
    sign: 1 if it is nowhere negative, -1 if it is nowhere positive, else 0.
    """

    def __init__(self, expr: Expr, dim: int, diameter: float) -> None:
        self.expr, self.dim = expr, dim
        require_known(expr, ("r", *AXES), f"the kernel {expr}")
        if any(part.op == "/" and part.args[1] == ZERO for part in parts(expr)):
            raise EpifemError(
                f"The kernel {expr} divides by zero. Its length must be positive; for contact on the spot, "
                "give a length far below the mesh size."
            )
        self.radial = expr.names <= {"r"} or dim == 1
        self._tiny = 1e-12 * diameter
        self.radii = diameter * np.union1d(np.geomspace(1e-12, 1, 3000), np.linspace(0, 1, 2001)[1:])
        self.rays = np.eye(dim)[:1] if self.radial else np.vstack([np.eye(dim), directions(dim, 48)])
        self.profile = self.along(self.rays, self.radii)
        self._require_even()
        self._require_integrable()
        self._require_no_pole()
        self.at_zero = float(self.profile[:, 0].mean())
        self.sign = 1 if self.profile.min() >= 0 else -1 if self.profile.max() <= 0 else 0
        self.envelope = np.abs(self.profile).max(axis=0)
        beyond = np.cumsum((self.envelope * np.gradient(self.radii**dim))[::-1])[::-1]
        last = min(int(np.count_nonzero(beyond > _TAIL * beyond[0])), len(self.radii) - 1)
        # Between the sampled directions a kernel that is not radial may reach further.
        self.reach = min(diameter, self.radii[last] * (1 if self.radial else 1.5))
        self.compact = bool(beyond[last] == 0)

    def __call__(self, offsets: Sequence[np.ndarray]) -> np.ndarray:
        """The values at displacements given by one array per axis. At zero, the value just beside it."""
        r = np.sqrt(sum(each * each for each in offsets))
        values = {"r": np.maximum(r, self._tiny)}
        if self.expr.names - {"r"}:
            values |= dict(zip(AXES, [*offsets, 0.0, 0.0], strict=False))
            values["dx"] = np.where(r == 0, self._tiny, offsets[0])
        found = np.broadcast_to(evaluate(self.expr, values), r.shape)
        if not np.isfinite(found).all():
            self._refuse_infinite(r[~np.isfinite(found)].max())
        return found

    def along(self, rays: np.ndarray, radii: np.ndarray) -> np.ndarray:
        """The values (rays, radii) along unit vectors."""
        return self([np.outer(component, radii) for component in rays.T])

    def between(self, points: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """The values between the points `rows` and the points `columns`, which are broadcast."""
        return self([axis[rows] - axis[columns] for axis in points.T])

    def variation(self, radius: float) -> float:
        """The largest value less the smallest, within `radius`."""
        return float(np.ptp(self.profile[:, : 1 + np.searchsorted(self.radii, radius)]))

    @property
    def smooth(self) -> bool:
        """Whether the formula shows no kink, jump or singularity."""
        origin = dict.fromkeys(("r", *AXES), 0.0)
        for part in parts(self.expr):
            if part.op in _KINKED:
                return False
            if part.op in ("sqrt", "log", "/") and evaluate(part.args[-1], origin) == 0:
                return False
        ahead, behind = (evaluate(self.expr, origin | {"r": side * self.radii}) for side in (1, -1))
        return bool(np.allclose(ahead, behind, rtol=1e-9, atol=0))

    def _require_even(self) -> None:
        mirrored = self.along(-self.rays, self.radii)
        size = np.maximum.accumulate(np.abs(self.profile).max(axis=0)[::-1])[::-1]
        if (np.abs(mirrored - self.profile) > 1e-9 * size).any():
            raise EpifemError(
                f"The kernel {self.expr} is not even: it changes when the displacement is reversed. "
                "Write it in r, or in even terms such as dx**2, abs(dx) and dx * dy."
            )

    def _require_integrable(self) -> None:
        inner, outer = np.abs(self.profile[:, [0, 100]]).mean(axis=0) * self.radii[[0, 100]] ** self.dim
        if inner > 0.99 * outer > 0:
            raise EpifemError(
                f"The kernel {self.expr} is not integrable at r = 0 in {self.dim}D. It must grow more "
                f"slowly than 1 / r**{self.dim}: soften it, for example with sqrt(r**2 + a**2) in place of r."
            )

    def _require_no_pole(self) -> None:
        """Close in on the sharpest peak away from zero, and see whether it keeps growing."""
        size = np.abs(self.profile[0])
        peaks = 1 + np.flatnonzero((size[1:-1] > size[:-2]) & (size[1:-1] >= size[2:]))
        if not len(peaks):
            return
        sharpest = peaks[np.argmax(2 * size[peaks] - size[peaks - 1] - size[peaks + 1])]
        centre, width, heights = self.radii[sharpest], 0.01 * self.radii[sharpest], []
        for _ in range(6):
            radii = centre + width * np.linspace(-1, 1, 101)
            size = np.abs(self.along(self.rays[:1], radii)[0])
            centre, width = radii[size.argmax()], width / 50
            heights.append(size.max())
        if heights[-1] > 2 * heights[2]:
            self._refuse_infinite(centre)

    def _refuse_infinite(self, distance: float) -> NoReturn:
        raise EpifemError(
            f"The kernel {self.expr} is not finite at a distance of {distance:.4g}. Only r = 0 may be "
            "singular: check for a division by zero, an overflow, or the root of a negative number."
        )
