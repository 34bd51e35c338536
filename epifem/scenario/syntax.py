"""TOML as editors and word processors save it."""

import re
import tomllib
from pathlib import Path
from typing import Any

from epifem.errors import EpifemError
from epifem.readers.text import read_text

# Keys that hold the name of a file.
PATH_KEYS = ("source", "path", "boundary", "solid", "mesh")

_QUOTED_PATH = re.compile(rf'\b(?:{"|".join(PATH_KEYS)})\s*=\s*"[^"\n]*"')
_HINTS = (
    (r"[“”‘’«»]", 'Use straight quotation marks, as in "text".'),
    (r"\\", "Write / for a backslash, or put the text in 'single quotes'."),
    (
        r"=\s*-?\d+[, ]\d+[\d, .]*(#|$|\}|(?<=[, ])[A-Za-z_])",
        "Write numbers with a decimal point and no separators, as in 1234.5.",
    ),
    (r"\{[^}]*$", "A { ... } table must end on the line where it starts."),
    (r"\b(True|False|TRUE|FALSE)\b", "Write true and false in lower case."),
    (r"=\s*[^\s\d\"'\[{+-]", "Text and formulas go in quotation marks."),
    (
        r"(^|[{,])\s*([^=\"\[{,]*[^\sA-Za-z0-9_.=\"{,\[\]-]|\w+ \w)[^=\"{,]*=",
        "Put such a name in quotation marks.",
    ),
)


def read_toml(path: Path, encoding: str | None = None) -> dict[str, Any]:
    # In TOML "data\towns.csv" holds a tab, which nobody means.
    text = _QUOTED_PATH.sub(
        lambda found: re.sub(r"\\\\|\\(?!u[0-9a-fA-F]{4})", "/", found[0]), read_text(path, encoding)
    )
    try:
        # Text copied from a web page has non-breaking spaces.
        return tomllib.loads(text.replace("\xa0", " "))
    except tomllib.TOMLDecodeError as error:
        raise EpifemError(_explanation(path, text, str(error))) from None
    except RecursionError:
        raise EpifemError(f"{path.name} nests its brackets too deeply to be a scenario.") from None


def _explanation(path: Path, text: str, complaint: str) -> str:
    found = re.search(r"at line (\d+)", complaint)
    line = (text.split("\n")[int(found[1]) - 1] if found else text.rstrip().rpartition("\n")[2]).strip()
    if re.search("twice|overwrite", complaint):
        hint = "Give each key and [table] once. A list of tables, such as noise, takes [[double]] brackets."
    else:
        hint = next((hint for pattern, hint in _HINTS if re.search(pattern, line)), "Correct the line.")
    return f"{path.name} is not valid TOML: {complaint}.\n    {line[:200]}\n{hint}"
