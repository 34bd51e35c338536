from types import SimpleNamespace

import pytest

from epifem.results.times import time_label


@pytest.mark.parametrize(
    ("start", "time", "label"),
    [
        ("2020-03-01T18:00:00", 0.25, "day 0.25 (2020-03-02)"),
        ("1665-04-01", 2.5, "day 2.5 (1665-04-03)"),
        ("2000-01-01", 146097, "day 146097 (2400-01-01)"),  # one whole cycle of the Gregorian calendar
    ],
)
def test_a_time_is_named_in_any_century(start, time, label):
    assert time_label(SimpleNamespace(settings={"start_date": start}), time) == label
