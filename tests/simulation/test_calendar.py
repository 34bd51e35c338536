"""Saving by weeks and months, and a Series that repeats with the calendar."""

import numpy as np
import pandas as pd
import pytest

import epifem as ef


def births(rate, start_date, t_end, **settings):
    model = ef.Model(["A"], flows={"birth": "-> A: k"}, parameters={"k": rate})
    return ef.simulate(
        model, ef.Domain.well_mixed(), {"A": 0}, start_date=start_date, t_end=t_end, threads=1, **settings
    )


@pytest.mark.parametrize("dt", [None, 0.3, 5])
@pytest.mark.parametrize(("unit", "frequency"), [("month", "MS"), ("week", "W-MON"), ("mmwr week", "W-SUN")])
def test_frames_fall_where_weeks_and_months_start(unit, frequency, dt):
    result = births(1, "2024-01-10", "2024-04-20", save_every=unit, dt=dt)
    marks = (pd.date_range("2024-01-10", "2024-04-20", freq=frequency) - pd.Timestamp("2024-01-10")).days
    np.testing.assert_allclose(result.totals["time"], [0, *marks, 101], atol=1e-9)
    np.testing.assert_allclose(result.totals["A"][0], [0, *marks, 101])


def test_a_year_is_that_of_the_calendar():
    february = ef.Series(["2021-02-01", "2021-03-01"], [1, 0], period="year")
    assert births(february, "1999-02-15", "2041-01-01").totals["A"][0, -1] == pytest.approx(14 + 41 * 28 + 11)
    leap_day = ef.Series(["2020-02-29", "2020-03-01"], [1, 0], period="year")
    assert births(leap_day, "2021-01-01", "2029-01-01").totals["A"][0, -1] == pytest.approx(2)
    tent = ef.Series(["2021-01-01", "2021-07-01"], [0, 2], "linear", "year")
    assert births(tent, "2023-01-01", "2025-01-01", dt=1).totals["A"][0, -1] == pytest.approx(731)


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: births(1, None, 40, save_every="month"), "needs a calendar"),
        (lambda: births(1, "2021-01-01", 40, save_every="months"), "Did you mean 'month'"),
        (lambda: ef.Series([0, 90], [1, 2], period="year"), "dates for times"),
        (lambda: ef.Series(["2021-01-01", "2022-01-02"], [1, 2], period="year"), "values of one year"),
    ],
)
def test_refusals(attempt, message):
    with pytest.raises(ef.EpifemError, match=message):
        attempt()
