import pytest

from epifem import EpifemError, EpifemWarning
from epifem.readers.names import AMBIGUOUS, UNKNOWN, match_names, match_regions


@pytest.mark.parametrize(
    ("typed", "known"),
    [
        (" BAS-SASSANDRA\xa0", "Bas-Sassandra"),
        ("Cote d’Or", "Côte-d'Or"),
        ("Valle\u0301e", "Vallée"),
        ("ΚΡΗΤΗ", "Κρήτη"),
        ("AYDIN", "Aydın"),
        (12, "012"),
        ("012", "12"),
        (12.0, "012"),
        ("\u200bLodi", "Lodi"),
    ],
)
def test_other_spellings_match(typed, known):
    assert match_names([typed], ["Elsewhere", known]) == [1]


@pytest.mark.parametrize(
    ("typed", "known"), [("Niger", "Nigeria"), ("1.11", "11.1"), ("120", "12"), ("", "-"), ("पाली", "पोल")]
)
def test_other_places_do_not(typed, known):
    assert match_names([typed], [known]) == [UNKNOWN]


def test_the_closest_form_wins_and_ties_are_not_guessed():
    assert match_names(["Peña", "PENA", "Pèna"], ["Pena", "Peña"]) == [1, 0, AMBIGUOUS]


def test_a_column_is_read_by_one_numbering():
    regions, codes = ["A", "B", "C"], {"id": ["1", "2", "3"], "istat": ["3", "1", "2"]}
    assert match_regions(["1", "2", "3"], "ISTAT", regions, codes)[0] == [1, 2, 0]
    with pytest.raises(EpifemError, match="number them differently"):
        match_regions(["1", "2", "3"], "code", regions, codes)
    with pytest.warns(EpifemWarning, match="matched to the regions' 'id'"):
        assert match_regions(["2", "1"], "code", regions, {"id": codes["id"]})[0] == [1, 0]
