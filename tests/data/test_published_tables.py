"""Census tables and lists of places as they are published."""

import gzip
import shutil
import zipfile

import geopandas
import numpy as np
import openpyxl
import pandas as pd
import pytest
import shapely
from openpyxl.cell.rich_text import CellRichText, InlineFont, TextBlock

import epifem as ef
from epifem.readers.names import UNKNOWN, match_names
from epifem.readers.tables import read_table

pytestmark = pytest.mark.filterwarnings("ignore::epifem.EpifemWarning")
SQUARE = ef.Domain.rectangle(10, 10, 1)
DISTRICTS = geopandas.GeoDataFrame(
    {"code": ["01001", "01011", "02001"], "state": ["West", "West", "East"], "name": ["Ash", "Elm", "Elm"]},
    geometry=[shapely.box(k, 8, k + 1, 9) for k in range(3)],
    crs=4326,
)


@pytest.fixture(scope="module")
def country():
    return ef.Domain.from_boundary(DISTRICTS, size=30, regions="code")


def counts(domain, source, key="code", column="n", **options):
    density = domain.evaluate(ef.Table(source, key, column, "count", **options))
    return np.bincount(domain.node_regions, density * domain.weights).round(6).tolist()


@pytest.mark.parametrize(
    ("one", "other"),
    [
        ("RDT+", "RDT-"),
        ("RDT-", "RDT"),
        ("RDT+ cases", "RDT- cases"),
        ("RDT- cases", "RDT cases"),
        ("HIV (-)", "HIV"),
        ("<5", ">5"),
        ("≤5", "<5"),
        ("65+", "65"),
        ("-5", "5"),
        ("1<5", "1-5"),
        ("Zone 1¹", "Zone 11"),
        ("Ward [1]", "Ward 1"),
    ],
)
def test_signs_and_footnotes_tell_names_apart(one, other):
    assert match_names([one], [other]) == match_names([other], [one]) == [UNKNOWN]


@pytest.mark.parametrize(
    ("typed", "known"),
    [
        ("rdt −", "RDT-"),
        ("< 5", "<5"),
        ("≥65", ">=65"),
        ("0 - 4", "0–4"),
        ("Lacs²", "Lacs"),
        ("Lacs [a]", "Lacs"),
        ("area km2", "Area (km²)"),
        ("Nord- Est", "Nord-Est"),
    ],
)
def test_other_spellings_still_match(typed, known):
    assert match_names([typed], [known]) == [0]


def test_an_exact_filter_wins(notes):
    table = {"k": ["Peña", "Pena", "PEÑA", "01", "001", None], "n": [1, 2, 4, 8, 16, 32]}

    def kept(value):
        return read_table(table, ["n"], where={"k": value}).numbers("n").sum()

    assert kept("Peña") == 5
    assert "left out the rows with 'Pena'" in notes()
    assert [kept("01"), kept(""), kept(np.array(["Pena", "001"]))] == [8, 32, 18]
    assert "row 6, column 'k' is empty" in notes()


def test_marks_after_numbers(notes):
    cells = ["1 250¹", "7*", "30 ep", "4[2]", ":", ": z", "2.5"]
    np.testing.assert_array_equal(
        read_table({"n": cells}, ["n"]).numbers("n"), [1250, 7, 30, 4, np.nan, np.nan, 2.5]
    )
    assert "ignored in 4 cells" in notes()
    for cell in ("10³", "3 m", "1₂", "¹5", "2½"):
        with pytest.raises(ef.EpifemError, match="not a number"):
            read_table({"n": [cell]}, ["n"]).numbers("n")


def test_eurostats_own_layout_gzipped(country, tmp_path):
    text = "sex,geo\\TIME_PERIOD\t2019 \t2020 \n"
    text += "T,01001\t5 \t6 p\nT,01011\t: \t7 \nT,02001\t1 \t: c\nF,01001\t2 \t3 \n"
    (tmp_path / "demo.tsv.gz").write_bytes(gzip.compress(text.encode()))
    options = {"where": {"sex": "T"}}
    assert counts(country, tmp_path / "demo.tsv.gz", "geo", "2019", missing=0, **options) == [5, 0, 1]
    assert counts(country, tmp_path / "demo.tsv.gz", "geo", "2020", suppressed=2, **options) == [6, 7, 2]
    with pytest.raises(ef.EpifemError, match="suppressed count"):
        counts(country, tmp_path / "demo.tsv.gz", "geo", "2020", **options)


