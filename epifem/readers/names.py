"""Matching the names and codes that people type to those of regions and columns."""

import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence

from epifem.errors import EpifemError, warn

AMBIGUOUS = -2
UNKNOWN = -1


def tidy(name: object) -> str:
    """`name` without invisible characters and with single spaces."""
    text = unicodedata.normalize("NFKC", str(name))
    return " ".join("".join(c for c in text if unicodedata.category(c) != "Cf").split())


def _caseless(name: object) -> str:
    text = tidy(name).casefold()
    # Spreadsheets turn the code 012 into 12, and data frames turn that into 12.0.
    code = re.fullmatch(r"0*(\d+)(\.0)?", text)
    return code[1] if code else text


def _letters(name: object) -> str:
    """Only the letters and digits, without accents: "Côte d’Or" and "COTE-D'OR" agree."""
    text = unicodedata.normalize("NFKD", _caseless(name)).replace("ı", "i")
    text = re.sub(r"(?<=\d)\W+(?=\d)", "/", text)  # 1.11 and 11.1 are different codes
    # Vowel signs of Indic scripts are marks too, but they tell names apart.
    return "".join(c for c in text if c.isalnum() or c == "/" or _is_vowel_sign(c)).replace("ʼ", "")


def _is_vowel_sign(character: str) -> bool:
    return unicodedata.category(character).startswith("M") and not unicodedata.combining(character)


def match_names(names: Iterable[object], known: Iterable[object]) -> list[int]:
    """For each name its position in `known`, or UNKNOWN, or AMBIGUOUS if several fit equally well.

    An exact match wins, then one up to case, spaces and leading zeros, then one up to accents and
    punctuation. Nothing looser is accepted: a near miss may be another place.
    """
    known = list(known)
    indexes = []
    for form in (str, _caseless, _letters):
        index: dict[str, int] = {}
        for position, name in enumerate(known):
            key = form(name)
            index[key] = AMBIGUOUS if key in index else position
        index.pop("", None)
        indexes.append((form, index))

    texts = [str(name) for name in names]
    found = {
        text: next((index[form(text)] for form, index in indexes if form(text) in index), UNKNOWN)
        for text in set(texts)
    }
    return [found[text] for text in texts]


def match_regions(
    keys: Sequence[str], column: str, regions: Sequence[str], codes: Mapping[str, Sequence[str]]
) -> tuple[list[int], Sequence[str]]:
    """The region of each key in a table's `column`, as `match_names` gives it, and the labels that were used.

    The keys may be the regions' names or any of their `codes` ({attribute: text per region}), but the
    whole column is read one way, because the code 12 may belong to two regions in two numberings.
    """
    labels: dict[str | None, Sequence[str]] = {None: regions}
    labels.update(codes.items())
    matches = {attribute: match_names(keys, texts) for attribute, texts in labels.items()}
    covered = {attribute: len({i for i in found if i >= 0}) for attribute, found in matches.items()}
    best = [attribute for attribute in labels if covered[attribute] == max(covered.values())]
    namesakes = [each for each in codes if covered[each] and _letters(each) == _letters(column)]
    chosen = next((each for each in namesakes if each in best or None not in best), best[0])
    if chosen is not None and chosen not in namesakes:
        rivals = [each for each in best if matches[each] != matches[chosen]]
        if rivals:
            raise EpifemError(
                f"The column {column!r} fits both the regions' {chosen!r} and their {rivals[0]!r}, which "
                "number them differently. Give the column the name of the one that it holds."
            )
        if all(key.isdecimal() for key, i in zip(keys, matches[chosen], strict=True) if i >= 0):
            warn(f"The numbers in the column {column!r} were matched to the regions' {chosen!r}.")
    return matches[chosen], labels[chosen]
