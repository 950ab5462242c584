"""Forecast times continue the user's own grid. pandas' date ranges are the oracle."""

import numpy as np
import pandas as pd
import pytest

import tcnjax as tj
from tcnjax.config import Reading
from tcnjax.tables.request import Request
from tcnjax.tables.whole import read_history


def continued(times, steps, **options):
    frame = pd.DataFrame({"ds": times, "y": 1.0})
    history = read_history(frame, Request(Reading(**options)))
    return history.times(np.zeros(steps, int), history.lengths[0] + np.arange(steps)).tolist()


@pytest.mark.parametrize(
    ("start", "freq", "zone"),
    [
        *(
            ("2023-01-01", freq, None)
            for freq in ("MS", "ME", "BME", "QS", "QE", "YS", "W-WED", "2W", "B", "15min")
        ),
        ("2023-01-15", pd.DateOffset(months=1), None),
        ("2023-01-01 12:00", "D", None),
        *(
            (start, "h", "Europe/Rome")
            for start in ("2024-03-30", "2024-03-30 12:00", "2024-10-26", "2024-10-26 12:00")
        ),
        *((start, "D", "America/New_York") for start in ("2024-02-15", "2024-10-20")),
    ],
)
def test_times_continue(start, freq, zone):
    times = pd.date_range(start, periods=40, freq=freq, tz=zone)
    found = continued(times[:20].delete(7), 20)
    assert found == times[20:].tolist()
    assert str(found[0].tz) == str(zone)


@pytest.mark.parametrize(
    ("aliases", "freq"), [(("M", "ME"), "ME"), (("H", "h"), "h"), (("T", "min"), "min")]
)
def test_old_and_new_aliases(aliases, freq):
    times = pd.date_range("2024-01-31", periods=5, freq=freq)
    for alias in aliases:
        assert continued(times[:3], 2, freq=alias) == times[3:].tolist()


def test_step_numbers_keep_their_stride():
    assert continued([5, 15, 25], 2) == [35, 45]


def test_a_time_off_the_grid_is_named():
    times = pd.date_range("2024-01-01", periods=30, freq="7D").insert(5, pd.Timestamp("2024-02-01"))
    with pytest.raises(tj.InputError, match=r"2024-02-01.*grid"):
        continued(times, 1)
