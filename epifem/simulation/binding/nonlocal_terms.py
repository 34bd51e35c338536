"""From a domain and kernels to the engine's contact and aggregation operators.

`order` maps the engine's node positions to the domain's nodes. Kernels are expressions in `r` or
`dx, dy, dz` alone. `tolerance` is the convolution's relative error: None for the default, 0 for the
direct sum. An operator's `bytes` estimates its memory.
"""

from collections.abc import Mapping
from numbers import Real

import numpy as np
from scipy import sparse

from epifem.domain.domain import Domain
from epifem.domain.operators import diffusion_matrix
from epifem.domain.stratified import count_strata, unstratified
from epifem.engine.nonlocal_terms.aggregation import Aggregation
from epifem.engine.nonlocal_terms.contact import ContactConvolution
from epifem.engine.nonlocal_terms.geometry import Geometry
from epifem.engine.nonlocal_terms.stratified import StratifiedAggregation
from epifem.engine.structure.operators import stratum_positions
from epifem.errors import EpifemError
from epifem.expressions import Expr


def contact_operator(
    domain: Domain,
    order: np.ndarray,
    terms: Mapping[str, tuple[Expr, Expr]],
    tolerance: float | None,
    signed: bool = False,
) -> ContactConvolution:
    """The operator that gives the rates their convolutions.

    The coupling for `terms`, each a kernel and what it is convolved with.
    """
    if domain.dim == 0:
        raise EpifemError(
            "conv() needs distances, and a well-mixed domain has none. Use a mesh, or replace conv(K, I) "
            "by I times the integral of K."
        )
    return ContactConvolution(_geometry(domain, order, "conv()"), terms, _checked(tolerance), signed)


def aggregation_operator(
    domain: Domain,
    order: np.ndarray,
    kernels: Mapping[tuple[int, int], Expr],
    tolerance: float | None,
    residence: np.ndarray | None,
) -> Aggregation:
    """The operator that moves individuals by aggregation.

    `op(u, dt)` transports in place. `kernels` is keyed by (moving compartment, felt compartment).
    """
    if (strata := count_strata(domain)) > 1:
        positions, base = stratum_positions(order, strata), unstratified(domain)
        own = None if residence is None else residence[: len(base.points)]
        one = aggregation_operator(base, order[positions[0]], kernels, tolerance, own)
        return StratifiedAggregation(one, positions)
    on_inhabited = domain.stiffness if residence is None else diffusion_matrix(domain, 1.0, residence > 0)
    stiffness = sparse.csr_array(on_inhabited)[order][:, order]
    return Aggregation(_geometry(domain, order, "Aggregation"), stiffness, kernels, _checked(tolerance))


def _geometry(domain: Domain, order: np.ndarray, what: str) -> Geometry:
    if domain.cells.shape[1] != domain.dim + 1:
        raise EpifemError(
            f"{what} does not work on a curved surface or line, where a straight line is not the distance "
            "travelled. Use a flat mesh (Domain.from_boundary projects a map), or diffusion instead."
        )
    return Geometry(domain.points, domain.weights, domain.cells).renumbered(order)


def _checked(tolerance: float | None) -> float | None:
    if tolerance is None or (isinstance(tolerance, Real) and (tolerance == 0 or 1e-12 <= tolerance <= 0.1)):
        return tolerance
    raise EpifemError(
        f"tolerance is {tolerance!r}. Give a relative error from 1e-12 to 0.1, or 0 for the direct sum."
    )
