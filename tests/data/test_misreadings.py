"""Tables that are easily misread: tall headers, percentages, missing parts, fill values and last days."""

import datetime as dt

import numpy as np
import openpyxl
import pytest
import xarray as xr

import epifem as ef
from epifem.data.cases import read_cases
from epifem.readers.fills import find_fills

pytestmark = pytest.mark.filterwarnings("ignore::epifem.EpifemWarning")
TWO = ef.Domain.well_mixed(regions=["A", "B"])


def table(source, column="n", kind="count", **options):
    return TWO.evaluate(ef.Table(source, "d", column, kind, **options)).tolist()


def cases(source, time="t", column="n", kind="incidence", **options):
    read = read_cases(ef.Cases(source, time, column, kind, **options), TWO, "2021-01-01")
    return read[["since", "time", "observed"]].to_numpy().tolist()


@pytest.fixture(params=["xlsx", "csv"])
def tall(request, tmp_path, csv):
    def write(text, *merged):
        if request.param == "csv":
            return csv(text)
        book = openpyxl.Workbook()
        for line in text.splitlines():
            book.active.append([int(each) if each.isdecimal() else each or None for each in line.split(",")])
        for cells in ("A1:A2", *merged):
            book.active.merge_cells(cells)
        book.save(tmp_path / "t.xlsx")
        return tmp_path / "t.xlsx"

    return write


def test_a_heading_over_several_columns_means_the_whole(tall, notes):
    path = tall("d,Population,,\n,Male,Female,Total\nA,1,2,3\nB,4,5,9", "B1:D1")
    assert table(path, "Population") == [3, 9]
    assert "taken to be 'Population Total'" in notes()
    assert table(path, "Population Female") == table(path, "Female") == [2, 5]
    assert table(tall("d,Cases,\n,%,n\nA,20,2\nB,80,8", "B1:C1"), "Cases") == [2, 8]


@pytest.mark.parametrize(("one", "other"), [("Male", "Female"), ("2010", "2020"), ("<5", "5+")])
def test_a_heading_with_no_whole_is_refused(tall, one, other):
    path = tall(f"d,People,,Area\n,{one},{other},\nA,1,2,7\nB,4,5,8", "B1:C1")
    with pytest.raises(ef.EpifemError, match=f"'People {one}'.*Name one"):
        table(path, "People")
    assert table(path, f"People {other}") == [2, 5]
    assert table(path, "Area") == [7, 8]


def test_dates_over_sub_headings(tall):
    def wide(path, **options):
        return [row[2] for row in cases(path, None, None, key="d", **options)]

    path = tall("d,2021W1,,2021W2,\n,<5y,5y+,<5y,5y+\nA,1,20,3,40\nB,5,60,7,80", "B1:C1", "D1:E1")
    with pytest.raises(ef.EpifemError, match=r"'<5y', '5y\+'.*sub-heading"):
        wide(path, repeats="sum")
    assert wide(path, where={"sub-heading": "5y+"}) == [20, 40, 60, 80]
    assert wide(path, where={"sub-heading": ["<5y", "5y+"]}, repeats="sum") == [21, 43, 65, 87]
    assert wide(tall("d,2021W1,,2021W2,\n,<5y,All,<5y,All\nA,1,20,3,40", "B1:C1", "D1:E1")) == [20, 40]
    path = tall("d,2021,,2022,\n,Nov,Dec,Jan,Feb\nA,1,2,3,4", "B1:C1", "D1:E1")
    assert cases(path, None, None, key="d")[1:3] == [[334, 365, 2], [365, 396, 3]]


def test_a_percentage_is_not_a_count(notes):
    both = {
        "d": ["A", "B"],
        "Cases (%)": [20, 80],
        "Cases (n)": [2, 8],
        "% positive": [5, 6],
        "# ill": [1, 2],
    }
    for column in ("Cases", "# positive", "% ill"):
        with pytest.raises(ef.EpifemError, match="has no column"):
            table(both, column)
    assert (table(both, "cases %"), table(both, "ill")) == ([20, 80], [1, 2])
    assert not notes()
    assert table(both, "positive") == [5, 6]
    assert "percentage" in notes()
    long = {"d": list("AABB"), "i": ["Cases (%)", "Cases (n)"] * 2, "n": [20, 2, 80, 8]}
    with pytest.raises(ef.EpifemError, match="No row"):
        table(long, where={"i": "Cases"})
    assert table(long | {"i": ["Cases (%)", "Cases."] * 2}, where={"i": "cases"}) == [2, 8]


