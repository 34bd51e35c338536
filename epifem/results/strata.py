"""The dimension of the strata in a result's arrays: made, and summed away, without loading them whole."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr
from xarray.backends import BackendArray
from xarray.core import indexing

if TYPE_CHECKING:
    from epifem.model.model import Model


class _Computed(BackendArray):
    """An array whose parts `read` gives, from an index of integers and slices."""

    def __init__(self, shape: tuple[int, ...], dtype: np.dtype, read: Callable[[tuple], np.ndarray]) -> None:
        self.shape, self.dtype, self.read = shape, dtype, read

    def __getitem__(self, key: Any) -> np.ndarray:
        return indexing.explicit_indexing_adapter(key, self.shape, indexing.IndexingSupport.BASIC, self.read)


def lazy(shape: tuple[int, ...], dtype: np.dtype, read: Callable[[tuple], np.ndarray]) -> Any:
    """Data for an xarray variable, which `read` gives piece by piece."""
    return indexing.LazilyIndexedArray(_Computed(shape, dtype, read))


def split_last_axis(array: Any, strata: int) -> Any:
    """From (..., strata x nodes) to (..., strata, nodes). A lazy array stays so."""
    if isinstance(array, np.ndarray):
        return array.reshape(*array.shape[:-1], strata, array.shape[-1] // strata)
    flat = xr.Variable([str(axis) for axis in range(len(array.shape))], array)

    def read(key: tuple) -> np.ndarray:
        return split_last_axis(flat[key[:-2]].to_numpy(), strata)[(..., *key[-2:])]

    return lazy((*array.shape[:-1], strata, array.shape[-1] // strata), array.dtype, read)


def pooled(model: Model, variable: xr.Variable) -> xr.Variable:
    """The sum over the strata, if there are any, worked out as it is read."""
    if model.strata is None or model.strata.name not in variable.dims:
        return variable
    name = model.strata.name
    dims = [dim for dim in variable.dims if dim != name]

    def read(key: tuple) -> np.ndarray:
        return variable.isel(dict(zip(dims, key, strict=True))).sum(name).to_numpy()

    return xr.Variable(dims, lazy(tuple(variable.sizes[dim] for dim in dims), variable.dtype, read))


def pooled_totals(model: Model, totals: xr.Dataset) -> xr.Dataset:
    """`result.totals` or `result.regions`, summed over the strata if there are any."""
    return (
        totals.sum(model.strata.name)
        if model.strata is not None and model.strata.name in totals.dims
        else totals
    )
