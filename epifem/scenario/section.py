"""What the tables of a scenario have in common: strict types, and messages that say where and why."""

import typing
from typing import Any, TypeVar

import pydantic

from epifem.errors import EpifemError, suggest


class Section(pydantic.BaseModel):
    """A table whose keys are its fields. Types are checked here, and meanings where the values are used."""

    model_config = pydantic.ConfigDict(extra="forbid", strict=True, frozen=True)

    def given(self) -> dict[str, Any]:
        """The values of the keys that the file has. The rest take the defaults of the Python functions."""
        return self.model_dump(exclude_unset=True)


S = TypeVar("S", bound=Section)


def validated(kind: type[S], data: dict[str, Any]) -> S:
    try:
        return kind.model_validate(data)
    except pydantic.ValidationError as error:
        # A misspelt key also makes the intended one missing; the spelling is the cause.
        faults = sorted(error.errors(), key=lambda fault: fault["type"] != "extra_forbidden")
        raise EpifemError(_wording(kind, faults[0])) from None


def _subsections(kind: type[Section]) -> dict[str, type[Section]]:
    return {
        name: option
        for name, field in kind.model_fields.items()
        for option in (field.annotation, *typing.get_args(field.annotation))
        if isinstance(option, type) and issubclass(option, Section)
    }


def _wording(root: type[Section], fault: Any) -> str:
    kind, tables = root, []
    key, *rest = fault["loc"]
    while rest and key in _subsections(kind):
        kind = _subsections(kind)[key]
        tables.append(key)
        key, *rest = rest
    table = f"[{'.'.join(tables)}]" if tables else "the top level"
    if fault["type"] == "extra_forbidden":
        homes = [name for name, each in _subsections(root).items() if key in each.model_fields]
        hint = f"It belongs in [{homes[0]}]." if homes else suggest(key, kind.model_fields)
        return f"Unknown key {key!r} in {table}. {hint}"
    if fault["type"] == "missing":
        return f"{table} needs {key!r}." if tables else f"The table [{key}] is missing. Add it."
    wanted = (
        fault["msg"].removeprefix("Input ").replace("a valid ", "a ").replace("a integer", "a whole number")
    )
    if fault["type"] in ("dict_type", "model_type"):
        wanted = "should be a table"
    elif fault["type"] == "list_type" and isinstance(fault["input"], dict):
        wanted = f"should be a list of tables, each under [[{'.'.join([*tables, key])}]]"
    return f"{'.'.join([*tables, key])} {wanted}, not {fault['input']!r:.60}."
