"""Returns, running totals, fractions and prices are taken for what they are."""

import numpy as np
import pandas as pd
import pytest

import tcnjax as tj
from tests.cases import tiny
from tests.methods.test_pretrained import BRIEF, ZERO_SHOT, bands, either, forecaster, long


def means(forecast):
    return forecast.to_frame()["mean"].to_numpy().reshape(-1, forecast.horizon)


def plan_after(table, **columns):
    return pd.DataFrame({"ds": table["ds"].max() + pd.to_timedelta(range(1, 15), "D"), **columns})


def test_returns_are_no_demand_but_a_temperature_or_a_balance_stays_negative():
    rng, steps = np.random.default_rng(0), np.arange(200)
    ended, slow = rng.poisson(30, 200) * (steps < 194), rng.poisson(0.3, 200)
    ended[-2:], slow[[50, 150]] = (-6, -5), -1
    frost = (9 - steps / 14 + rng.normal(0, 1, 200)).round()
    y = np.stack([ended, slow, frost, rng.choice([-1, 0, 0, 0, 1], 200)])
    forecast = forecaster(ZERO_SHOT).fit(long(y)).predict()
    assert [note.ids for note in forecast.notes if note.kind == "returns"] == [("0", "1")]
    assert (bands(forecast)[0].min(1) < 0).tolist() == [False, False, True, True]
    y[:2] = y[:2].clip(0)
    np.testing.assert_array_equal(
        means(forecast), means(forecaster(ZERO_SHOT).fit(long(y)).predict())
    )
    kept = forecaster(ZERO_SHOT, allow_negative=True).fit(long(ended[None])).predict()
    assert bands(kept)[0].min() < 0


@pytest.mark.parametrize("name", ["pretrained", "deepar"])
def test_a_running_total_never_falls_and_its_paths_keep_each_steps_distribution(name):
    steps = np.random.default_rng(0).poisson([[0.5], [5], [500], [5]], (4, 140))
    steps[3, 70] = -1
    y, training = 1000 + steps.cumsum(1), ZERO_SHOT if name == "pretrained" else BRIEF
    forecast = tj.Forecaster(tiny(name), horizon=14, training=training).fit(long(y)).predict()
    paths = forecast.paths(2000)
    assert (np.diff(paths) < 0).any((1, 2)).tolist() == [False, False, False, True]
    assert (paths[:3].min((1, 2)) >= y[:3, -1]).all()
    if name == "pretrained":
        low, middle, high = bands(forecast)
        assert (np.abs(np.median(paths, 1) - middle) <= 0.1 * (high - low) + 1).all()


@either
def test_a_later_series_with_fractions_is_not_rounded_and_the_others_are(training):
    rng = np.random.default_rng(0)
    y = 1.0 * rng.poisson(0.4, (6, 200))
    model = forecaster(training).fit(long(y[:, :100]))
    before, y[0, 100:] = bands(model.predict(long(y))), rng.normal(0.3, 0.01, 100)
    after = bands(model.predict(long(y)))
    np.testing.assert_array_equal(after[:, 1:], before[:, 1:])
    np.testing.assert_allclose(after[1, 0], 0.3, atol=0.04)


@pytest.mark.parametrize(("rate", "size"), [(0.05, 12.5), (0.3, 1), (2, 1)])
def test_a_price_that_is_zero_just_where_nothing_sold_is_missing_there(rate, size):
    y = np.random.default_rng(0).poisson(rate, (20, 300)) * size
    table = long(y, price=4.5 * (y > 0))
    model = forecaster(ZERO_SHOT, future="price").fit(table)
    assert "missing_prices" in [note.kind for note in model.notes]
    for price in (4.5, 0):
        found = means(model.predict(future=plan_after(table, price=price)))
        assert found.mean() == pytest.approx(rate * size, rel=0.2)


def test_opening_hours_are_no_such_price():
    rng = np.random.default_rng(0)
    hours = 9.5 * (rng.random((6, 300)) > 0.2)
    table = long(rng.poisson(20 * hours), hours=hours)
    model = forecaster(ZERO_SHOT, future="hours").fit(table)
    found = means(model.predict(future=plan_after(table, hours=[0, 9.5] * 7)))
    assert not found[:, ::2].any() and found[:, 1::2].mean() == pytest.approx(190, rel=0.03)


def test_a_plan_with_a_value_that_training_never_saw_gets_a_warning():
    table = long(np.random.default_rng(0).poisson(50, (4, 100)), deal=0)
    model = forecaster(ZERO_SHOT, future="deal").fit(table)
    for deal in (0, 1):
        notes = model.predict(future=plan_after(table, deal=deal)).notes
        assert [note.subject for note in notes if note.severity == "warning"] == ["deal"] * deal


def test_a_price_goes_on_working_beyond_the_items_own_range():
    rng = np.random.default_rng(0)
    price = np.exp(-np.abs(rng.normal(0, [[0.22]] * 4 + [[0.04]], (5, 300))))
    table = long(1000 * price**-4 * rng.lognormal(0, 0.2, price.shape), price=price)
    model = forecaster(ZERO_SHOT, future="price").fit(table)
    usual, dear = (model.predict(future=plan_after(table, price=each)) for each in (1, 1.5))
    np.testing.assert_allclose(means(dear).sum(1) / means(usual).sum(1), 1.5**-4, rtol=0.35)
    assert [note.ids for note in dear.notes if note.kind == "plan_out_of_range"] == [("4",)]
