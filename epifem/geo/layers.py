"""The layers of a GIS file, read through GDAL."""

from __future__ import annotations

import re
import warnings
import zipfile
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np

from epifem.errors import EpifemError, warn
from epifem.geo.text import read_text

_JSON = (".geojson", ".json", ".topojson")
_SUFFIXES = (".shp", ".gpkg", ".kml", ".kmz", ".fgb", *_JSON)
_FORMATS = "GeoJSON, TopoJSON, a Shapefile, GeoPackage, KML or FlatGeobuf"


@dataclass(frozen=True)
class Layer:
    """One table of features. `data` is what GDAL opens: a path, or the file's bytes."""

    name: str
    data: str | bytes
    index: int
    file: str
    kind: str | None
    folder: bool

    def fields(self) -> list[str]:
        import pyogrio

        return list(_gdal(self.file, pyogrio.read_info, self.data, layer=self.index, encoding=None)["fields"])

    def read(self, encoding: str | None = None) -> tuple[dict[str, np.ndarray], np.ndarray, Any]:
        """The attribute columns, the shapely geometries and the CRS."""
        import shapely
        from pyogrio.raw import read

        shapefile = isinstance(self.data, str) and self.data.lower().endswith((".shp", ".dbf"))
        options = {"layer": self.index, "force_2d": True, "datetime_as_string": True}
        # Code page files are often missing or wrong, so take the bytes as they are and judge them.
        guess = shapefile and encoding is None
        stated = _gdal(self.file, _stated_encoding, self.data) if guess else None
        options["encoding"] = "ISO-8859-1" if guess else encoding if shapefile else None
        about, ids, shapes, columns = _gdal(self.file, read, self.data, return_fids=True, **options)
        table = dict(zip(about["fields"], columns, strict=True))
        if guess:
            table = _decode(table, stated, self.file)
        with np.errstate(invalid="ignore"):
            geometries = shapely.from_wkb([None] * len(ids) if shapes is None else shapes, on_invalid="fix")
        return table, geometries, about["crs"]


def layers(path: Path) -> list[Layer]:
    """Every layer of a file, or of the files in a zip archive."""
    import pyogrio

    found = []
    for name, data in _datasets(path):
        listed = _gdal(path.name, pyogrio.list_layers, data)
        folder = name.lower().endswith((".kml", ".kmz"))
        for index, (inner, kind) in enumerate(listed):
            label = inner if len(listed) > 1 else str(PurePosixPath(name).with_suffix(""))
            found.append(Layer(label, data, index, path.name, kind, folder))
    if not found:
        raise EpifemError(f"{path.name} holds no features. Give {_FORMATS}.")
    return found


def _datasets(path: Path) -> list[tuple[str, str | bytes]]:
    suffix = path.suffix.lower()
    if suffix == ".zip":
        try:
            with zipfile.ZipFile(path) as archive:
                members = [PurePosixPath(name) for name in archive.namelist()]
        except (OSError, zipfile.BadZipFile) as error:
            raise EpifemError(f"Cannot read {path.name} ({error}). Download or zip it again.") from None
        return [
            (str(member), f"/vsizip/{{{path.resolve()}}}/{member}")
            for member in members
            if member.suffix.lower() in _SUFFIXES
            and "__MACOSX" not in member.parts
            and not member.name.startswith(".")
        ]
    if suffix in _JSON:
        return [(path.name, read_text(path).strip().encode())]
    if suffix == ".kml":
        return [(path.name, _kml(path))]
    if suffix not in (*_SUFFIXES, ".dbf"):
        hint = " Name the .shp file." if suffix in (".shx", ".prj", ".cpg") else ""
        raise EpifemError(
            f"{path.name} is not in a GIS format that epifem reads.{hint or f' Give {_FORMATS}.'}"
        )
    if suffix == ".shp" and not any(path.with_suffix(each).exists() for each in (".shx", ".SHX")):
        raise EpifemError(
            f"{path.with_suffix('.shx').name} is missing. Keep a Shapefile's .shp, .shx, .dbf and .prj "
            "together."
        )
    return [(path.name, str(path.resolve()))]


def _kml(path: Path) -> bytes:
    with path.open("rb") as file:
        declared = re.match(rb"""\s*<\?xml[^>]*encoding=["'](?!utf)([\w-]+)""", file.read(200), re.IGNORECASE)
    text = read_text(path, declared[1].decode() if declared else None)
    return re.sub(r"^<\?xml[^>]*>", '<?xml version="1.0" encoding="UTF-8"?>', text.strip()).encode()


def _gdal(file: str, function: Any, *arguments: Any, **options: Any) -> Any:
    try:
        # GDAL remarks on ring order, open rings and M values, which are all dealt with later.
        with warnings.catch_warnings(action="ignore"):
            return function(*arguments, **options)
    except (RuntimeError, ValueError, LookupError, OSError) as error:
        reason = re.sub(r"'?/vsimem/[^\s']*'?", "it", str(error)).split("; It might help")[0].rstrip(". ")
        raise EpifemError(
            f"Cannot read {file} ({reason[:200]}). It may be cut short or damaged. Export it again as "
            f"{_FORMATS}."
        ) from None


def _stated_encoding(path: str) -> str:
    import pyogrio

    try:
        about = pyogrio.read_info(path)
    except UnicodeError:
        return ""
    return (about["layer_metadata"] or {}).get("SOURCE_ENCODING") or _code_page(path)


def _code_page(path: str) -> str:
    files = (Path(path).with_suffix(suffix) for suffix in (".cpg", ".CPG"))
    return next((file.read_text("latin-1").strip() for file in files if file.is_file()), "")


def _decode(table: dict[str, np.ndarray], stated: str | None, file: str) -> dict[str, np.ndarray]:
    """Text that was read as Latin-1, in its true encoding. Other code pages are next to never valid UTF-8."""

    def recode(value: Any, encoding: str) -> Any:
        return value.encode("latin-1").decode(encoding) if isinstance(value, str) else value

    for encoding in ("utf-8", stated or "utf-8", "cp1252", "latin-1"):
        try:
            decoded = {
                recode(name, encoding): np.array([recode(each, encoding) for each in column], object)
                if column.dtype == object
                else column
                for name, column in table.items()
            }
        except (UnicodeError, LookupError):
            continue
        if encoding not in ("utf-8", stated):
            warn(f"{file} was read as {encoding}. If letters look wrong, name its code page in a .cpg file.")
        return decoded
    return table
