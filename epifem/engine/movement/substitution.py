"""Forward and backward substitution by panels, with paths in the lanes.

Only the nodes on the separators around the current panel are in use at any moment. They live in the
slots of a small `front` array that stays in the first-level cache, so the state and the factor are each
read once, in order. Each vector of lanes has `height` slots.
"""

import numpy as np

from epifem.engine.compiler.jit import jit
from epifem.engine.compiler.lanes import PANEL, filled, get, item, put, request, span
from epifem.engine.compiler.simd import any_lane, fma, prefetch
from epifem.engine.compiler.simd_math import minimum
from epifem.engine.movement.factor import TRIANGLE

# Vectors that use a panel while it is in cache. More would push their fronts out.
_GROUP = 2
# How far ahead the factor is requested, in entries.
_AHEAD = 512
# And the state, whose nodes may lie in another order.
PANELS_AHEAD = 4


@jit
def assign_slots(
    starts: np.ndarray,
    rows: np.ndarray,
    first: int,
    stop: int,
    height: int,
    slots: np.ndarray,
    free: np.ndarray,
) -> int:
    """Give each node of some panels a slot, from `height` up, between its first use and its own panel.

    Nodes with a slot already (not -1) keep it. Returns the new height.
    """
    spare = 0
    for panel in range(first, stop):
        begin = starts[panel]
        for k in range(-PANEL, starts[panel + 1] - begin):
            node = PANEL * (panel + 1) + k if k < 0 else item(rows, begin + k)
            if slots[node] < 0:
                if spare:
                    spare -= 1
                    slots[node] = free[spare]
                else:
                    slots[node] = height
                    height += 1
        for node in range(PANEL * panel, PANEL * (panel + 1)):
            free[spare] = slots[node]
            spare += 1
    return height


@jit(inline="always")
def _request_panel(u: np.ndarray, places: np.ndarray, first: int, lanes: int, lane: int) -> None:
    """Prefetch some lanes of a panel's nodes."""
    for node in range(first, first + PANEL):
        request(u, lanes * item(places, node) + lane)


@jit
def forward(
    u: np.ndarray, front: np.ndarray, height: int, first: int, stop: int, factor: tuple, weights: np.ndarray
) -> None:
    """Forward substitution.

    u <- (I - L)^-1 (weights u) on panels `first` to `stop`. `front` collects what they hand on.
    """
    starts, own_slots, row_slots, shares, triangles, places = factor
    width = span(u)
    lanes = u.size // len(u)
    zero = filled(u, 0.0)
    for group in range(0, lanes, _GROUP * width):
        for panel in range(first, stop):
            node, t = PANEL * panel, TRIANGLE * panel
            # Copies of the last node, which fill up the last panel, are stored first.
            u0, u1 = lanes * item(places, node), lanes * item(places, node + 1)
            u2, u3 = lanes * item(places, node + 2), lanes * item(places, node + 3)
            begin, end = item(starts, panel), item(starts, panel + 1)
            for lane in range(group, min(group + _GROUP * width, lanes), width):
                base = lane * height
                _request_panel(u, places, node + PANEL * PANELS_AHEAD, lanes, lane)
                s0, s1 = base + width * item(own_slots, node), base + width * item(own_slots, node + 1)
                s2, s3 = base + width * item(own_slots, node + 2), base + width * item(own_slots, node + 3)
                y0 = fma(item(weights, node), get(u, u0 + lane), get(front, s0))
                y1 = fma(item(weights, node + 1), get(u, u1 + lane), get(front, s1))
                y2 = fma(item(weights, node + 2), get(u, u2 + lane), get(front, s2))
                y3 = fma(item(weights, node + 3), get(u, u3 + lane), get(front, s3))
                y1 = fma(item(triangles, t), y0, y1)
                y2 = fma(item(triangles, t + 2), y1, fma(item(triangles, t + 1), y0, y2))
                y3 = fma(item(triangles, t + 4), y1, fma(item(triangles, t + 3), y0, y3))
                y3 = fma(item(triangles, t + 5), y2, y3)
                put(u, u3 + lane, y3)
                put(u, u2 + lane, y2)
                put(u, u1 + lane, y1)
                put(u, u0 + lane, y0)
                put(front, s0, zero)
                put(front, s1, zero)
                put(front, s2, zero)
                put(front, s3, zero)
                for row in range(begin, end):
                    at, slot = PANEL * row, base + width * item(row_slots, row)
                    prefetch(shares, at + _AHEAD)
                    total = fma(item(shares, at), y0, get(front, slot))
                    total = fma(item(shares, at + 1), y1, total)
                    total = fma(item(shares, at + 2), y2, total)
                    put(front, slot, fma(item(shares, at + 3), y3, total))


