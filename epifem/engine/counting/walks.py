"""Where an individual will be after a time: the exponential of the hopping rates, as sparse tables.

The exponential is built by squaring, so the stored powers of the transition matrix are for times that double.
Any other time is a mixture of the two powers around it, which has the right mean square displacement.
"""

import math

import numpy as np
from scipy import sparse

from epifem.engine.counting.conductances import positive_conductances
from epifem.engine.system import Diffusion
from epifem.errors import EpifemError

# By node: where its entries start; their places, likeliest first; the chance of each entry or a later one.
Table = tuple[np.ndarray, np.ndarray, np.ndarray]

_FIRST_CHANCE = 2.0**-9  # of a hop, in the lowest power, which allows only one
_NEGLIGIBLE = 1e-6  # of the chance of leaving a node
_MOST_PRODUCTS = 4e8  # in one squaring; beyond that a step is made of several moves
_MOST_MOVES = 100_000


class Walk:
    """A random walk on the domain's nodes. Times are scaled by the diffusivity; `unit` has its own power."""

    def __init__(self, diffusion: Diffusion, shape: np.ndarray, weights: np.ndarray, unit: float) -> None:
        self.masses = weights if diffusion.residence is None else weights * diffusion.residence
        conductances, self.error = positive_conductances(
            diffusion.assemble(shape), diffusion.points, self.masses
        )
        self.rates = sparse.csr_matrix(sparse.diags(unit / self.masses) @ conductances)
        self.unit, fastest = unit, float(self.rates.sum(axis=1).max())
        self.lowest = math.floor(math.log2(_FIRST_CHANCE / fastest)) if 0 < fastest < math.inf else 0
        self.powers = [self.rates * 2.0**self.lowest]  # the chances of being elsewhere
        self.tables: dict[int, Table] = {}

    @property
    def bytes(self) -> int:
        return 12 * (
            sum(each.nnz for each in self.powers) + sum(len(each[1]) for each in self.tables.values())
        )

    def moves(self, time: float, name: str) -> list[tuple[Table, Table, float]]:
        """Pairs of tables, each with the chance of following the second, that take `time` on average."""
        if not self.rates.nnz:
            return []
        ticks, repeats = time / self.unit * 2.0**-self.lowest, 1
        if not ticks < 2.0**200:
            raise self._too_fast(name)
        while 2 ** (len(self.powers) - 1) < ticks and self._square():
            pass
        top = 2 ** (len(self.powers) - 1)
        if ticks > top:
            repeats, ticks = divmod(ticks, top)
            if repeats > _MOST_MOVES:
                raise self._too_fast(name)
            whole = [self._move(top)] * int(repeats)
            return [*whole, self._move(ticks)] if ticks else whole
        return [self._move(ticks)]

    def _too_fast(self, name: str) -> EpifemError:
        return EpifemError(
            f"Individuals of {name!r} cross too many cells in one step to be followed. Check the "
            "diffusivity's unit, or use a coarser mesh or a smaller dt."
        )

    def _move(self, ticks: float) -> tuple[Table, Table, float]:
        power = math.frexp(ticks)[1] - 1 if ticks >= 1 else -1
        share = ticks / 2**power - 1 if ticks >= 1 else ticks
        return self._table(power), self._table(power + 1 if share else power), share

    def _square(self) -> bool:
        away = self.powers[-1]
        if np.sum(np.diff(away.indptr).astype(float) ** 2) > _MOST_PRODUCTS:
            return False
        chances = _with_staying(away)
        twice = chances @ chances
        rows = np.repeat(np.arange(len(self.masses), dtype=np.int32), np.diff(twice.indptr))
        twice.data[rows == twice.indices] = 0
        # What is dropped stays where it was. Dropping both ways or neither keeps the steady state, and
        # mesh edges are always kept, so that a near barrier still leaks.
        least = _NEGLIGIBLE * self.masses * np.asarray(twice.sum(axis=1)).ravel()
        leaks = twice.multiply(self.rates.astype(bool))
        twice.data[twice.data * self.masses[rows] < np.minimum(least[rows], least[twice.indices])] = 0
        twice.eliminate_zeros()
        self.powers.append(twice.maximum(leaks))
        return True

    def _table(self, power: int) -> Table:
        """The chances of going from node to node in one power's time. In power -1 everybody stays."""
        if power not in self.tables:
            chances = _with_staying(self.powers[power] if power >= 0 else 0 * self.rates)
            starts, sizes = chances.indptr.astype(np.int64), np.diff(chances.indptr)
            order = np.lexsort((-chances.data, np.repeat(np.arange(len(sizes)), sizes)))
            beyond = chances.data[order]
            for place in range(sizes.max() - 2, -1, -1):  # from the smallest up, so that none is lost
                entries = starts[:-1][sizes > place + 1] + place
                beyond[entries] += beyond[entries + 1]
            self.tables[power] = (starts, chances.indices[order].astype(np.uint32), beyond)
        return self.tables[power]


def _with_staying(away: sparse.csr_matrix) -> sparse.csr_matrix:
    leaving = np.asarray(away.sum(axis=1)).ravel()
    chances = sparse.csr_matrix(away + sparse.diags(np.maximum(1 - leaving, 0)))
    chances.eliminate_zeros()
    return chances
