"""Whatever is public must keep working, so it is pinned in public_api.txt.

After adding to it on purpose, run `python tests/test_public_api.py` to rewrite that file.
"""

import dataclasses
import inspect
from pathlib import Path

import epifem as ef
from epifem.cli import main
from epifem.results.plots import Plots
from epifem.scenario.document import Document
from epifem.scenario.section import _subsections

PINNED = Path(__file__).with_name("public_api.txt")
# Users get these from a function, and do not make them.
RETURNED = [ef.Result, Plots, ef.R0, ef.Growth, ef.Fit, ef.Assimilation, ef.Forecast, ef.Backtest, ef.Control]


def signature(function):
    found = inspect.signature(function)
    parameters = [
        each.replace(annotation=each.empty) for name, each in found.parameters.items() if name != "self"
    ]
    return str(inspect.Signature(parameters))


def describe(name, value):
    if inspect.ismodule(value):
        for each in value.__all__:
            yield from describe(f"{name}.{each}", getattr(value, each))
        return
    if not callable(value) or value in RETURNED or (inspect.isclass(value) and issubclass(value, Exception)):
        yield name
    else:
        yield name + signature(value)
    if inspect.isclass(value):
        fields = [each.name for each in dataclasses.fields(value)] if dataclasses.is_dataclass(value) else []
        for member in sorted({*vars(value), *(fields if value in RETURNED else [])}):
            if member[0] != "_" and (value in RETURNED or member not in fields):
                yield from describe(f"{name}.{member}", getattr(value, member, None))


def keys(table, section):
    yield f"[{table}] {' '.join(section.model_fields)}"
    for name, inner in _subsections(section).items():
        yield from keys(f"{table}.{name}".lstrip("."), inner)


def public():
    for name in ef.__all__:
        yield from describe(name, getattr(ef, name))
    yield from describe("Plots", Plots)
    for name, command in main.commands.items():
        yield f"epifem {name} {' '.join('/'.join(each.opts) for each in command.params)}"
    yield from keys("", Document)


def test_the_public_surface_is_as_pinned():
    assert list(public()) == PINNED.read_text(encoding="utf-8").splitlines()


def test_the_manual_lists_every_public_name():
    page = (Path(__file__).parents[1] / "docs" / "api.md").read_text(encoding="utf-8")
    assert [name for name in ef.__all__ if f"`{name}" not in page] == []


if __name__ == "__main__":
    PINNED.write_text("\n".join(public()) + "\n", encoding="utf-8")
