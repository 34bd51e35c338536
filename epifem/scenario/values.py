"""What a scenario adds to the plain vocabulary: relative paths, named kernels, and series from tables."""

import functools
import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from epifem.data.contacts import Contacts
from epifem.data.spatial import Points, Raster, Table
from epifem.data.trips import Trips
from epifem.errors import EpifemError
from epifem.model import kernels
from epifem.model.serialization import from_plain, require_arguments
from epifem.model.strata import Strata
from epifem.model.temporal import Series
from epifem.readers.text import existing_file


@dataclass(frozen=True)
class Values:
    """Turns the values in a scenario file that lies in `folder` into their Python counterparts."""

    folder: Path

    def __call__(self, plain: Any, where: str) -> Any:
        builders = {
            **public_functions(kernels),
            "Table": self._with_file(Table, "source"),
            "Points": self._with_file(Points, "source"),
            "Raster": self._with_file(Raster, "path"),
            "Series": self._series,
            "Trips": self._with_sources(Trips, "source"),
            "Contacts": self._with_sources(Contacts, "source", "population"),
            "Strata": self._with_sources(Strata, "shares", "contacts"),
        }
        return from_plain(_with_none(plain), builders=builders, where=where)

    def each(self, table: Mapping[str, Any], where: str) -> dict[str, Any]:
        """A table of values under the user's own names, of which "type" may be one."""
        return {name: self(plain, f"{where}.{name}") for name, plain in table.items()}

    def file(self, name: Any) -> Path:
        """An existing file, named relative to the scenario with either kind of slash."""
        if not isinstance(name, str):
            raise EpifemError(f"Give the name of a file in quotation marks, not {name!r}.")
        return existing_file(self.folder / Path(name.replace("\\", "/")).expanduser())

    def _with_file(self, kind: Callable[..., Any], key: str) -> Callable[..., Any]:
        @functools.wraps(kind, updated=())
        def build(**arguments: Any) -> Any:
            return kind(**{**arguments, key: self.file(arguments[key])})

        return build

    def _with_sources(self, kind: Callable[..., Any], *keys: str) -> Callable[..., Any]:
        """For arguments that are the data itself, a file's name or, for contacts, a table of names."""

        def found(key: str, value: Any) -> Any:
            if key == "contacts" and isinstance(value, Mapping):
                return {setting: found(key, each) for setting, each in value.items()}
            return self.file(value) if key in keys and isinstance(value, str) else value

        @functools.wraps(kind, updated=())
        def build(**arguments: Any) -> Any:
            return kind(**{key: found(key, value) for key, value in arguments.items()})

        return build

    def _series(self, **arguments: Any) -> Series:
        build = self._with_file(Series.from_table, "source") if "source" in arguments else Series
        require_arguments(build, arguments)
        return build(**arguments)


def public_functions(module: Any) -> dict[str, Callable[..., Any]]:
    """What a module offers to be called by name."""
    own = [
        name
        for name, each in vars(module).items()
        if getattr(each, "__module__", "").startswith(module.__name__)
    ]
    members = {name: getattr(module, name) for name in getattr(module, "__all__", own) if name[0] != "_"}
    return {name: each for name, each in members.items() if inspect.isfunction(each)}


def _with_none(plain: Any) -> Any:
    """The data with None in place of empty text, since TOML cannot say None."""
    if isinstance(plain, Mapping):
        return {key: _with_none(each) for key, each in plain.items()}
    if isinstance(plain, list):
        return [_with_none(each) for each in plain]
    return None if plain == "" else plain
