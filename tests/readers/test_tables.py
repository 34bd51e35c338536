import datetime

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from epifem import EpifemError
from epifem.readers.table_times import Calendar, read_times
from epifem.readers.tables import read_table

NAMES = ["Lagunes", "Vallée du Bandama", "NA"]
PEOPLE = [4707404, 1440.5, 12]


@pytest.fixture
def table(tmp_path):
    def read(text, columns=("region", "people"), **options):
        (tmp_path / "t.csv").write_text(text, encoding="utf-8")
        return read_table(tmp_path / "t.csv", columns, **options)

    return read


def times(rows, date_format=None):
    return read_times(rows, ["c"], Calendar(date_format)).start


def column(*cells):
    return read_table({"c": list(cells)}, ["c"])


@pytest.mark.parametrize(
    "text",
    [
        "region,people\nLagunes,4707404\nVallée du Bandama,1440.5\nNA,12",
        'region,people\nLagunes,"4,707,404"\n"Vallée du Bandama","1,440.5"\nNA,12\n',
        "sep=;\nRégion;PEOPLE\nLagunes;4.707.404\nVallée du Bandama;1.440,5\nNA;12\n",
        "region\tpeople\nLagunes\t4\u202f707\xa0404\nVallée du Bandama\t1 440,5\nNA\t12\n".replace(
            "\xa0", "\u202f"
        ),
        "region|people\nLagunes|4'707'404\nVallée du Bandama|1'440.5\nNA|1.2E+01\n",
        'region people\nLagunes   47,07,404\n"Vallée du Bandama" 1440.5\nNA 12\n',
        "people by region, 2014\n,,\n\n region , people ,\n Lagunes , 4707404 ,\n,,\n# checked\n"
        'region,people\n"Vallée du Bandama", "1440.5"\nNA,"=""12"""\n\n',
        ",region,people\n,,(persons)\n0,Lagunes,4707404\n1,Vallée du Bandama,1440.5\n2,NA,12\n",
    ],
)
def test_forms_of_one_table(table, text):
    rows = table(text)
    assert rows.texts("region") == NAMES
    assert rows.amounts("people", "count").tolist() == PEOPLE


def test_workbooks(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["About this file"])
    for title, scale in (("2014", 1), ("2021", 2)):
        page = book.create_sheet(title)
        for row in (["Census"], [], [None, "Region", "People", "Day"]):
            page.append(row)
        for name, people in zip(NAMES, PEOPLE, strict=True):
            page.append([None, name, people * scale, datetime.date(2020, 3, 1)])
    book.save(tmp_path / "b.xlsx")
    rows = read_table(tmp_path / "b.xlsx", ["region", "people"], sheet="2014", where={"day": "2020-03-01"})
    assert rows.numbers("people").tolist() == PEOPLE
    assert rows.dates("day")[0] == np.datetime64("2020-03-01")
    assert rows.cell(0, "people") == "b.xlsx, sheet '2014', row 4, column 'People'"
    with pytest.raises(EpifemError, match="Choose one with `sheet`"):
        read_table(tmp_path / "b.xlsx", ["region", "people"])
    (tmp_path / "c.xlsx").write_text("region,people")
    with pytest.raises(EpifemError, match="not a workbook"):
        read_table(tmp_path / "c.xlsx", ["region"])


def test_data_frames_with_an_index_and_gaps():
    frame = pd.DataFrame({"people": [1.5, None]}, index=pd.Index(["a", "b"], name="region"))
    rows = read_table(frame, ["region", "people"])
    assert rows.texts("region") == ["a", "b"]
    np.testing.assert_array_equal(rows.numbers("people"), [1.5, np.nan])


@settings(derandomize=True, max_examples=150, deadline=None)
@given(
    st.lists(st.integers(-(10**12), 10**12), min_size=1, max_size=5),
    st.integers(0, 4),
    st.sampled_from([(".", ""), (".", ","), (".", "'"), (",", ""), (",", "."), (",", " ")]),
)
def test_a_number_is_read_right_or_refused_never_misread(integers, places, marks):
    texts = [f"{each / 10**places:,.{places}f}" for each in integers]
    rows = column(*(text.translate({ord("."): marks[0], ord(","): marks[1]}) for text in texts))
    right = [float(text.replace(",", "")) for text in texts]
    assert rows.numbers("c", decimal=marks[0]).tolist() == right
    try:
        assert rows.numbers("c").tolist() == right
    except EpifemError as error:
        assert "may mean" in str(error)