@jit
def backward(
    u: np.ndarray,
    front: np.ndarray,
    height: int,
    first: int,
    stop: int,
    factor: tuple,
    reciprocals: np.ndarray,
    density: np.ndarray,
    undershoots: np.ndarray,
) -> None:
    """Backward substitution.

    u <- density (I - L)^-T (reciprocals u) on the same panels, marking those with a negative value.
    """
    starts, own_slots, row_slots, shares, triangles, places = factor
    width = span(u)
    lanes = u.size // len(u)
    zero = filled(u, 0.0)
    for group in range(0, lanes, _GROUP * width):
        for panel in range(stop - 1, first - 1, -1):
            node, t = PANEL * panel, TRIANGLE * panel
            u0, u1 = lanes * item(places, node), lanes * item(places, node + 1)
            u2, u3 = lanes * item(places, node + 2), lanes * item(places, node + 3)
            begin, end = item(starts, panel), item(starts, panel + 1)
            for lane in range(group, min(group + _GROUP * width, lanes), width):
                base = lane * height
                _request_panel(u, places, max(node - PANEL * PANELS_AHEAD, 0), lanes, lane)
                # Far rows come first: small terms added to a large one would be rounded away, always down.
                v0 = v1 = v2 = v3 = zero
                for row in range(end - 1, begin - 1, -1):
                    at, known = PANEL * row, get(front, base + width * item(row_slots, row))
                    prefetch(shares, at - _AHEAD)
                    v0 = fma(item(shares, at), known, v0)
                    v1 = fma(item(shares, at + 1), known, v1)
                    v2 = fma(item(shares, at + 2), known, v2)
                    v3 = fma(item(shares, at + 3), known, v3)
                v3 = fma(item(reciprocals, node + 3), get(u, u3 + lane), v3)
                v2 = fma(item(triangles, t + 5), v3, v2)
                v2 = fma(item(reciprocals, node + 2), get(u, u2 + lane), v2)
                v1 = fma(item(triangles, t + 2), v2, fma(item(triangles, t + 4), v3, v1))
                v1 = fma(item(reciprocals, node + 1), get(u, u1 + lane), v1)
                v0 = fma(item(triangles, t + 1), v2, fma(item(triangles, t + 3), v3, v0))
                v0 = fma(item(reciprocals, node), get(u, u0 + lane), fma(item(triangles, t), v1, v0))
                put(front, base + width * item(own_slots, node + 3), v3)
                put(front, base + width * item(own_slots, node + 2), v2)
                put(front, base + width * item(own_slots, node + 1), v1)
                put(front, base + width * item(own_slots, node), v0)
                put(u, u3 + lane, item(density, node + 3) * v3)
                put(u, u2 + lane, item(density, node + 2) * v2)
                put(u, u1 + lane, item(density, node + 1) * v1)
                put(u, u0 + lane, item(density, node) * v0)
                if any_lane(minimum(minimum(v0, v1), minimum(v2, v3)) < zero):
                    for k in range(node, node + PANEL):
                        undershoots[item(places, k) // PANEL] = True
