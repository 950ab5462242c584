"""The default model finds the real calendar by itself: months, years, and seasons of trade."""

import numpy as np
import pandas as pd
import pytest

import tcnjax as tj

ZERO_SHOT, BRIEF = tj.Training(steps=0), tj.Training(steps=60, batch_size=16)
either = pytest.mark.parametrize(
    "training", [ZERO_SHOT, pytest.param(BRIEF, marks=pytest.mark.slow)], ids=["zero-shot", "fit"]
)


def forecast(ds, y, horizon, training=ZERO_SHOT, **options):
    model = tj.Forecaster(horizon=horizon, training=training)
    return model.fit(pd.DataFrame({"ds": ds, "y": y})).predict(**options).to_frame([0.1, 0.9])


@either
@pytest.mark.parametrize(
    "marked",
    [
        lambda ds: ds.day == 1,
        lambda ds: ds.day == 25,
        lambda ds: ds.is_month_end,
        lambda ds: ds.days_in_month - ds.day == 1,
    ],
    ids=["first", "25th", "last", "last but one"],
)
@pytest.mark.parametrize("end", ["2024-02-20", "2023-02-14", "2022-07-19"])
def test_a_peak_comes_on_its_day_of_the_month_and_on_no_other(training, marked, end):
    ds, rng = pd.date_range(end=end, periods=900), np.random.default_rng(0)
    found = forecast(ds, rng.normal(50 + 100 * marked(ds), 3), 21, training)
    wanted = 50 + 100 * marked(pd.DatetimeIndex(found["ds"]))
    np.testing.assert_allclose(found["mean"], wanted, atol=20)


def test_a_quarters_end_is_told_from_a_months():
    ds, rng = pd.date_range(end="2024-05-25", periods=800), np.random.default_rng(0)
    found = forecast(ds, rng.normal(50 + 200 * ds.is_quarter_end, 3), 42).set_index("ds")["mean"]
    assert found.pop("2024-06-30") > 170 and found.max() < 80


@either
@pytest.mark.parametrize("seed", range(4))
def test_an_item_with_a_season_starts_and_stops_when_it_always_has(training, seed):
    rng = np.random.default_rng(seed)
    first, months, rate = rng.integers(1, 9), rng.integers(2, 5), rng.choice([8, 30, 400])
    ds = pd.date_range("2021-01-01", "2024-12-31")
    y = rng.poisson(rate * ((ds.month >= first) & (ds.month < first + months)))
    for month, low, high in ((first, 0.6, 1.3), (first + months, 0, 0.3)):
        past = ds < pd.Timestamp(2024, month, 1)
        assert low <= forecast(ds[past], y[past], 28, training)["mean"].mean() / rate < high


@either
def test_a_season_is_found_across_the_months_that_have_no_rows(training):
    ds = pd.date_range("2020-06-01", "2023-07-31")
    ds = ds[ds.month.isin([6, 7])]
    y = np.random.default_rng(0).normal(np.where(ds.month == 6, 40, 100), 3)
    found = forecast(ds, y, 61, training, start="2024-06-01")
    np.testing.assert_allclose(found.groupby(found["ds"].dt.month)["mean"].mean(), [40, 100], 0.25)


@pytest.mark.parametrize("start", ["2021-01-01", "2021-04-01"])
def test_hours_follow_the_year_for_months_ahead(start):
    ds = pd.date_range(start, periods=19_000, freq="h")
    y = 100 + 40 * np.cos(2 * np.pi * ds.day_of_year / 365) + 15 * np.sin(2 * np.pi * ds.hour / 24)
    y = np.random.default_rng(0).normal(y, 3)
    found, later = forecast(ds[:-2500], y[:-2500], 2500), y[-2500:]
    assert np.abs(found["mean"] - later).mean() < 8
    assert ((found["q0.1"] < later) & (later < found["q0.9"])).mean() > 0.6