def test_archives(tmp_path):
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        archive.writestr("../data/towns.csv", "x,y,n\n1,1,5\n")
        archive.writestr("Metadata.csv", "about,source\nx,y\n")
        archive.writestr("__MACOSX/._towns.csv", "\0")
    assert SQUARE.integrate(ef.Points(tmp_path / "a.zip", "n")) == pytest.approx(5)
    with zipfile.ZipFile(tmp_path / "a.zip", "a") as archive:
        archive.writestr("old.csv", "x,y,n\n1,1,3\n")
    with pytest.raises(ef.EpifemError, match=r"Both towns.csv in a.zip and old.csv"):
        SQUARE.evaluate(ef.Points(tmp_path / "a.zip", "n"))
    assert SQUARE.integrate(ef.Points(tmp_path / "a.zip", "n", sheet="old")) == pytest.approx(3)
    with pytest.raises(ef.EpifemError, match=r"holds 'towns.csv'.* and no raster"):
        SQUARE.evaluate(ef.Raster(tmp_path / "a.zip", "count"))
    (tmp_path / "cut.csv.gz").write_bytes(gzip.compress(b"x,y,n\n1,1,5\n" * 99)[:-9])
    with pytest.raises(ef.EpifemError, match="Download or save it again"):
        SQUARE.evaluate(ef.Points(tmp_path / "cut.csv.gz", "n"))


def test_packed_maps(country, tmp_path):
    districts = DISTRICTS.assign(n=[1, 2, 3])
    (tmp_path / "m.geojson.gz").write_bytes(gzip.compress(districts.to_json().encode()))
    districts.to_file(tmp_path / "m.gdb", driver="OpenFileGDB")
    shutil.make_archive(tmp_path / "m", "zip", tmp_path, "m.gdb")
    for name in ("m.geojson.gz", "m.gdb", "m.zip"):
        assert counts(country, tmp_path / name) == [1, 2, 3]


@pytest.fixture
def workbook(tmp_path):
    def write(rows, *merged):
        book = openpyxl.Workbook()
        for row in rows:
            book.active.append(row)
        for cells in merged:
            book.active.merge_cells(cells)
        book.save(tmp_path / "b.xlsx")
        return tmp_path / "b.xlsx"

    return write


def test_merged_cells(country, workbook):
    rows = [
        ["code", "n", "of whom"],
        [None, None, "women"],
        ["01001", 1],
        [None, 2],
        ["01011", 4],
        [],
        ["02001", 8],
    ]
    path = workbook(rows, "A1:A2", "B1:B2", "A3:A4", "A5:A6", "B5:B6")
    assert counts(country, path, repeats="sum") == [3, 4, 8]
    with pytest.raises(ef.EpifemError, match=r"row 3.* is merged"):
        SQUARE.evaluate(ef.Points(workbook([["x", "y", "n"], [1, 1, 9], [2, 2]], "C2:C3"), "n"))


def test_formulas_with_no_result_and_raised_digits(country, workbook):
    noted = CellRichText("125", TextBlock(InlineFont(vertAlign="superscript"), "1"))
    rows = [["code", "n"], ["01001", noted], ["01011", 2], ["02001", 3], ["Total", "=SUM(B2:B4)"]]
    assert counts(country, workbook(rows)) == [125, 2, 3]
    rows[2][1] = "=1+1"
    with pytest.raises(ef.EpifemError, match=r"row 3.* is a formula"):
        counts(country, workbook(rows), missing=0)


def test_a_workbook_that_links_to_drawings_it_lacks(workbook):
    path = workbook([["x", "y", "n"], [1, 1, 9]])
    kind = "http://schemas.openxmlformats.org/officeDocument/2006/relationships/drawing"
    with zipfile.ZipFile(path, "a") as archive:
        link = f'<Relationship Id="r" Type="{kind}" Target="../drawings/none.xml"/>'
        archive.writestr("xl/worksheets/_rels/sheet1.xml.rels", f"<Relationships>{link}</Relationships>")
    assert SQUARE.integrate(ef.Points(path, "n")) == pytest.approx(9)


