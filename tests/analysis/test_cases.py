import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import epifem as ef
from epifem.data.cases import read_cases
from epifem.data.intervals import _never_falling

MIXED = ef.Domain.well_mixed()


def read(times, counts, kind, **options):
    cases = ef.Cases(pd.DataFrame({"day": times, "n": counts}), "day", "n", kind, **options)
    return read_cases(cases, MIXED, "2020-03-01")[["since", "time", "observed"]].to_numpy().tolist()


def test_a_missing_row_or_a_blank_is_unknown_not_zero():
    with pytest.warns(ef.EpifemWarning, match="2 gap"):
        assert read([1, 2, 4, 5, 6], [3, 0, 7, None, 9], "incidence") == [
            [0, 1, 3],
            [1, 2, 0],
            [3, 4, 7],
            [5, 6, 9],
        ]


def test_a_cumulative_count_spans_its_gaps():
    with pytest.warns(ef.EpifemWarning, match="gap"):
        assert read([1, 2, 5, 6], [3, 4, 10, 12], "cumulative") == [[1, 2, 1], [2, 5, 6], [5, 6, 2]]


@pytest.mark.filterwarnings("ignore:.*gap")
@pytest.mark.parametrize("wrong", [0, 500])
def test_a_count_that_falls_loses_only_the_row_that_disagrees(wrong):
    with pytest.warns(ef.EpifemWarning, match="falls.*1 row"):
        found = read(range(6), [10, 20, 30, wrong, 50, 60], "cumulative")
    assert found == [[0, 1, 10], [1, 2, 10], [2, 4, 20], [4, 5, 10]]


def test_months_and_bulletin_hours():
    months = ["2020-04-01T18:00", "2020-05-01T17:00", "2020-06-01T17:00", "2020-07-01T09:00"]
    assert read(months, [1, 2, 3, 4], "incidence", start="2020-04-01") == [
        [31, 61, 2],
        [61, 92, 3],
        [92, 122, 4],
    ]


def test_nothing_after_the_end_is_looked_at():
    assert read(range(6), [1, 2, 3, 0, 0, 0], "cumulative", end="2020-03-03") == [[0, 1, 1], [1, 2, 1]]


def test_rows_that_are_no_region_are_reported(strip):
    rows = [(day, name, 5) for day in (1, 2) for name in ("AYS", "be", "Cee", "Dee", "Unknown")]
    cases = ef.Cases(pd.DataFrame(rows, columns=["day", "place", "n"]), "day", "n", "incidence", "place")
    with pytest.warns(ef.EpifemWarning, match="2 row.*'Unknown'"):
        assert read_cases(cases, strip, None)["region"].tolist() == [0, 0, 1, 1, 2, 2, 3, 3]


def test_repeated_times_are_refused_or_added():
    with pytest.raises(ef.EpifemError, match="repeats a time"):
        read([1, 1, 2], [1, 2, 3], "incidence")
    assert read([1, 1, 2], [1, 2, 3], "incidence", repeats="sum") == [[0, 1, 3], [1, 2, 3]]


@settings(derandomize=True, deadline=None)
@given(st.lists(st.integers(0, 9), min_size=1, max_size=12))
def test_the_kept_rows_are_as_many_as_can_be(values):
    longest = []
    for value in values:
        longest.append(
            1 + max((n for n, earlier in zip(longest, values, strict=False) if earlier <= value), default=0)
        )
    kept = [values[k] for k in _never_falling(values)]
    assert kept == sorted(kept)
    assert len(kept) == max(longest)


def test_the_lombardy_bulletins(data):
    folder = data / "lombardy"
    domain = ef.Domain.from_boundary(folder / "provinces.geojson", nodes=500, regions="prov_name")
    cases = ef.Cases(
        folder / "cases_by_province.csv", "data", "totale_casi", "cumulative", "denominazione_provincia"
    )
    with pytest.warns(ef.EpifemWarning) as notes:
        table = read_cases(cases, domain, "2020-02-01")
    assert table["observed"].sum() == 91_813
    assert all(any(words in str(note.message) for note in notes) for words in ("no region", "falls"))


def test_uneven_reports_may_cover_all_the_time_since_the_one_before():
    assert read([1, 3, 5, 8, 10, 17], [1, 2, 3, 4, None, 6], "incidence", gaps="included") == [
        [1, 3, 2],
        [3, 5, 3],
        [5, 8, 4],
        [10, 17, 6],
    ]
