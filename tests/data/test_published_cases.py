"""Weeks, months, line lists and wide tables, as Cases and as a Series."""

import datetime as dt

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import epifem as ef
from epifem.data.cases import read_cases
from epifem.readers.periods import MONDAY, SUNDAY, ends_of

pytestmark = pytest.mark.filterwarnings("ignore::epifem.EpifemWarning")
MIXED = ef.Domain.well_mixed()


def read(source, time="t", column="n", kind="incidence", origin="2021-01-01", domain=MIXED, **options):
    table = read_cases(ef.Cases(source, time, column, kind, **options), domain, origin)
    return table[["since", "time", "observed"]].to_numpy().tolist()


def spans(labels, heading="t", **options):
    return [row[:2] for row in read({heading: list(labels), "n": [1] * len(labels)}, heading, **options)]


@pytest.mark.parametrize(
    ("labels", "options"),
    [
        (["2021-W01", "2021-W02"], {}),
        (["2021W1", "2021W2"], {}),
        (["W01 2021", "W02 2021"], {}),
        (["Week 1, 2021", "Week 2, 2021"], {}),
        (["2021-W01", "2021-W02"], {"date_format": "%G-W%V"}),
        (["2021/01", "2021/02"], {"date_format": "%Y/%W"}),
        ([202101, 202102], {"heading": "epiweek"}),
        ([202101.0, 202102.0], {"weeks": "iso"}),
        (["2021-01", "2021-02"], {"heading": "year_week"}),
        ([1, 2], {"weeks": "iso"}),
        (["2021-01-04/2021-01-10", "2021-01-11/2021-01-17"], {}),
        (["2021-01-04 to 2021-01-11", "2021-01-11 to 2021-01-18"], {}),
        (["04/01/2021 - 10/01/2021", "11/01/2021 - 17/01/2021"], {}),
        (["4-10 Jan 2021", "11–17 janvier 2021"], {}),
        (["Jan 4 - Jan 10, 2021", "Jan 11-17, 2021"], {}),
        (["W1 2021-01-04 - 2021-01-10", "W2 2021-01-11 - 2021-01-17"], {}),
        (pd.period_range("2021-01-04", periods=2, freq="W"), {}),
        (pd.interval_range(pd.Timestamp("2021-01-04"), periods=2, freq="7D"), {}),
        (["2021-01-04", "2021-01-11"], {"dated": "start"}),
        (["2021-01-04", "2021-01-11"], {"heading": "week_start"}),
        (["2021-01-10", "2021-01-17"], {"dated": "last day"}),
        (["2021-01-11", "2021-01-18"], {}),
    ],
)
def test_two_weeks_from_monday_the_fourth(labels, options):
    assert spans(labels, **options) == [[3, 10], [10, 17]]


@pytest.mark.parametrize(
    ("labels", "options"),
    [
        (["2021-01", "2021-02", "2021-03"], {}),
        (["2021-01", "2021-02", "2021-03"], {"date_format": "%Y-%m"}),
        (["01/2021", "02/2021", "03/2021"], {}),
        (["2021M01", "2021M02", "2021M03"], {}),
        (["January 2021", "févr. 2021", "marzo de 2021"], {}),
        (["Jan-21", "Feb-21", "Mar-21"], {}),
        (["Jan", "Feb", "Mar"], {}),
        ([1, 2, 3], {"heading": "month"}),
        ([202101, 202102, 202103], {"heading": "Month"}),
        ([202101, 202102, 202103], {"date_format": "%Y%m"}),
        (pd.period_range("2021-01", periods=3, freq="M"), {}),
        (["2021-01-01", "2021-02-01", "2021-03-01"], {"dated": "start"}),
        (["2021-01-31", "2021-02-28", "2021-03-31"], {"dated": "last day"}),
    ],
)
def test_three_months(labels, options):
    assert spans(labels, **options) == [[0, 31], [31, 59], [59, 90]]


def test_other_periods():
    assert spans(["2021Q1", "2021Q2"]) == [[0, 90], [90, 181]]
    assert spans([2021, 2022], "year") == [[0, 365], [365, 730]]
    assert spans([2021, 2022], "year", origin=None) == [[2020, 2021], [2021, 2022]]
    assert spans(pd.period_range("2021-01-01", periods=2, freq="D")) == [[0, 1], [1, 2]]
    assert spans(["28 Dec - 3 Jan 2022", "4-10 Jan 2022"]) == [[361, 368], [368, 375]]


