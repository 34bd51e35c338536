"""SciPy distributions by name and arguments."""

import inspect
from typing import Any

import numpy as np

from epifem.errors import EpifemError, suggest, warn

# What the newer kind of distribution takes beside its own parameters.
_OPTIONS = {"self", "kwargs", "parameters", "tol", "validation_policy", "cache_policy"}


def distribution(name: str, **arguments: Any) -> Any:
    """The SciPy distribution `scipy.stats.<name>(**arguments)`."""
    from scipy import stats

    if name == "rv_discrete":
        return stats.rv_discrete(values=arguments.pop("values", ()))(**arguments)
    if name == "rv_histogram":
        heights, edges = map(np.asarray, arguments.pop("histogram", ()))
        return stats.rv_histogram((heights, edges), density=arguments.pop("density", True))(**arguments)
    if hasattr(getattr(stats, name, None), "icdf"):  # the newer kind, such as Normal
        return getattr(stats, name)(**arguments)
    families = {
        key: each
        for key, each in vars(stats).items()
        if isinstance(each, stats.rv_continuous | stats.rv_discrete)
    }
    if name not in families:
        raise EpifemError(f"SciPy has no distribution {name!r}. {suggest(name, families)}")
    names = _argument_names(families[name])
    for key in arguments:
        if key not in names:
            raise EpifemError(f"The distribution {name!r} has no argument {key!r}. {suggest(key, names)}")
    frozen = families[name](**arguments)
    if np.isnan(frozen.support()).any():
        raise EpifemError(
            f"The distribution {name!r} does not exist for {arguments}. See scipy.stats.{name}."
        )
    return frozen


def describe_distribution(value: Any) -> dict[str, Any]:
    """The arguments for which `distribution` gives `value` back."""
    from scipy import stats

    family: Any = getattr(value, "dist", value)
    if isinstance(family, (stats.rv_continuous, stats.rv_discrete)):
        given = dict(zip(_argument_names(family), getattr(value, "args", ()), strict=False))
        arguments = dict(sorted({**given, **getattr(value, "kwds", {})}.items()))
        if hasattr(family, "xk"):
            return {"name": "rv_discrete", "values": [list(family.xk), list(family.pk)], **arguments}
        if isinstance(family, stats.rv_histogram):
            edges = _bin_edges(family)
            heights = family.pdf((edges[1:] + edges[:-1]) / 2)
            return {"name": "rv_histogram", "histogram": [list(heights), list(edges)], **arguments}
        name = family.name
        if type(getattr(stats, name, None)) is type(family):
            return {"name": name, **arguments}
    elif type(value).__name__ == "StandardNormal":
        return {"name": "Normal"}
    elif type(value) is getattr(stats, type(value).__name__, None):
        names = inspect.signature(type(value).__init__).parameters.keys() - _OPTIONS
        arguments = {name: getattr(value, name, None) for name in sorted(names)}
        if all(np.asarray(each).dtype.kind in "iuf" for each in arguments.values()):
            return {"name": type(value).__name__, **arguments}
    warn("A distribution that SciPy does not know by name is stored as a table of 1000 quantiles.")
    quantile = value.ppf if hasattr(value, "ppf") else value.icdf
    values, repeats = np.unique(quantile((np.arange(1000) + 0.5) / 1000), return_counts=True)
    return {"name": "rv_discrete", "values": [list(values), list(repeats / 1000)]}


def _bin_edges(histogram: Any) -> np.ndarray:
    """Where the density steps, to the last bit. SciPy does not give a histogram's edges back."""
    edges, shares = [np.array(histogram.support(), float)], np.linspace(0, 1, 1025)[1:-1]
    grid = np.unique([*np.linspace(edges[0][0], edges[0][1], 1025), *histogram.ppf(shares)])
    low, high = grid[:-1], grid[1:]
    while len(low):
        height, middle = histogram.pdf(low), low + (high - low) / 2
        steps, narrowest = height != histogram.pdf(high), (middle <= low) | (middle >= high)
        uneven = np.abs(histogram.cdf(high) - histogram.cdf(low) - height * (high - low)) > 1e-13
        edges.append(high[steps & narrowest])
        halve = (steps | uneven) & ~narrowest
        low, high = np.r_[low[halve], middle[halve]], np.r_[middle[halve], high[halve]]
    return np.unique(np.concatenate(edges))


def _argument_names(family: Any) -> list[str]:
    shapes = (family.shapes or "").replace(",", " ").split()
    return [*shapes, "loc", *(["scale"] if hasattr(family, "pdf") else [])]
