"""Users' names as text in each format, and numbers as people read them."""

import math
import re
from collections.abc import Callable, Iterable
from xml.sax.saxutils import quoteattr

# XML 1.0 has no way to write these, not even escaped.
_NOT_IN_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


def xml_attribute(text: str) -> str:
    """`text` as the value of an XML attribute, quotes included."""
    return quoteattr(_NOT_IN_XML.sub("\ufffd", text), {'"': "&quot;"})


def spreadsheet_text(text: str) -> str:
    """`text` with an apostrophe in front if a spreadsheet would run it as a formula."""
    return "'" + text if text.lstrip().startswith(("=", "+", "-", "@")) else text


def plot_text(text: str) -> str:
    """`text` such that matplotlib does not read it as mathematics."""
    return text.replace("$", r"\$")


def unused(name: str, taken: Iterable[str], key: Callable[[str], str] = str) -> str:
    """`name`, followed by as many underscores as it takes to differ from those `taken`."""
    keys = {key(each) for each in taken}
    while key(name) in keys:
        name += "_"
    return name


def number(value: float) -> str:
    """A number as text, to three significant digits and with the thousands written out: 1,230,000, 0.0123."""
    if not math.isfinite(value):
        return "undefined"
    rounded = float(f"{value:.3g}")
    return f"{rounded:,.0f}" if 1000 <= abs(rounded) < 1e12 else f"{rounded:g}"
