"""Every public function, method and class explains its parameters and has an example that runs."""

import doctest
import inspect
import re

import pytest

import epifem as ef
from epifem.results.plots import Plots

# Users get these from a function, and do not make them.
RETURNED = (ef.Result, Plots, ef.R0, ef.Growth, ef.Fit, ef.Assimilation, ef.Forecast, ef.Backtest, ef.Control)


def documented(name, value):
    """(name, function or class) for `value` and all that is public in it."""
    if inspect.ismodule(value):
        members = value.__all__
    elif inspect.isclass(value):
        yield name, value
        members = [each for each in vars(value) if each[0] != "_"]
    else:
        members = []
        if inspect.isroutine(value) and callable(value):
            yield name, value
    for member in members:
        yield from documented(f"{name}.{member}", getattr(value, member))


PUBLIC = dict([*documented("ef", ef), *documented("Plots", Plots)])
each_name = pytest.mark.parametrize("name", PUBLIC)


def section(value, title):
    found = re.search(rf"(?ms)^{title}\n-+\n(.*?)(?=^[\w ]+\n-+$|\Z)", inspect.cleandoc(value.__doc__ or ""))
    return found[1] if found else ""


def entries(value, title):
    """The names that a section lists, each with a description under it."""
    heads = re.findall(r"(?m)^(\S[^:\n]*).*\n    \S", section(value, title))
    return {name.strip(" *") for head in heads for name in head.split(",")}


def parameters(value):
    if value in RETURNED or (inspect.isclass(value) and issubclass(value, Exception)):
        return {}
    return {name: each for name, each in inspect.signature(value).parameters.items() if name != "self"}


def test_functions_methods_and_classes_are_found():
    assert {"ef.simulate", "ef.Domain.disk", "ef.Model", "ef.models.sir", "Plots.map"} <= PUBLIC.keys()


@each_name
def test_the_docstring_is_complete(name):
    value = PUBLIC[name]
    assert entries(value, "Parameters") == set(parameters(value))
    assert (
        inspect.isclass(value)
        or value.__annotations__["return"] in (None, "None")
        or entries(value, "Returns")
    )
    assert ">>> " in section(value, "Examples")


@each_name
def test_no_type_is_left_open(name):
    value = PUBLIC[name]
    types = {key: each.annotation for key, each in parameters(value).items()}
    if not inspect.isclass(value):
        types["return"] = inspect.signature(value).return_annotation
    open_types = r"(typing\.)?Any( \| None)?|typing\.Optional\[typing\.Any\]|.*inspect\._empty.*"
    assert [key for key, kind in types.items() if re.fullmatch(open_types, str(kind))] == []


@pytest.mark.slow
@each_name
def test_the_example_runs(name, tmp_path, monkeypatch):
    import matplotlib.pyplot as plt

    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, {}, name, None, None)
    report = []
    runner = doctest.DocTestRunner(verbose=False, optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    failed, tried = runner.run(example, out=report.append)
    plt.close("all")
    assert tried and not failed, "".join(report)
