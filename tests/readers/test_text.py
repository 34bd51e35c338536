import codecs

import pytest

from epifem import EpifemError, EpifemWarning
from epifem.readers.text import read_text

TEXT = "région,n\nVallée du Bandama,12\n"


@pytest.fixture
def saved(tmp_path):
    def save(raw):
        (tmp_path / "table.csv").write_bytes(raw)
        return tmp_path / "table.csv"

    return save


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r", "\r\r\n"])
def test_unicode_in_any_form(saved, encoding, ending):
    assert read_text(saved(TEXT.replace("\n", ending).encode(encoding))) == TEXT


@pytest.mark.parametrize(
    ("text", "page"),
    [(TEXT, "cp1252"), ("область,население\nМосковская область,7\nТверская область,1\n", "cp1251")],
)
def test_a_guessed_code_page_is_reported(saved, text, page):
    with pytest.warns(EpifemWarning, match=page):
        assert read_text(saved(text.encode(page))) == text


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("name", "page"),
    [
        ("Łódzkie", "cp1250"),
        ("Κρήτη", "cp1253"),
        ("Şırnak", "cp1254"),
        ("Vallée", "mac_roman"),
        ("東京都", "cp932"),
    ],
)
def test_expected_names_identify_the_code_page(saved, name, page):
    assert read_text(saved(f"{name},1".encode(page)), expect=["Other", name]) == f"{name},1"


def test_a_given_encoding_is_used_unless_the_file_has_a_mark(saved):
    assert read_text(saved("Łódź".encode("cp1250")), "cp1250") == "Łódź"
    assert read_text(saved(codecs.BOM_UTF8 + "Łódź".encode()), "cp1250") == "Łódź"


def test_refusals(saved, tmp_path):
    with pytest.raises(EpifemError, match="not a text file"):
        read_text(saved(b"PK\x03\x04\0\0\xff\xfe\0\0 and so on"))
    with pytest.raises(EpifemError, match="stray byte in line 2"):
        read_text(saved("Κρήτη\n".encode() + b"Vall\xe9e"))
    with pytest.raises(EpifemError, match="no encoding 'latin-99'"):
        read_text(saved(b"a"), "latin-99")
    with pytest.raises(EpifemError, match="not utf-8 text"):
        read_text(saved(b"\xe9a"), "utf-8")
    with pytest.raises(EpifemError, match=r"Did you mean 'table\.csv'"):
        read_text(tmp_path / "tabel.csv")
    with pytest.raises(EpifemError, match="is a folder"):
        read_text(tmp_path)