@settings(derandomize=True, deadline=None)
@given(st.dates(dt.date(1900, 1, 1), dt.date(2100, 1, 1)))
def test_a_day_is_in_its_own_week(day):
    moment = dt.datetime.combine(day, dt.time())
    start, end = ends_of("week", *day.isocalendar()[:2], MONDAY)
    assert start <= moment < end
    # An MMWR week belongs to the year of its Wednesday.
    wednesday = day + dt.timedelta(3 - (day.weekday() + 1) % 7)
    start, end = ends_of("week", wednesday.year, (wednesday.timetuple().tm_yday + 6) // 7, SUNDAY)
    assert start <= moment < end


def test_the_calendar_of_weeks_is_said_or_shown(notes):
    for labels, options in [([202101, 202102], {"weeks": "mmwr"}), (["2021SunW1", "2021SunW2"], {})]:
        assert spans(labels, **options) == [[2, 9], [9, 16]]
    table = {"MMWR year": [2020, 2021], "MMWR week": [53, 1], "n": [1, 2]}
    assert read(table, ["MMWR year", "MMWR week"], origin="2020-12-27") == [[0, 7, 1], [7, 14, 2]]
    assert not notes()
    assert spans([201452, 201453], origin="2014-12-21") == [[0, 7], [7, 14]]  # ISO's 2014 has 52
    assert "read as MMWR weeks" in notes()
    assert read({"year": [2021, 2021], "week": [9, 10], "n": [1, 2]}, "week")[0] == [59, 66, 1]
    assert "with the years in 'year'" in notes()


def test_times_in_several_columns():
    table = {"y": [2021, 2021], "m": ["Feb", "Mar"], "day": [2, 2], "n": [1, 2]}
    assert read(table, ["m", "y"]) == [[31, 59, 1], [59, 90, 2]]
    assert [row[1] for row in read(table, ["y", "m", "day"])] == [32, 60]
    table = {"from": ["2021-01-01", "2021-01-04"], "to": ["2021-01-03", "2021-01-20"], "n": [1, 2]}
    assert read(table, ["from", "to"]) == [[0, 3, 1], [3, 20, 2]]


def test_week_numbers_without_years(notes):
    assert spans([1, 2], "week") == [[0, 7], [7, 14]]
    assert "first seven days" in notes()
    assert spans([1, 2], "week", origin=None) == [[0, 1], [1, 2]]
    assert spans([7, 14], "week") == [[0, 7], [7, 14]]
    assert spans([3, 4], "week", weeks="elapsed") == [[14, 21], [21, 28]]
    assert spans([51, 52, 1], "week", origin="2021-12-20") == [[0, 7], [7, 14], [14, 21]]


@pytest.mark.parametrize(
    ("labels", "heading", "message"),
    [
        ([202101, 202102], "period", "may be a month or a week"),
        ([30, 31], "week", "has no year"),
        (["2021-W52", "2021-W53"], "t", "row 2.*no number 53"),
        (["2021-W01", "2021-W02", "2021-03"], "t", "row 3.*not a week"),
        (["2020-21", "2021-22"], "t", "season"),
        (["01/01/2021", "01/02/2021", "01/03/2021", "01/04/2021"], "t", "may mean"),
    ],
)
def test_times_in_doubt(labels, heading, message):
    with pytest.raises(ef.EpifemError, match=message):
        spans(labels, heading)


@pytest.mark.parametrize("form", ["%y/%m/%d", "%d/%m/%y", "%m/%d/%y", "%d.%m.%y"])
@pytest.mark.parametrize("step", [1, 7])
def test_short_dates_are_settled_by_their_column(form, step, notes):
    days = [dt.date(2026, 1, 25) + dt.timedelta(step * k) for k in range(4)]
    found = spans([f"{day:{form}}" for day in days], origin="2026-01-01")
    assert [end for _, end in found] == [24 + step * k for k in range(4)]
    assert f"date_format={form!r}" in notes()


def test_a_missing_week_is_unknown_or_zero_and_cumulative_weeks_end_on_sunday():
    table = {"t": ["2021W1", "2021W2", "2021W4"], "n": [1, 3, 9]}
    assert read(table) == [[3, 10, 1], [10, 17, 3], [24, 31, 9]]
    assert read(table, gaps="zero")[2] == [17, 24, 0]
    assert read(table, gaps="included")[2] == [17, 31, 9]
    assert read(table, kind="cumulative") == [[10, 17, 2], [17, 31, 6]]


def test_a_line_list(csv, notes):
    path = csv("id,t\n1,2021-01-02 14:00\n2,2021-01-04\n3,\n4,2021-01-02\n")
    assert read(path, column=None) == [[1, 2, 2], [2, 3, 0], [3, 4, 1]]
    assert "1 of 4 cases, which have no date" in notes()
    assert [row[2] for row in read(path, column=None, start=0, end="2021-01-06")] == [0, 2, 0, 1, 0, 0]
    assert read(csv("t\nApr 2021\nJan 2021\n"), column=None) == [
        [0, 31, 1],
        [31, 59, 0],
        [59, 90, 0],
        [90, 120, 1],
    ]
    italy = ef.Domain.example("italy")
    listed = {"t": ["2021-01-01", "2021-01-03"], "where": list(italy.regions[:2])}
    found = np.array(read(listed, column=None, key="where", domain=italy))[:, 2].reshape(-1, 3)
    assert found[:2].tolist() == [[1, 0, 0], [0, 0, 1]]
    assert found.shape == (len(italy.regions), 3)
    assert found.sum() == 2


def test_dates_as_headings(csv):
    path = csv("Cases\nplace,Lat,1/13/21,1/14/21,1/15/21,Total\nA,4.5,1,3,7,x\nB,2,0,1,1,x\n")
    for names in [(None, None), ("date", "cases")]:
        assert read(path, *names, "cumulative", repeats="sum") == [[12, 13, 3], [13, 14, 4]]
    assert ef.Series.from_table(path, None, None, where={"place": "A"}).values == (1, 3, 7)
    with pytest.raises(ef.EpifemError, match="row 2, column '2021W2': 'many'"):
        read(csv("place,2021W1,2021W2\nA,1,many\n"), None, None)
    with pytest.raises(ef.EpifemError, match="no column 'day'"):
        read(csv("id,onset,seen,sex\n1,2021-01-01,2021-01-02,F\n"), "day", "cases")


def test_suppressed_counts_tags_and_a_row_of_totals(csv, notes):
    path = csv("t,n\n#date,#affected+infected\n2021W1,7\n2021W2,<5\n2021W3,12 p\nTotal,21\n")
    assert read(path) == [[3, 10, 7], [17, 24, 12]]
    assert "'<5' is a suppressed count" in notes()
    assert read(path, suppressed=2)[1] == [10, 17, 2]


def test_totals_are_not_added_to_their_parts():
    table = {"t": [1, 1, 1, 2, 2, 2], "sex": ["F", "M", "Both sexes"] * 2, "n": [3, 4, 7, 5, 5, 10]}
    for repeats in ("refuse", "sum"):
        with pytest.raises(ef.EpifemError, match="'Both sexes' in the column 'sex' are totals"):
            read(table, repeats=repeats)
    assert read(table, repeats="sum", where={"sex": ["F", "M"]}) == [[0, 1, 7], [1, 2, 10]]


def test_a_series_from_a_table(notes):
    table = {"month": ["2021-02", "2021-01"], "mm": [40, 12]}
    assert ef.Series.from_table(table, "month", "mm") == ef.Series(["2021-01-01", "2021-02-01"], [12, 40])
    assert ef.Series.from_table(table, "month", "mm", "linear").times == ("2021-01-16T12:00:00", "2021-02-15")
    assert ef.Series(pd.period_range("2021-01", periods=2, freq="M"), [12, 40]).times[1] == "2021-02-01"
    assert not notes()
    table = {"month": [1, 7], "mm": [12, 40]}
    assert ef.Series.from_table(table, "month", "mm", period="year").times == ("2001-01-01", "2001-07-01")
    assert ef.Series.from_table(table, "month", "mm").times == (1, 7)
    assert "taken as model times" in notes()
    assert ef.Series.from_table({"w": [1, 2], "v": [1, 2]}, "w", "v", weeks="elapsed").times == (0, 7)


def test_the_weeks_of_ebola(data):
    path = data / "ebola" / "cases_weekly.csv"
    found = np.array(read(path, "week_start", "cases", origin="2013-12-30", where={"district": "Bo"}))
    assert found[0, :2].tolist() == [0, 7]
    assert found[:, 2].sum() == pd.read_csv(path).query("district == 'Bo'")["cases"].sum()
