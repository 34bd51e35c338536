"""The layers of a GIS file, read through GDAL."""

from __future__ import annotations

import atexit
import json
import os
import re
import shutil
import tempfile
import warnings
import zipfile
import zlib
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np

from epifem.errors import EpifemError, listing
from epifem.readers import shapefiles
from epifem.readers.archives import contents, is_packed, unpacked
from epifem.readers.text import existing_file, read_text

_JSON = (".geojson", ".json", ".topojson")
_SUFFIXES = (".shp", ".gpkg", ".kml", ".kmz", ".fgb", *_JSON)
_FORMATS = "GeoJSON, TopoJSON, a Shapefile, GeoPackage, geodatabase, KML or FlatGeobuf"


@dataclass(frozen=True)
class Layer:
    """One table of features. `data` is what GDAL opens: a path, or the file's bytes."""

    name: str
    data: str | bytes
    index: int
    file: str
    kind: str | None
    folder: bool = False
    code_page: str | None = None

    def fields(self) -> list[str]:
        import pyogrio

        return list(_gdal(self.file, pyogrio.read_info, self.data, layer=self.index, encoding=None)["fields"])

    def read(self, encoding: str | None = None) -> tuple[dict[str, np.ndarray], np.ndarray, Any]:
        """The attribute columns, the shapely geometries and the CRS."""
        import shapely
        from pyogrio.raw import read

        shapefile = isinstance(self.data, str) and self.data.lower().endswith((".shp", ".dbf"))
        options: dict[str, Any] = {"layer": self.index, "force_2d": True, "datetime_as_string": True}
        # Code page files are often missing or wrong, so take the bytes as they are and judge them.
        guess = shapefile and encoding is None
        options["encoding"] = "ISO-8859-1" if guess else encoding if shapefile else None
        about, ids, shapes, columns = _gdal(self.file, read, self.data, return_fids=True, **options)
        table = dict(zip(about["fields"], columns, strict=True))
        if guess:
            table = shapefiles.decode(table, self.code_page, self.file)
        with np.errstate(invalid="ignore"):
            geometries = shapely.from_wkb([None] * len(ids) if shapes is None else shapes, on_invalid="fix")
        drawn = _drawn(self.data)
        if drawn is None:
            drawn = [] if shapes is None else [each is not None for each in shapes]
        elif len(drawn) != len(ids):
            raise EpifemError(
                f'{self.file} lists {len(drawn):,} features, but only {len(ids):,} have "type": "Feature". '
                "Correct the others."
            )
        for row, (expected, geometry) in enumerate(zip(drawn, geometries, strict=False), start=1):
            if expected and geometry is None:
                raise EpifemError(
                    f"The geometry of feature {row} in {self.file} is damaged. Correct or remove it."
                )
        return table, geometries, about["crs"]


def _drawn(data: str | bytes) -> list[bool] | None:
    """Whether each feature of a GeoJSON text has a geometry. GDAL silently skips what it cannot parse."""
    try:
        features = (
            json.loads(data)["features"]
            if isinstance(data, bytes) and b'"FeatureCollection"' in data
            else None
        )
        return None if features is None else [_has_coordinates(each.get("geometry")) for each in features]
    except (ValueError, LookupError, TypeError, AttributeError):
        return None


def _has_coordinates(geometry: Any) -> bool:
    return bool(geometry and geometry.get("coordinates"))


def layers(source: str | os.PathLike[str]) -> list[Layer]:
    """Every layer of a file or a geodatabase, or of those in an archive."""
    import pyogrio

    path = Path(source).expanduser()
    if not (path.suffix.lower() == ".gdb" and path.is_dir()):
        path = existing_file(path)
    found = []
    for name, data, page in _datasets(path):
        listed = _gdal(path.name, pyogrio.list_layers, data)
        folder = name.lower().endswith((".kml", ".kmz"))
        for index, (inner, kind) in enumerate(listed):
            label = inner if len(listed) > 1 else str(PurePosixPath(name).with_suffix(""))
            found.append(Layer(label, data, index, path.name, kind, folder, page))
    if not found:
        held = f", only {listing(each.name for each in contents(path))}" if is_packed(path) else ""
        raise EpifemError(f"{path.name} holds no features{held}. Give {_FORMATS}.")
    return found


def _datasets(path: Path) -> list[tuple[str, str | bytes, str | None]]:
    """The name of each, what GDAL opens, and the code page that it states."""
    suffix = path.suffix.lower()
    if suffix in _JSON:
        return [(path.name, read_text(path).strip().encode(), None)]
    if suffix == ".kml":
        return [(path.name, _kml(path), None)]
    if is_packed(path) and suffix != ".zip":
        if any(each.suffix.lower() in (".shp", ".gdbtable") for each in contents(path)):
            raise EpifemError(f"{path.name} holds a map in several files. Unpack it, or pack it as a zip.")
        with unpacked(path, _SUFFIXES, "map") as files:
            return [
                (name, data if isinstance(data, bytes) else Path(data).read_bytes(), page)
                for file in files
                for name, data, page in _datasets(file)
            ]
    if suffix not in (*_SUFFIXES, ".dbf", ".zip", ".gdb"):
        hint = "Name the .shp file." if suffix in (".shx", ".prj", ".cpg") else f"Give {_FORMATS}."
        raise EpifemError(f"{path.name} is not in a GIS format that epifem reads. {hint}")
    try:
        if suffix != ".zip":
            return [(path.name, _literal(path.resolve()), _checked(path.parent, path.name))]
        with zipfile.ZipFile(path) as archive:
            return [
                (
                    str(member),
                    f"/vsizip/{{{path.resolve()}}}/{member}",
                    _checked(_within(archive, member), member.name),
                )
                for member in dict.fromkeys(map(_dataset_of, archive.namelist()))
                if member.suffix.lower() in (*_SUFFIXES, ".gdb")
                and "__MACOSX" not in member.parts
                and not member.name.startswith(".")
            ]
    except (OSError, RuntimeError, zipfile.BadZipFile, zlib.error) as error:
        raise EpifemError(f"Cannot read {path.name} ({error}). Download or save it again.") from None


def _dataset_of(name: str) -> PurePosixPath:
    """A geodatabase is a folder of files."""
    member = PurePosixPath(name)
    return member.parent if member.parent.suffix.lower() == ".gdb" else member


def _literal(path: Path) -> str:
    """What GDAL opens. pyogrio reads a plain path as a URL, in which "!" and ";" have a meaning."""
    if not re.search("[!;]", str(path)):
        return str(path)
    if path.is_file():
        return f"/vsisubfile/0,{path}"
    folder = tempfile.mkdtemp(prefix="epifem-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return str(shutil.copytree(path, Path(folder, f"copy{path.suffix}")))


def _within(archive: zipfile.ZipFile, member: PurePosixPath) -> zipfile.Path:
    return zipfile.Path(archive, str(member).removesuffix(member.name))


def _checked(folder: shapefiles.Location, name: str) -> str | None:
    if name.lower().endswith(".shp"):
        shapefiles.require_whole(folder, name)
    return shapefiles.code_page(folder, name) if name.lower().endswith((".shp", ".dbf")) else None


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
        reason = re.sub(r"'?/vsimem/[^\s']*'? ?", "", str(error)).split("; It might help")[0].rstrip(". ")
        raise EpifemError(
            f"Cannot read {file} ({reason[:200]}). It may be cut short or damaged. Export it again as "
            f"{_FORMATS}."
        ) from None
