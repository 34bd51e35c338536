"""The bounds on the size of a problem, checked before any long work."""

from collections.abc import Iterable

import numpy as np

from epifem.domain.domain import Domain
from epifem.engine.noise.switching import Chain
from epifem.errors import EpifemError
from epifem.meshing.limits import check_regions
from epifem.model.model import Model

MAX_COMPARTMENTS = 2_000
MAX_FLOWS = 10_000
MAX_SWITCHES = 100_000_000


def check_size(model: Model, domain: Domain) -> None:
    """Refuse a model whose code would take hours to compile, or a domain with too many regions."""
    for kind, most in (("compartments", MAX_COMPARTMENTS), ("flows", MAX_FLOWS)):
        if (count := len(getattr(model, kind))) > most:
            raise EpifemError(
                f"The model has {count:,} {kind}; the limit is {most:,}. Merge some. If they stand for "
                "places, give the domain regions instead."
            )
    check_regions(len(domain.regions))


def check_switching(chains: Iterable[Chain], t_end: float) -> None:
    """Refuse a Markov chain that switches too often to follow. A regime left at once costs one switch."""
    for chain in chains:
        rates, leaving = np.diff(chain.cumulative, prepend=0), chain.cumulative[:, -1]
        switches = leaving.max() * t_end
        if switches > MAX_SWITCHES:
            # The mean count up to an exponential time. A chain too fast to solve for keeps the bound above.
            stopped = np.diag(leaving + 1 / t_end) - rates
            if np.linalg.cond(stopped / np.diag(stopped)[:, None]) < 1e14:
                switches = np.linalg.solve(stopped, leaving)[chain.first]
        if switches > MAX_SWITCHES:
            raise EpifemError(
                f"The Switching of {chain.label} would switch about {switches:.2g} times in each path; the "
                f"limit is {MAX_SWITCHES:,}. Switching so fast acts as its mean: give that as a plain value."
            )
