"""The definition of a convolution on a mesh: (K * u)_i is the sum over j of G_ij w_j u_j.

G_ij is K(x_i - x_j), the nodal rule, wherever the mesh resolves the kernel. Where the kernel is
singular, or only a few cells wide, a smooth window cuts out its core, and G_ii is set so that the
core is integrated exactly over the domain. A very narrow kernel then gives (integral of K) * u_i.
If close neighbours alone would carry more than that integral, their entries are scaled down.
G stays symmetric, and of one sign if the kernel is.
"""

import numpy as np
from scipy import sparse

from epifem.engine.nonlocal_terms.geometry import Geometry
from epifem.engine.nonlocal_terms.kernel import Kernel
from epifem.engine.nonlocal_terms.rays import integrate_around

_WINDOW = {1: 6.0, 2: 6.0, 3: 4.0}  # its radius, in edge lengths
_LEVELS = 3  # windows per doubling of the edge length; the nodes of a level share one table


class Quadrature:
    """The matrix G that turns nodal masses into their convolution with a kernel.

    G, as the kernel's values off the diagonal plus the sparse matrix `local`, which has the diagonal.
    """

    def __init__(self, kernel: Kernel, geometry: Geometry) -> None:
        self.kernel, self.geometry = kernel, geometry
        weights, shape = geometry.weights, (geometry.count,) * 2
        diagonal = np.full(geometry.count, kernel.at_zero)
        corrected = np.zeros(geometry.count, bool)
        cuts = sparse.csr_array(shape)
        levels = np.round(_LEVELS * np.log2(geometry.spacing))
        for level in np.unique(levels):
            spacing = 2 ** (level / _LEVELS)
            if _unresolved(kernel, spacing):
                nodes = np.flatnonzero(levels == level)
                corrected[nodes] = True
                cuts += _Core(kernel, _WINDOW[geometry.dim] * spacing).fit(geometry, nodes, diagonal)
        # Of the two cuts that its ends ask for, a pair takes the deeper.
        up, down = cuts.maximum(0), cuts.minimum(0)
        cuts = up.maximum(up.T) + down.minimum(down.T)
        diagonal += corrected * (cuts @ weights) / weights
        if kernel.sign:
            diagonal = kernel.sign * np.maximum(kernel.sign * diagonal, 0)
        self.diagonal = diagonal
        self.local = sparse.csr_array(sparse.diags_array(diagonal) - cuts)

    def rows(self, nodes: np.ndarray) -> np.ndarray:
        """Whole rows of G."""
        everyone = np.arange(self.geometry.count)
        block = self.kernel.between(self.geometry.points, nodes[:, None], everyone).copy()
        block[np.arange(len(nodes)), nodes] = 0
        local = self.local[nodes].tocoo()
        block[local.row, local.col] += local.data
        return block


def _unresolved(kernel: Kernel, spacing: float) -> bool:
    """Whether most of the kernel's nearby change happens within a few cells.

    A straight cone does not count: the nodal rule gives its steady states exactly in 1D.
    """
    half, one, two, three, twelve = (kernel.variation(k * spacing) for k in (0.5, 1, 2, 3, 12))
    straight = 1.75 * half < one < 2.1 * half and 1.75 * one < two < 2.1 * one
    return three > 0.5 * twelve and not straight


class _Core:
    """The kernel, less its level at the rim of a window, times that window."""

    def __init__(self, kernel: Kernel, radius: float) -> None:
        self.kernel, self.radius = kernel, radius
        self.rim = kernel.along(kernel.rays, radius * np.linspace(0.6, 1, 20)).mean()
        self.sign = kernel.sign or np.sign(kernel.at_zero - self.rim)

    def _window(self, r: np.ndarray) -> np.ndarray:
        s = np.clip((1 - r / self.radius) / 0.75, 0, 1)
        return s * s * s * (10 + s * (6 * s - 15))

    def _along(self, rays: np.ndarray, radii: np.ndarray) -> np.ndarray:
        return (self.kernel.along(rays, radii) - self.rim) * self._window(radii)

    def fit(self, geometry: Geometry, nodes: np.ndarray, diagonal: np.ndarray) -> sparse.csr_array:
        """Set `diagonal` at `nodes`, and return what must be cut from their neighbours' entries."""
        kernel, weights, sign = self.kernel, geometry.weights, self.sign
        exact = np.zeros(geometry.count)
        exact[nodes] = integrate_around(geometry, nodes, self._along, self.radius, kernel.radial)
        summit = sign * (kernel.at_zero - self.rim)
        bounded = kernel.variation(1e-6 * self.radius) < 1e-3 * summit
        cuts = []
        for chunk, rows, columns in geometry.neighbours(nodes, min(self.radius, 2 * kernel.reach)):
            offsets = [axis[chunk[rows]] - axis[columns] for axis in geometry.points.T]
            core = (kernel(offsets) - self.rim) * self._window(np.sqrt(sum(each**2 for each in offsets)))
            own = (exact[chunk] - np.bincount(rows, core * weights[columns], len(chunk))) / weights[chunk]
            diagonal[chunk] = self.rim + own
            # A node's own entry should not fall far below its neighbours', or pass through zero. Under a
            # rounded peak it must not fall at all: G would stop being definite, and repulsion would make
            # clumps. Scaling the whole row down instead keeps it so.
            peak = np.maximum(sign * core, 0)
            highest = np.zeros(len(chunk))
            np.maximum.at(highest, rows, peak)
            least = np.minimum(4 * highest, summit) if bounded else 0.5 * np.clip(summit, 0, highest)
            spare = 0 if summit > 0 else sign * self.rim
            carried = np.bincount(rows, peak * weights[columns], len(chunk)) / weights[chunk] + least
            excess = np.clip(least - spare - sign * own, 0, carried)
            cut = peak * np.divide(excess, carried, out=np.zeros(len(chunk)), where=carried > 0)[rows]
            kept = cut > 1e-9 * highest[rows]
            cuts.append((sign * cut[kept], chunk[rows[kept]], columns[kept]))
        values, rows, columns = map(np.concatenate, zip(*cuts, strict=True))
        return sparse.csr_array((values, (rows, columns)), shape=(geometry.count,) * 2)
