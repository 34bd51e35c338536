"""What a run was asked to do, as JSON data, and how two such requests differ."""

import hashlib
import json
from collections.abc import Iterator
from dataclasses import asdict
from typing import Any

import numpy as np

from epifem.domain.stratified import unstratified
from epifem.model.serialization import to_plain
from epifem.simulation.binding.problem import Problem
from epifem.simulation.settings import Settings

_ABSENT = object()
_DIGEST = "sha256:"


def identity(problem: Problem, initial: object) -> dict[str, Any]:
    """What tells one stored run from another.

    Functions and files count by their values on the nodes, so an edited file is a change.
    """
    domain = unstratified(problem.domain)
    if problem.earlier is not None:
        memory = {name: _digest(values) for name, values in problem.earlier.memory.items()}
        initial = {"time": problem.origin, "state": _digest(problem.earlier.densities), **memory}
    (model, start), arrays = to_plain([problem.model, initial], domain)

    def digested(value: Any) -> Any:
        if isinstance(value, list):
            return [digested(each) for each in value]
        if not isinstance(value, dict):
            return value
        if value.get("type") == "array":
            return _digest(arrays[value["name"]])
        return {key: digested(each) for key, each in value.items()}

    # Settings at their defaults are left out, so that a new setting changes no earlier run's identity.
    settings = {
        name: value
        for name, value in asdict(problem.settings).items()
        if name != "threads" and value != getattr(Settings, name, _ABSENT)
    }
    found = {
        "run": settings,
        "model": digested(model),
        "initial": digested(start),
        "domain": {
            "nodes": len(domain.points),
            "points": _digest(domain.points),
            "cells": _digest(domain.cells),
            "regions": domain.regions,
            "region of each node": _digest(domain.node_regions),
            "fields": {name: _digest(values) for name, values in domain.fields.items()},
        },
        # Tables compare equal in any order, but this one decides the rows of the files.
        "order of the flows": list(problem.model.flows),
    }
    return json.loads(json.dumps(found))


def _digest(array: np.ndarray) -> str:
    return _DIGEST + hashlib.sha256(np.ascontiguousarray(array, "<f8").tobytes()).hexdigest()[:32]


def differences(old: Any, new: Any, where: str = "") -> Iterator[str]:
    if where.endswith(".histogram") and isinstance(old, list):
        old = _merged_bins(*old)
    if isinstance(old, dict) and isinstance(new, dict):
        for key in old | new:
            default = getattr(Settings, key, None) if where == "run" else None
            missing = _ABSENT if default is None else default
            yield from differences(old.get(key, missing), new.get(key, missing), f"{where}.{key}".lstrip("."))
    elif isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
        for number, pair in enumerate(zip(old, new, strict=True), start=1):
            yield from differences(*pair, f"{where}[{number}]")
    elif old != new and not (old != old and new != new):  # NaN is no change from NaN
        before, after = _shown(old), _shown(new)
        yield f"{where} has other values" if before == after else f"{where} was {before} and is now {after}"


def _merged_bins(heights: list[float], edges: list[float]) -> list[list[float]]:
    """Format 1 kept neighbouring bins of one height apart. They make the same distribution as one bin."""
    firsts = [k for k, height in enumerate(heights) if k == 0 or height != heights[k - 1]]
    return [[heights[k] for k in firsts], [edges[k] for k in (*firsts, -1)]]


def _shown(value: Any) -> str:
    if value is _ABSENT:
        return "not given"
    if isinstance(value, str) and value.startswith(_DIGEST):
        return "an array"
    text = repr(value)
    return text if len(text) <= 100 else f"{text[:97]}..."
