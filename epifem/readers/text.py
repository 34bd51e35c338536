"""Text files in whatever encoding they were saved in."""

import codecs
import os
import re
from collections.abc import Iterable
from pathlib import Path

from epifem.errors import EpifemError, suggest, warn

# UTF-32 comes first because its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# What spreadsheets and editors write on Windows, DOS and old Macs, the commonest first.
_CODE_PAGES = (
    *(f"cp{number}" for number in (1252, 1250, 1251, 1253, 1254, 1255, 1256, 1257, 1258, 874, 850, 437)),
    *("mac_roman", "cp932", "gb18030", "cp949", "cp950"),
)


def existing_file(path: str | os.PathLike[str]) -> Path:
    """`path`, once it is known to be a file on this computer."""
    path = Path(path).expanduser()
    try:
        if path.is_file():
            return path
        if path.is_dir():
            raise EpifemError(f"{path} is a folder. Name a file in it.")
        neighbours = sorted(os.listdir(path.parent)) if path.parent.is_dir() else []
    except OSError as error:
        raise EpifemError(f"Cannot read {path}: {error.strerror}.") from error
    hint = suggest(path.name, neighbours)
    raise EpifemError(f"There is no file {path}. {hint if hint.startswith('Did') else 'Check the path.'}")


def read_text(
    path: str | os.PathLike[str], encoding: str | None = None, *, expect: Iterable[str] = ()
) -> str:
    """The text of a file, without byte-order mark and with every line ending as "\\n".

    A file that is not Unicode does not say which code page it uses. The one that spells most of the
    words in `expect` is taken; failing that, the likeliest, with a note.
    """
    path = existing_file(path)
    try:
        raw = path.read_bytes()
    except OSError as error:
        raise EpifemError(f"Cannot read {path}: {error.strerror}.") from error
    encoding = _marked_encoding(raw) or encoding or _unmarked_encoding(raw, path, expect)
    try:
        text = raw.decode(encoding)
    except LookupError:
        raise EpifemError(f"There is no encoding {encoding!r}. Try 'utf-8' or 'cp1252'.") from None
    except UnicodeError as error:
        raise EpifemError(f"{path} is not {encoding} text ({error}). Save it again as UTF-8.") from None
    text = text.lstrip("\ufeff").rstrip("\x1a\0")  # DOS programs end a file with Ctrl-Z
    if "\0" in text:
        raise EpifemError(f"{path} is not a text file. Save it as UTF-8 text.")
    return re.sub(r"\r*\n|\r", "\n", text)


def _marked_encoding(raw: bytes) -> str | None:
    return next((encoding for mark, encoding in _MARKS if raw.startswith(mark)), None)


def _unmarked_encoding(raw: bytes, path: Path, expect: Iterable[str]) -> str:
    # In UTF-16 every digit, separator and line ending has a zero byte, always on the same side.
    even, odd = raw[0:4096:2].count(0), raw[1:4096:2].count(0)
    if max(even, odd) > 10 * min(even, odd) + min(len(raw), 4096) // 20:
        return "utf-16-le" if odd > even else "utf-16-be"
    if not raw or _decoded(raw, "utf-8"):
        return "utf-8"
    if b"\0" in raw:
        return "latin-1"  # decodes anything, so that the caller can say that this is not text
    patched = raw.decode("utf-8", "replace")
    if len(re.findall(r"[^\x00-\x7f]", patched)) > 3 * patched.count("\ufffd"):
        line = patched.count("\n", 0, patched.index("\ufffd")) + 1
        raise EpifemError(f"{path.name} is UTF-8 but for a stray byte in line {line}. Retype that line.")

    readings = {page: text for page in _CODE_PAGES if (text := _decoded(raw, page))}
    words = {word.casefold() for word in expect if not word.isascii()}
    spelt = {page: sum(map(text.casefold().__contains__, words)) for page, text in readings.items()}
    if any(spelt.values()):
        return max(spelt, key=spelt.__getitem__)
    page = "cp1252" if _looks_western(readings.get("cp1252", "")) else _likeliest(raw)
    warn(f"{path.name} is not UTF-8 and was read as {page}. If letters look wrong, save it as UTF-8.")
    return page


def _decoded(raw: bytes, encoding: str) -> str:
    try:
        return raw.decode(encoding)
    except UnicodeError:
        return ""


def _looks_western(text: str) -> bool:
    """Whether accents come singly, as in Latin words. Detectors are unreliable on so little evidence."""
    return bool(text) and not re.search(r"[^\x00-\x7f\xa0]{3}", text)


def _likeliest(raw: bytes) -> str:
    from charset_normalizer import from_bytes

    best = from_bytes(raw, cp_isolation=list(_CODE_PAGES)).best()
    return best.encoding if best else "latin-1"