def test_keys_in_two_columns(country, tmp_path):
    for table in (
        {"a": ["02", "01", "01"], "b": ["001", "001", "011"]},
        {"a": [2, 1, 1], "b": [1, 1, 11]},
        {"a": ["EAST", "west", "West"], "b": ["Elm", "Ash", "Elm"]},
    ):
        assert counts(country, table | {"n": [3, 1, 2]}, ["a", "b"]) == [1, 2, 3]
    saved = ef.Domain.read(country.save(tmp_path / "d.nc"))
    named = ef.Domain.from_boundary(DISTRICTS, size=30, regions=["state", "name"])
    assert named.regions == ("West, Ash", "West, Elm", "East, Elm")
    for domain in (saved, named):
        assert counts(domain, table | {"n": [3, 1, 2]}, ("b", "a")) == [1, 2, 3]
        with pytest.raises(ef.EpifemError, match="'Elm' fits several regions"):
            counts(domain, table | {"n": [3, 1, 2]}, "b")


def test_totals_among_their_parts(country, notes):
    parts = pd.DataFrame(
        {"code": np.repeat(DISTRICTS.code, 2), "age": ["<5", "5+"] * 3, "n": [17, 90, 31, 208, 9, 44]}
    )
    totals = parts.groupby("code", as_index=False)["n"].sum()
    assert counts(country, parts, repeats="sum") == [107, 239, 53]
    assert not notes()
    with pytest.raises(ef.EpifemError, match="'All ages' in the column 'age' are totals"):
        counts(country, pd.concat([parts, totals.assign(age="All ages")]), repeats="sum")
    levels = pd.concat([totals.assign(level=1), parts.assign(level=2)])
    with pytest.raises(ef.EpifemError, match=r"where=\{'level': '2'\}"):
        counts(country, levels, repeats="sum")
    counts(country, pd.concat([parts, totals]), repeats="sum")
    assert "column 'age' seem to be totals" in notes()
    counts(country, pd.concat([parts, totals]).drop(columns="age"), repeats="sum")
    assert "seems to hold the total" in notes()
    towns = {"x": [1, 2, 2], "y": [1, 2, 2], "name": ["A", "B", "Total"], "n": [5, 6, 11]}
    with pytest.raises(ef.EpifemError, match="column 'name' are totals"):
        SQUARE.evaluate(ef.Points(towns, "n"))
    for x in (None, 99):  # a total that is nowhere, or outside, is not added
        assert SQUARE.integrate(ef.Points(towns | {"x": [1, 2, x]}, "n")) == pytest.approx(11)


def test_a_map_with_nested_levels(notes):
    states = DISTRICTS.dissolve("state").reset_index().assign(code=["02", "01"], tier="state")
    both = pd.concat([states, DISTRICTS.assign(tier="district")], ignore_index=True).assign(
        n=[53, 346, 107, 239, 53]
    )
    domain = ef.Domain.from_boundary(both, size=30, regions="code")
    assert "where={'tier': 'district'}" in notes()
    counts(domain, both)
    assert "column 'tier' seem to be totals" in notes()


@pytest.fixture(scope="module")
def district():
    """A wavy outline in km, with a mesh too coarse to follow it."""
    angle = np.linspace(0, 2 * np.pi, 400, endpoint=False)
    radius = 20 + 1.5 * np.sin(17 * angle)
    outline = shapely.Polygon(np.column_stack([radius * np.cos(angle), radius * np.sin(angle)]))
    return outline, ef.Domain.from_boundary(outline, nodes=100)


@pytest.mark.parametrize("villages", [150, 1000, 20_000])
def test_villages_across_a_border_stay_there(district, villages):
    outline, domain = district
    x, y = np.random.default_rng(villages).uniform(-45, 45, (2, villages))
    assert domain.integrate(ef.Points({"x": x, "y": y}, None)) == pytest.approx(
        shapely.contains_xy(outline, x, y).sum()
    )


def test_villages_off_a_coast_are_moved_in_and_counted(district, notes):
    outline, domain = district
    x, y = np.random.default_rng(1).uniform(-45, 45, (2, 5000))
    land = shapely.contains_xy(outline.buffer(1), x, y)
    assert domain.integrate(ef.Points({"x": x[land], "y": y[land]}, None)) == pytest.approx(land.sum())
    assert "moved in" in notes()


@pytest.mark.parametrize("share", [0.001, 0.01, 0.3])
def test_a_sparse_raster_across_a_border(district, share):
    import xarray as xr

    outline, domain = district
    axis = np.arange(-44.9, 45, 0.2)
    people = (np.random.default_rng(2).random((450, 450)) < share) * 1.0
    inside = people[shapely.contains_xy(outline, *np.meshgrid(axis, axis))].sum()
    found = domain.integrate(ef.Raster(xr.DataArray(people, {"y": axis, "x": axis}), "count"))
    assert found == pytest.approx(inside)
