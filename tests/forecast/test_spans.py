"""Totals over dates and calendar periods, against pandas on the paths."""

import numpy as np
import pandas as pd
import pytest

import tcnjax as tj
from tcnjax.uncertainty.residuals import Residuals
from tests.cases import plan, sales


def forecast_of(table, horizon, **options):
    return tj.Forecaster("seasonalnaive", horizon=horizon, **options).fit(table).predict()


@pytest.fixture(scope="module")
def forecast():
    """One series ends three days before the other."""
    return forecast_of(sales(2)[["unique_id", "ds", "y"]][:-3], 55)


@pytest.mark.parametrize("freq", ["W-SUN", "W-WED", "MS", "ME"])
def test_calendar_totals_are_sums_of_the_paths(forecast, freq):
    found, steps = forecast.to_frame([0.9], freq=freq), forecast.to_frame()
    for paths, (name, own) in zip(forecast.paths(1000), steps.groupby("unique_id"), strict=True):
        rows = found[found.unique_id == name]
        periods = pd.DataFrame(paths.T.astype(float), own.ds).resample(freq)
        assert rows.ds.tolist() == periods.sum().index.tolist()
        np.testing.assert_allclose(rows["q0.9"], np.sort(periods.sum())[:, 899], rtol=1e-6)
        np.testing.assert_allclose(rows["mean"], own.resample(freq, on="ds")["mean"].sum())
        assert rows.steps.tolist() == periods.size().tolist()
        full = 7 if freq[0] == "W" else rows.ds.dt.days_in_month
        assert rows.partial.equals(rows.steps < full)


@pytest.mark.parametrize("seed", range(6))
def test_weeks_give_the_months_that_their_days_would_with_what_has_been_sold(seed):
    rng, freq = np.random.default_rng(seed), ["MS", "QE"][seed % 2]
    days = pd.date_range("2023-01-02", periods=7 * int(rng.integers(20, 70)))  # from a Monday
    weeks = pd.Series(7 * rng.uniform(5, 9, len(days) // 7))
    stamps, header = [(days[::7], "ds"), (days[6::7], "ds"), (days[6::7], "week ending")][seed % 3]
    weekly = tj.Forecaster("seasonalnaive", horizon=20, season=2)
    forecast = weekly.fit(pd.DataFrame({header: stamps, "y": weeks})).predict()
    each = np.repeat([*weeks, *forecast.to_frame()["mean"]], 7) / 7
    daily = pd.Series(each, pd.date_range(days[0], periods=len(each)))
    ahead = daily[len(days) :].resample(freq)
    found = forecast.to_frame(freq=freq).set_index("ds")
    np.testing.assert_allclose(found[["mean", "steps"]].T, [ahead.sum(), ahead.size() / 7])
    whole = forecast.to_frame(freq=freq, actuals=True).set_index("ds")
    np.testing.assert_allclose(whole["mean"], daily.resample(freq).sum()[found.index])
    np.testing.assert_allclose(whole["q0.9"], found["q0.9"] + whole.sold)
    assert not whole.partial[:-1].any() and found.partial.iloc[0] == (whole.sold.iloc[0] > 0)


def test_a_period_with_an_unknown_value_stays_partial():
    table = pd.DataFrame({"ds": pd.date_range("2024-01-01", "2024-03-10"), "y": 2.5})
    gap = table.assign(y=table.y.mask(table.ds == "2024-03-03"))
    rows = (forecast_of(t, 30).to_frame(freq="MS", actuals=True).iloc[0] for t in (table, gap))
    assert [(row.sold, row.partial) for row in rows] == [(25, False), (22.5, True)]
    with pytest.raises(tj.InputError, match="freq"):
        forecast_of(table, 30).to_frame(actuals=True)


def test_a_day_of_25_hours_is_whole():
    times = pd.date_range("2024-10-01", "2024-10-26 23:00", freq="h", tz="Europe/Rome")
    hours = forecast_of(pd.DataFrame({"ds": times, "y": 2.0}), 30)
    days = hours.to_frame(level=[80], freq="D")
    assert (days.SeasonalNaive.tolist(), days.partial.tolist()) == ([50, 10], [False, True])
    assert hours.total(end="2024-10-27")["mean"][0] == 50
    assert hours.total("2024-10-27 05:00", end="2024-10-27 06:00")["mean"][0] == 4


def test_a_total_takes_dates_and_a_length_for_each_series(forecast):
    paths = forecast.paths(1000).astype(float)
    dated = forecast.total("2024-03-12", end=pd.Timestamp("2024-03-15"), quantiles=[0.9])
    each = forecast.total("2024-03-12", {"s1": 9, "s0": 2}, [0.9])
    for found, spans in ((dated, [(1, 5), (4, 8)]), (each, [(1, 3), (4, 13)])):
        sums = [own[:, a:b].sum(1) for own, (a, b) in zip(paths, spans, strict=True)]
        np.testing.assert_allclose(found["q0.9"], np.sort(sums)[:, 899], rtol=1e-6)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"start": "2024-03-09"}, "'s0' begins before"),
        ({"end": "2024-05-03"}, "'s1' ends beyond"),
        ({"start": "2024-03-20", "end": "2024-03-19"}, "holds no step"),
        ({"length": {"s0": 3}}, "length of 's1'"),
        ({"length": {"s0": 3, "s1": 0.5}}, "whole number"),
        ({"length": 3, "end": "2024-03-19"}, "not both"),
    ],
)
def test_a_span_outside_the_forecast_is_refused(forecast, arguments, words):
    with pytest.raises(tj.InputError, match=words):
        forecast.total(**arguments)


def test_a_period_shorter_than_a_step_is_refused(forecast):
    with pytest.raises(tj.InputError, match="no totals by 1 h"):
        forecast.to_frame(freq="h")


def test_a_short_span_of_a_long_horizon_is_drawn_alone(monkeypatch):
    long = forecast_of(sales(1)[["ds", "y"]].assign(y=lambda t: t.y + 1000), 10_000)
    sizes, factor = [], Residuals.factor
    monkeypatch.setattr(
        Residuals, "factor", lambda *given: sizes.append(given[1]) or factor(*given)
    )
    total, step = long.total(9000, 1, [0.9], paths=20_000), long.to_frame([0.9]).iloc[9000]
    assert total["q0.9"][0] == pytest.approx(step["q0.9"], rel=0.005)
    assert long.to_frame(freq="W").steps.sum() == 10_000
    assert (sizes[0], max(sizes) <= 200) == (1, True)


def test_fan_charts_mark_promotions_stock_outs_and_what_was_set_aside(table):
    table = table.assign(there=1)
    table.loc[[60, 65], ["y", "there"]] = [[20_000, 1], [0, 0]]
    model = tj.Forecaster(
        horizon=5, future="promotion", available="there", training=tj.Training(steps=0)
    )
    axis = model.fit(table).predict(future=plan(table, 1)).plot(["s0"]).axes[0]
    marks = {line.get_label(): list(line.get_xdata()) for line in axis.lines}
    assert (marks["set aside"], marks["not available"]) == ([table.ds[60]], [table.ds[65]])
    assert len(marks["promotion"]) == 5 + table.promotion[40:70].sum()
    assert axis.get_ylim()[1] < 100
