"""The tables [r0], [sweep], [fit], [assimilate] and their like: the arguments of the functions so named."""

import inspect
from collections.abc import Mapping
from typing import Any

import epifem
from epifem.errors import EpifemError
from epifem.model.serialization import call_by_name, require_arguments
from epifem.scenario.values import Values

ANALYSES = ("r0", "growth_rate", "sweep", "fit", "optimize", "assimilate", "backtest")
_ELSEWHERE = ("model", "domain", "initial", "client", "progress")
_SHARED = ("start_date", "threads", "tolerance", "movement", "seed")


def analysis_arguments(
    name: str, table: Mapping[str, Any], run: Mapping[str, Any], values: Values
) -> dict[str, Any]:
    """The keyword arguments of the analysis `name`, from its own table and from [run].

    A sweep and a control take every setting of [run] that their own table lacks; the others take a few.
    """
    function = getattr(epifem, name)
    passes_on = epifem.assimilate if name == "backtest" else function
    takes = inspect.signature(passes_on).parameters
    shared = tuple(run) if name in ("sweep", "optimize") else _SHARED
    if passes_on is epifem.assimilate or table.get("method") == "particle_mcmc":
        shared = (*_SHARED, "dt", "scheme")
    arguments = {key: value for key, value in run.items() if key in shared and key in takes}
    arguments |= values.each({key: value for key, value in table.items() if key != "cases"}, name)
    if "parameters" in arguments:
        arguments["parameters"] = _dotted(arguments["parameters"])
    if "cases" in table:
        arguments["cases"] = _cases(table["cases"], values, f"{name}.cases")
    if isinstance(arguments.get("resume"), str):
        arguments["resume"] = values.folder / arguments["resume"]
    try:
        for key in arguments.keys() & _ELSEWHERE:
            raise EpifemError(f"{key!r} does not belong here. Remove it.")
        own = inspect.signature(function).parameters.keys() - takes.keys()
        require_arguments(passes_on, [*(arguments.keys() - own), *_ELSEWHERE[:3]])
        if name == "backtest" and "origins" not in arguments:
            raise EpifemError("It needs 'origins', the dates to forecast from.")
    except EpifemError as error:
        raise EpifemError(f"[{name}]: {error}") from None
    return arguments


def _cases(table: Any, values: Values, where: str) -> Any:
    if isinstance(table, list):
        return [_cases(each, values, where) for each in table]
    if not isinstance(table, Mapping) or "source" not in table:
        raise EpifemError(f"{where} must be a table with source, time, column and kind.")
    arguments = {key: value for key, value in table.items() if (key, value) != ("type", "Cases")}
    return call_by_name(epifem.Cases, arguments | {"source": values.file(table["source"])}, where)


def _dotted(parameters: Any) -> Any:
    """The parameters with their dotted names restored: TOML reads diffusion.I as a table within a table."""
    if isinstance(parameters, list):
        return [_dotted(each) for each in parameters]
    if not isinstance(parameters, Mapping):
        return parameters
    found: dict[str, Any] = {}
    for name, value in parameters.items():
        nested = name in ("diffusion", "initial") and isinstance(value, Mapping)
        found |= {f"{name}.{key}": each for key, each in value.items()} if nested else {name: value}
    return found
