"""What GDAL lets pass in a Shapefile: missing or shortened parts, and text in an unknown code page."""

import re
import zipfile
from pathlib import Path

import numpy as np

from epifem.errors import EpifemError, warn

Location = Path | zipfile.Path
_LANGUAGES = {
    **{1: 437, 2: 850, 3: 1252, 19: 932, 38: 866, 77: 936, 78: 949, 79: 950, 80: 874, 87: 1252},
    **{100: 852, 101: 866, 200: 1250, 201: 1251, 202: 1254, 203: 1253, 204: 1257},
}


def _part(folder: Location, stem: str, suffix: str) -> Location | None:
    return next(
        (part for end in (suffix, suffix.upper()) if (part := folder / f"{stem}{end}").exists()), None
    )


def require_whole(folder: Location, name: str) -> None:
    """GDAL gives the shapes beyond the end of a shortened file as empty ones."""
    stem = Path(name).stem
    if _part(folder, stem, ".shx") is None:
        raise EpifemError(f"{stem}.shx is missing. Keep a Shapefile's .shp, .shx, .dbf and .prj together.")
    with (folder / name).open("rb") as file:
        stated = 2 * int.from_bytes(file.read(28)[24:], "big")
        if file.seek(0, 2) < stated:
            raise EpifemError(f"{name} is cut short. Download or export it again.")


def code_page(folder: Location, name: str) -> str | None:
    """The encoding that the .cpg file names, or else the language byte of the .dbf file."""
    stem = Path(name).stem
    if part := _part(folder, stem, ".cpg"):
        text = part.read_bytes().decode("ascii", "ignore").replace("\0", "").strip()
        text = re.sub(r"^8859-?(\d+)$", r"iso8859-\1", text)
        return re.sub(r"(?i)^(?:ANSI|OEM)? ?(\d+)$", r"cp\1", text)
    if part := _part(folder, stem, ".dbf"):
        with part.open("rb") as file:
            page = _LANGUAGES.get(int.from_bytes(file.read(30)[29:]))
        return f"cp{page}" if page else None
    return None


def decode(table: dict[str, np.ndarray], stated: str | None, file: str) -> dict[str, np.ndarray]:
    """Text that was read as Latin-1, in its true encoding. Other code pages are next to never valid UTF-8."""

    def recode(value: object, encoding: str) -> object:
        return value.encode("latin-1").decode(encoding) if isinstance(value, str) else value

    for encoding in ("utf-8", stated or "utf-8", "cp1252", "latin-1"):
        try:
            decoded = {
                str(recode(name, encoding)): np.array([recode(each, encoding) for each in column], object)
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