@pytest.mark.parametrize(
    ("kind", "times", "parts", "counts", "expected", "note"),
    [
        ("cumulative", "11233", "ABAAB", [100, 50, 200, 210, 52], [[1, 3, 112]], "unknown"),
        ("cumulative", "112233", "ABACAB", [9, 5, 20, 1, 21, 6], [[1, 3, 13]], "unknown"),
        ("cumulative", "112234", "ABABAA", [9, 5, 20, 6, 40, 42], [[1, 2, 12], [3, 4, 2]], "ended"),
        ("cumulative", "122", "AAB", [9, 20, 1], [[1, 2, 12]], "as zero"),
        ("incidence", "11233", "ABAAB", [9, 50, 8, 7, 52], [[0, 1, 59], [2, 3, 59]], "unknown"),
        ("incidence", "11233", "ABAAB", [9, 0, 8, 7, 2], [[0, 1, 9], [2, 3, 9]], "unknown"),
        ("incidence", "11233", "ABAAB", [9, 1, 8, 7, 2], [[0, 1, 10], [1, 2, 8], [2, 3, 9]], "as zero"),
    ],
)
def test_a_sum_that_lacks_a_part(notes, kind, times, parts, counts, expected, note):
    source = {"t": list(map(int, times)), "d": list(parts), "n": counts}
    assert cases(source, kind=kind, repeats="sum") == expected
    assert note in notes()
    if kind == "incidence":
        assert cases(source, repeats="sum", gaps="zero")[1] == [1, 2, 8]
        assert not notes()


@pytest.mark.parametrize("fill", [-999, -9999, -99.9, -9.99e8, 9.99e8, -1e10, 9999, 1e20])
def test_fill_values_are_noticed_everywhere(notes, fill):
    ef.Series.from_table({"t": [0, 1, 2], "v": [25.1, fill, 26]}, "t", "v")
    assert "row 2, column 'v'" in notes()
    table({"d": ["A", "B"], "n": [fill, 21.5]}, kind="value")
    assert "fill value" in notes()
    pixels = np.full((4, 4), 25, "f4")
    pixels[1, 1] = fill
    raster = ef.Raster(xr.DataArray(pixels, {"y": np.arange(4) + 0.5, "x": np.arange(4) + 0.5}), "value")
    try:
        ef.Domain.rectangle(4, 4, 1).evaluate(raster)
        said = notes()
    except ef.EpifemError as error:
        said = str(error)
    assert "nodata=" in said


@pytest.mark.parametrize(
    "values", [[999, 800], [-999, -700, 3], [0, 0, -5000], [1, 1e6], [0.999, 0.1], [255, 3]]
)
def test_data_are_no_fill_values(values):
    assert not list(find_fills(np.array(values, float)))


def test_a_date_as_end_includes_its_day():
    listed = {"t": ["2021-01-29", "2021-01-31", "2021-01-31", "2021-02-01"], "id": list("abcd")}
    for end in ("2021-01-31", dt.date(2021, 1, 31), 31, "2021-02-01T00:00"):
        assert cases(listed, column=None, end=end)[-1] == [30, 31, 2]
    months = {"t": ["2021-02", "2021-03", "2021-04"], "n": [1, 2, 3]}
    assert cases(months, end="2021-03-31")[-1] == cases(months, end="2021-04-01")[-1] == [59, 90, 2]
    days = {"t": ["2021-01-02", "2021-01-03", "2021-01-04"], "n": [1, 2, 3]}
    for options in ({}, {"gaps": "zero"}, {"dated": "end"}, {"dated": "start"}, {"dated": "last day"}):
        assert cases(days, end="2021-01-03", **options)[-1][2] == 2


@pytest.mark.parametrize("heading", ["week_ending", "Week End Date", "weekendingdate", "end of week"])
def test_a_week_ends_with_its_last_day(notes, heading):
    weeks = {heading: ["2021-01-09", "2021-01-16"], "n": [5, 6]}
    assert cases(weeks, heading) == [[2, 9, 5], [9, 16, 6]]
    assert "last whole day" in notes()
    assert cases(weeks, heading, dated="end")[-1] == [8, 15, 6]


@pytest.mark.parametrize("counts", [[14, 14, 30], [16, 16, 30], [6, 6, 10], ["<5", "<5", 8], [10, 12, 40]])
def test_an_inexact_total_is_refused(counts):
    source = {"d": list("AAABBB"), "sex": ["M", "F", "Total"] * 2, "n": counts * 2}
    with pytest.raises(ef.EpifemError, match="are totals"):
        table(source, repeats="sum", suppressed=2)


def test_days_of_the_year():
    power = {"YEAR": [2020, 2021, 2021], "DOY": [366, 1, 2], "n": [1, 2, 3]}
    assert cases(power, ["YEAR", "DOY"], dated="start") == [[0, 1, 2], [1, 2, 3]]
    with pytest.raises(ef.EpifemError, match="no day of its year"):
        cases(power | {"YEAR": [2021] * 3}, ["YEAR", "DOY"])
