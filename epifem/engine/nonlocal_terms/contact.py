"""Transmission at a distance: the values of conv(kernel, density) that rates use."""

from collections.abc import Mapping

import numpy as np

from epifem.engine.nonlocal_terms.convolution import Convolution
from epifem.engine.nonlocal_terms.geometry import Geometry
from epifem.expressions import Expr


class ContactConvolution:
    """The `Coupling` of the conv() terms, which are given as (kernel, argument) by symbol.

    Unless `signed`, a kernel and an argument that are nowhere negative give such a result, and round-off
    is not left to seed infection far away. With `signed` the operator is exactly linear.
    """

    def __init__(
        self,
        geometry: Geometry,
        named: Mapping[str, tuple[Expr, Expr]],
        tolerance: float | None,
        signed: bool,
    ) -> None:
        self.symbols = tuple(named)
        self.arguments = tuple(dict.fromkeys(argument for _, argument in named.values()))
        terms = [(kernel, self.arguments.index(argument)) for kernel, argument in named.values()]
        self.argument_of = tuple(index for _, index in terms)
        self._distinct = list(dict.fromkeys(terms))
        self._places = [self._distinct.index(term) for term in terms]
        self._signed = signed
        outputs = [(term,) for term in self._distinct]
        self.convolution = Convolution(geometry, outputs, tolerance, denoise=not signed)
        self.bytes = self.convolution.bytes

    def apply(self, arguments: np.ndarray, out: np.ndarray) -> None:
        """Convolve `arguments` (arguments, nodes, lanes) into `out` (terms, nodes, lanes)."""
        results = self.convolution(arguments)
        for (expr, index), result in zip(self._distinct, results, strict=True):
            sign = self.convolution.quadratures[expr].kernel.sign
            if sign and not self._signed:
                wrong = result < 0 if sign > 0 else result > 0
                if wrong.any():
                    result[wrong & (arguments[index].min(axis=0) >= 0)] = 0
        for target, place in zip(out, self._places, strict=True):
            target[...] = results[place]