def test_what_settles_an_ambiguous_number(table):
    assert table("region,people\na,1.234").numbers("people", "value")[0] == 1.234
    assert table('region,people\na,"1,234"').numbers("people", "count")[0] == 1234
    assert table("region;people;share\na;1.234;0,5").numbers("people", "count")[0] == 1234
    assert table("region;people\na;-45,123").numbers("people", "coordinate")[0] == -45.123
    assert column("12,5 %", "−3%").numbers("c").tolist() == [0.125, -0.03]
    for text in ("region;people\na;7\nb;884.876", "region,people\na,7\nb,884.876"):
        with pytest.raises(EpifemError, match=r"row 3, column 'people'.*884876 or 884.876.*decimal=','"):
            table(text).numbers("people", "count")


@pytest.mark.parametrize(
    "cells",
    [
        ("2020-02-03", "2020-02-24"),
        ("2020-02-03T00:00:00+01:00", "2020/2/24"),
        ("03/02/2020", "24/02/2020"),
        ("2/3/20 0:00", "2/24/20 12:00 AM"),
        ("3.2.2020", "24.2.2020"),
        ("3 Feb 2020", "February 24, 2020"),
        ("03-Feb-20", "24-Feb-20"),
        (20200203, 20200224),
    ],
)
def test_dates(cells):
    assert times(column(*cells)).tolist() == [
        datetime.datetime(2020, 2, 3),
        datetime.datetime(2020, 2, 24),
    ]


def test_doubtful_dates_name_the_cell_and_take_a_format():
    rows = column("01/01/2020", "03/02/2020 18:00")
    with pytest.raises(EpifemError, match=r"row 2.*03 February or 02 March.*'%d/%m/%Y'"):
        rows.dates("c")
    assert rows.dates("c", "%d/%m/%Y")[1] == np.datetime64("2020-02-03T18:00")
    for wrong in ("2020-02-30", "Feb 2020", "43885", "2020-24-02"):
        with pytest.raises(EpifemError, match=r"row 2.*not a date"):
            column("2020-02-03", wrong).dates("c")
    with pytest.raises(EpifemError, match="not a date like the others"):
        column("24/02/2020", "02/25/2020").dates("c")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "is empty"),
        ("region,people\n", "no rows"),
        ("Census\nregion;peeple\na;1", "no column 'people'. Did you mean 'peeple'"),
        ("region,people,people\na,1,2", "several columns"),
        ("region,people\na,1,234", "row 2 has more cells"),
        ("region,people,\na,1,234", "row 2 has more cells"),
        ('region,people\na,1\n"b,2\nc,3\n', "row 3: a quotation mark"),
        ("region,people\na,1\nb,12 (est.)", r"row 3, column 'people': '12 \(est.\)' is not a number"),
        ("region,people\na,1e999", "not a number"),
        ("region;people\na;1,5\nb;2.5", "needs a decimal comma"),
        ("region,people\na,1\nb,n/a", "row 3, column 'people' has no number"),
        ("region,people\na,-9999", "negative"),
    ],
)
def test_refusals_name_the_place(table, text, message):
    with pytest.raises(EpifemError, match=message):
        table(text).amounts("people", "count")


def test_a_spreadsheets_day_numbers_are_not_taken_for_model_times():
    with pytest.raises(EpifemError, match="date_format='excel'"):
        times(column(43885, 43886))
    assert times(column(43885.5), "excel")[0] == np.datetime64("2020-02-24T12:00")


def test_where_keeps_rows(table):
    text = "region,year,people\na,2019,1\na,2020,2\nb,2020,3\nb,2021,4"
    assert table(text, where={"Year": 2020}).numbers("people").tolist() == [2, 3]
    assert table(text, where={"year": [2019, 2021], "region": "B"}).numbers("people").tolist() == [4]
    with pytest.raises(EpifemError, match=r"No row of t\.csv has '2022'"):
        table(text, where={"year": 2022})


def test_real_case_counts(data):
    rows = read_table(data / "lombardy" / "cases_by_province.csv", ["data", "totale_casi"])
    last = rows.dates("data").astype("datetime64[D]") == np.datetime64("2020-06-30")
    assert rows.amounts("totale_casi", "count")[last].sum() == 91_813 + 2_088
