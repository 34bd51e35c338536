"""Epidemics in space and under randomness, on real maps and any finite element mesh."""

from importlib import import_module
from typing import Any

from epifem._version import __version__ as __version__

# Public name -> the module that defines it. Each loads on first use, so that `import epifem` is instant.
_HOMES = {
    "EpifemError": "errors",
    "EpifemWarning": "errors",
    "Domain": "domain.domain",
    "Model": "model.model",
    "Wiener": "model.noise",
    "Jumps": "model.noise",
    "Hawkes": "model.noise",
    "Demographic": "model.noise",
    "Change": "model.interventions",
    "Arrival": "model.interventions",
    "Transfer": "model.interventions",
    "Spot": "data.spatial",
    "Table": "data.spatial",
    "Points": "data.spatial",
    "Raster": "data.spatial",
    "Series": "model.temporal",
    "Switching": "model.temporal",
    "simulate": "simulation.simulate",
    "Result": "results.result",
    "load": "results.result",
    "r0": "analysis.reproduction.r0",
    "growth_rate": "analysis.reproduction.growth",
    "sweep": "analysis.sweep",
    "compare": "analysis.compare",
    "Cases": "data.cases",
    "fit": "analysis.fitting.fit",
    "optimize": "analysis.control.optimize",
}
_MODULES = {"kernels": "model.kernels", "models": "models"}

__all__ = [*_HOMES, *_MODULES]


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return import_module(f"epifem.{_MODULES[name]}")
    if name in _HOMES:
        return getattr(import_module(f"epifem.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'epifem' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__all__)
