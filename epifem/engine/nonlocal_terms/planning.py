"""The choice of a method for each kernel, by estimated cost. It depends on no timing, so runs repeat."""

import itertools
from collections.abc import Sequence

import numpy as np

from epifem.engine.nonlocal_terms.lattice import dimensions
from epifem.engine.nonlocal_terms.near_field import NearField
from epifem.engine.nonlocal_terms.quadrature import Quadrature

SMOOTH_TOLERANCE, ROUGH_TOLERANCE = 1e-5, 1e-3
SMALL_MESH = 1000  # nodes up to which the sum is always direct
DENSE_MESH = 5000  # nodes up to which the whole matrix may be stored
_LARGEST_TRANSFORM = 2**24
# Rough nanoseconds for one entry of a dense matrix, of a sparse one and of a stencil, and one FFT point.
_DENSE, _SPARSE, _STENCIL, _TRANSFORM = 0.4, 1.5, 0.8, 15.0


def pairs_within_reach(quadrature: Quadrature) -> float:
    geometry = quadrature.geometry
    places = geometry.points[geometry.sample]
    counts = geometry.tree.query_ball_point(places, quadrature.kernel.reach, return_length=True)
    return counts.mean() * geometry.count


def choose(quadratures: Sequence[Quadrature], tolerance: float | None) -> list[NearField | str]:
    """The method by which each kernel is convolved.

    For each kernel "direct", "neighbours", or its near field on a lattice that the kernels share.
    """
    geometry = quadratures[0].geometry
    count, dim = geometry.count, geometry.dim
    if tolerance == 0 or count <= SMALL_MESH:
        return ["direct"] * len(quadratures)
    dense = _DENSE * count**2 if count <= DENSE_MESH else np.inf
    plain = [min((dense, "direct"), (_SPARSE * pairs_within_reach(q), "neighbours")) for q in quadratures]
    wide = [k for k, (cost, _) in enumerate(plain) if cost > 100 * count]
    best: list[NearField | str] = [method for _, method in plain]
    if not wide:
        return best
    least = sum(plain[k][0] for k in wide)
    errors = {k: _allowed_errors(quadratures[k], tolerance) for k in wide}
    reach = max(quadratures[k].kernel.reach for k in wide)
    orders = [2, 4, 6] if dim == 3 else [2, 4, 6, 8]
    for halvings in itertools.count(3, 0.5):
        spacing = reach / 2**halvings
        for order in reversed(orders):
            size = dimensions(geometry.extent, spacing, order, reach)[2].prod(dtype=float)
            cost = _TRANSFORM * size + _STENCIL * count * order**dim
            if cost >= least or size > _LARGEST_TRANSFORM:
                orders.remove(order)
                continue
            methods: list[NearField | str] = [method for _, method in plain]
            for k in wide:
                price, near = _on_lattice(quadratures[k], spacing, order, errors[k])
                cost += min(price, plain[k][0])
                if near and price < plain[k][0]:
                    methods[k] = near
            if cost < least:
                least, best = cost, methods
        if not orders:
            break
    return best


def _on_lattice(
    quadrature: Quadrature, spacing: float, order: int, errors: tuple[float, float]
) -> tuple[float, NearField | None]:
    kernel = quadrature.kernel
    # Stencils carry a trace of a kernel a few cells beyond its end. Keep that distance short.
    if kernel.compact and order * spacing > kernel.reach / 8:
        return np.inf, None
    near = NearField(quadrature, spacing, order, *errors)
    if not near.trusted:
        return np.inf, None
    setting_up = (2 * order - 1) ** kernel.dim / 300  # spread over the steps of a short run
    return (_SPARSE + setting_up) * near.estimate_pairs(), near


def _allowed_errors(quadrature: Quadrature, tolerance: float | None) -> tuple[float, float]:
    """The error of one entry, which a point source shows, and of a row, which an even density shows."""
    kernel, geometry = quadrature.kernel, quadrature.geometry
    if tolerance is None:
        tolerance = SMOOTH_TOLERANCE if kernel.smooth else ROUGH_TOLERANCE
    apart = kernel.envelope[kernel.radii >= min(geometry.spacing.max(), kernel.radii[-1])]
    height = max(np.abs(quadrature.diagonal).min(), apart.max())
    if apart[-1] >= apart.max():  # it grows without bound: its far values must not excuse errors nearby
        height = np.clip(kernel.variation(16 * np.median(geometry.spacing)), 1e-6 * height, height)
    sums = [(np.abs(quadrature.rows(node[None])) * geometry.weights).sum() for node in geometry.sample[::20]]
    return tolerance * height, tolerance * max(sums) / 2
