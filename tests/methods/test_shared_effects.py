"""The effects that a table's series share, on tables where they are known."""

import json

import holidays
import jax
import numpy as np
import pandas as pd
import pytest

import tcnjax as tj
from tcnjax.methods.default.effects import dates
from tests.cases import tiny

BRIEF, ZERO_SHOT = tj.Training(steps=30, batch_size=16), tj.Training(steps=0)


def numbered(times):
    return times.to_numpy().astype("datetime64[D]").view(np.int64)


def test_special_days_are_found_by_date_by_weekday_and_by_easter_but_an_outlier_is_not():
    days = pd.date_range("2017-01-01", "2023-12-31")
    named = holidays.country_holidays("US", years=range(2017, 2024), observed=False)
    feasts = [day for day, name in named.items() if name.startswith(("Thanks", "Independence"))]
    feasts += [
        pd.Timestamp(year, 1, 1) + pd.offsets.Easter() + pd.Timedelta(days=39)
        for year in range(2017, 2024)
    ]
    effect = -0.5 * days.isin(pd.to_datetime(feasts))
    residual = np.random.default_rng(0).normal(effect + (days == "2022-09-14"), 0.03)
    residual[days.year == 2023] = np.nan
    found = dates.special_days(residual, 0 * effect, numbered(days))
    np.testing.assert_allclose(found[days.year == 2023], effect[days.year == 2023], atol=0.1)


def test_pay_days_are_found_and_noise_is_shrunk_away():
    days, noise = pd.date_range("2021", periods=730), np.random.default_rng(1).normal(0, 0.05, 730)
    effect = 0.1 * (days.is_month_end | (days.day == 15))
    found = dates.days_of_the_month(effect + noise, numbered(days))
    assert np.abs(found - effect).mean() < 0.01 and found[effect > 0].min() > 0.06
    assert np.abs(dates.days_of_the_month(noise, numbered(days))).max() < 0.01


def test_trading_days_count_what_a_calendar_counts():
    months = pd.date_range("2020", periods=48, freq="MS")
    found = dates.trading_days(numbered(months) - 5, 1)
    working = np.busday_count(
        *(m.to_numpy().astype("datetime64[D]") for m in (months, months.shift(1)))
    )
    excess = pd.Series(working - months.days_in_month * 5 / 7)
    np.testing.assert_allclose(
        found[:, 0], excess - excess.groupby(months.month).transform("mean"), atol=1e-9
    )
    assert found[:, 4].argmax() == 14  # Easter was on 4 April 2021, so its week began in March


def errors(times, mean, horizon, **covariates):
    """The mean error of the median, zero-shot and after a fit, and the fitted model."""
    rng, levels = np.random.default_rng(2), np.linspace(50, 150, len(mean))[:, None]
    columns = {"y": levels * mean * rng.lognormal(0, 0.15, mean.shape), **covariates}
    table = pd.DataFrame(
        {"unique_id": np.arange(len(mean)).repeat(len(times)), "ds": np.tile(times, len(mean))}
    )
    table = table.assign(**{name: values.ravel() for name, values in columns.items()})
    past, found = table[table["ds"] < times[-horizon]], []
    for training in (ZERO_SHOT, BRIEF):
        model = tj.Forecaster(
            tiny("pretrained", context=None),
            horizon=horizon,
            future=list(covariates),
            training=training,
        )
        median = (
            model.fit(past).predict(future=table).to_frame()["q0.5"].to_numpy().reshape(-1, horizon)
        )
        found.append(np.abs(median / levels - mean[:, -horizon:]).mean())
    return *found, model


@pytest.mark.slow
def test_a_fit_foresees_a_holiday_that_moves_and_keeps_it_when_saved_or_exported(tmp_path):
    days = pd.date_range("2019-01-01", "2023-04-12")
    easter = days.isin(
        [pd.Timestamp(year, 1, 1) + pd.offsets.Easter() for year in range(2019, 2024)]
    )
    zero_shot, adapted, model = errors(days, np.tile(1 + 1.5 * easter, (12, 1)), 7)
    assert adapted < 0.4 * zero_shot
    model.save(tmp_path / "m")
    pd.testing.assert_frame_equal(
        tj.Forecaster.load(tmp_path / "m").predict().to_frame(), model.predict().to_frame()
    )
    model.export(tmp_path / "e")
    function = jax.export.deserialize(bytearray((tmp_path / "e" / "forecast.jax").read_bytes()))
    inputs = dict(np.load(tmp_path / "e" / "example.npz"))
    del inputs["quantiles"]
    medians = model.predict().to_frame()["q0.5"][:56]
    np.testing.assert_allclose(function.call(inputs)[..., 13].ravel(), medians, rtol=5e-3)
    assert json.loads((tmp_path / "e" / "description.json").read_text())["jax"] == jax.__version__


def test_short_series_borrow_the_effect_of_a_covariate_from_each_other():
    rng, weeks = np.random.default_rng(3), pd.date_range("2023", periods=34, freq="W")
    cut, useless = 1.0 * (rng.random((80, 34)) < 0.1), rng.normal(size=(80, 34))
    cut[:, -2] = 1
    zero_shot, adapted, model = errors(weeks, 1.5**cut, 4, cut=cut, useless=useless)
    assert adapted < 0.7 * zero_shot
    slopes = model.variables["prior"]["shared.slopes"][0]
    assert (
        slopes[0] / cut[:, :-4].std() == pytest.approx(np.log(1.5), rel=0.2)
        and abs(slopes[1]) < 0.01
    )
