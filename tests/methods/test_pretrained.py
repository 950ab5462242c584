"""The default model on series whose right forecast is known, and beside its other forms."""

import re
from functools import partial

import jax
import numpy as np
import optax
import pandas as pd
import pytest
from scipy.stats import norm

import tcnjax as tj
from tcnjax import core
from tcnjax.training.checkpoints import Checkpoints
from tests.cases import HORIZON, assert_same, fit, plan, quantiles, tiny

DEFAULT = tiny("pretrained")
ZERO_SHOT, BRIEF = tj.Training(steps=0), tj.Training(steps=60, batch_size=16)
either = pytest.mark.parametrize("training", [ZERO_SHOT, BRIEF], ids=["zero-shot", "trained"])


def long(y, **columns):
    """A daily table from arrays [series, step]."""
    keys = {"unique_id": np.repeat(np.arange(len(y)), y.shape[1])}
    keys["ds"] = np.tile(pd.date_range("2022-01-03", periods=y.shape[1]), len(y))
    values = {"y": y, **columns}.items()
    return pd.DataFrame(keys | {name: np.broadcast_to(v, y.shape).ravel() for name, v in values})


def bands(forecast):
    frame = forecast.to_frame([0.1, 0.5, 0.9]).filter(like="q0")
    return frame.to_numpy().T.reshape(3, -1, forecast.horizon)


def held(low, high, mean, deviation):
    return np.mean(norm.cdf(high, mean, deviation) - norm.cdf(low, mean, deviation))


def median_error(model):
    """Of a model fitted on ``sales()``, against the mean that those were drawn around."""
    week = 1 + 0.3 * np.sin(2 * np.pi * np.arange(70, 70 + HORIZON) / 7)
    return np.abs(quantiles(model)[:, 4] / np.outer(10 * np.arange(1, 7), week).ravel() - 1).mean()


def forecaster(training, **options):
    return tj.Forecaster(horizon=7, training=training, **options)


@either
def test_intervals_are_honest_on_a_few_short_series(training):
    y = np.random.default_rng(1).normal(50, 8, (10, 21))
    forecast = forecaster(training).fit(long(y)).predict()
    total = forecast.total(quantiles=[0.1, 0.9])
    assert 0.7 < held(*bands(forecast)[::2], 50, 8) < 0.9
    assert 0.65 < held(total["q0.1"], total["q0.9"], 7 * 50, 8 * 7**0.5) < 0.92


@either
def test_series_that_move_together_are_not_overfitted(training):
    rng = np.random.default_rng(2)
    y = 80 + rng.normal(0, 12, 150) + rng.normal(0, 2, (12, 150))
    low, _, high = bands(forecaster(training).fit(long(y)).predict())
    assert 0.7 < held(low, high, 80, np.hypot(12, 2)) < 0.9


@either
def test_a_small_season_on_a_huge_level_is_found(training):
    truth = 4e5 + 6 * np.cos(2 * np.pi * np.arange(157) / 7)
    y = np.random.default_rng(3).normal(truth[:150], 1, (12, 150))
    low, median, high = bands(forecaster(training).fit(long(y)).predict())
    assert np.abs(median - truth[150:]).mean() < 0.6
    assert 0.7 < held(low, high, truth[150:], 1) < 0.9


@either
def test_a_series_that_has_long_stood_still_keeps_its_value(training):
    y = np.random.default_rng(4).poisson(6, (12, 190)).astype(float)
    y[0], y[1], y[2, 30:] = 0, 3, 0
    means = forecaster(training).fit(long(y)).predict().to_frame()["mean"]
    np.testing.assert_allclose(means[:21], np.repeat([0, 3, 0], 7), atol=0.01)


@either
def test_a_new_item_is_forecast_like_those_of_its_kind(training):
    kind, rng = np.repeat(["pallet", "piece"], 8)[:, None], np.random.default_rng(5)
    y = (
        np.where(kind == "pallet", 900, 15)
        * rng.uniform(0.8, 1.2, (16, 1))
        * rng.normal(1, 0.1, (16, 60))
    )
    new = long(np.zeros((18, 67)), kind=np.append(kind, ["pallet", "piece"])[:, None])
    new = new.query("unique_id >= 16").groupby("unique_id").tail(7).drop(columns="y")
    low, median, high = bands(
        forecaster(training, static="kind").fit(long(y, kind=kind)).predict(future=new)
    )
    np.testing.assert_allclose(median[16:].mean(1), [900, 15], rtol=0.15)
    assert (high[16:] > 1.2 * low[16:]).all()


@pytest.mark.parametrize("labels", [[0, 1], ["none", "leaflet"]], ids=["number", "category"])
def test_zero_shot_finds_the_effect_of_a_future_covariate_at_its_step(labels):
    rng = np.random.default_rng(6)
    on = rng.random((4, 207)) < 0.15
    on[:, 200:] = np.arange(7) == 3
    table = long(rng.normal(100 + 40 * on, 5), promotion=np.take(labels, on * 1))
    past = table.groupby("unique_id").head(200)
    median = bands(forecaster(ZERO_SHOT, future="promotion").fit(past).predict(future=table))[1]
    np.testing.assert_allclose(median, 100 + 40 * on[:, 200:], atol=5)


def test_zero_shot_passes_over_gaps_and_stock_outs_and_is_free_of_scale():
    rng, truth = np.random.default_rng(7), 50 + 20 * (np.arange(157) % 7 == 2)
    available = np.broadcast_to(np.arange(150) < 144, (3, 150))
    y = np.where(rng.random((3, 150)) < 0.3, np.nan, rng.normal(truth[:150], 2, (3, 150)))
    table = long(np.where(available, y, 0), open=available * 1)
    model = forecaster(ZERO_SHOT, available="open").fit(table)
    found = bands(model.predict())
    np.testing.assert_allclose(found[1], np.tile(truth[150:], (3, 1)), atol=3)
    np.testing.assert_allclose(
        bands(model.predict(table.assign(y=table["y"] * 1e9))), 1e9 * found, rtol=1e-3
    )


@pytest.mark.parametrize("validation", [None, 0])
@pytest.mark.slow
def test_a_badly_trained_network_does_no_harm(validation):
    zero_shot, spoilt = (
        median_error(fit(tiny("pretrained", context=56), **training))
        for training in ({"steps": 0}, {"learning_rate": 0.5, "validation": validation})
    )
    assert spoilt < zero_shot + 0.005


@pytest.mark.slow
def test_the_network_gets_the_larger_share_where_only_it_can_know():
    """The target follows a past category from a week before, which the prior does not see."""
    signal = np.random.default_rng(8).choice([-1, 1], (40, 207))
    table = long(100 + 10 * signal[:, :-7], lead=np.where(signal[:, 7:] > 0, "up", "down"))
    training = tj.Training(steps=500, batch_size=32)
    model = tj.Forecaster(tj.ForkTCN(stride=7), horizon=7, past="lead", training=training).fit(
        table
    )
    assert model.variables["blend"]["share"] > 0.7
    assert np.abs(bands(model.predict())[1] - 100 - 10 * signal[:, -7:]).mean() < 4


@pytest.mark.slow
def test_a_member_equals_the_model_trained_alone_and_zero_shot_ensembles_work():
    ensemble = fit(tj.Ensemble(DEFAULT, 2), seed=3)
    alone = [fit(DEFAULT, seed=seed) for seed in (3, 4)]
    assert_same(ensemble.members()[1].variables, alone[1].variables, 2e-3)
    np.testing.assert_allclose(
        quantiles(ensemble), np.mean([quantiles(m) for m in alone], 0), rtol=1e-3
    )
    np.testing.assert_allclose(
        *(quantiles(fit(m, steps=0)) for m in (tj.Ensemble(DEFAULT, 2), DEFAULT)), rtol=1e-5
    )


def test_an_interrupted_fit_ends_with_the_same_bits(fitted, tmp_path, monkeypatch):
    save = Checkpoints.save

    def interrupt(*arguments):
        save(*arguments)
        raise KeyboardInterrupt

    with monkeypatch.context() as patched, pytest.raises(KeyboardInterrupt):
        patched.setattr(Checkpoints, "save", interrupt)
        fit(DEFAULT, checkpoint_dir=tmp_path, checkpoint_every=8)
    assert_same(
        fit(DEFAULT, checkpoint_dir=tmp_path, checkpoint_every=8).variables, fitted.variables
    )


def test_a_zero_shot_model_is_saved_and_can_be_trained_later(table, tmp_path):
    model = fit(DEFAULT, steps=0)
    model.save(tmp_path / "m")
    loaded = tj.Forecaster.load(tmp_path / "m")
    np.testing.assert_array_equal(quantiles(loaded), quantiles(model))
    tuned = loaded.finetune(table, training=tj.Training(steps=30, batch_size=16))
    assert tuned.training_log["step"].max() == 30
    assert median_error(tuned) < median_error(model)


@pytest.mark.slow
def test_the_head_decides_the_kind_of_values(table):
    counts = quantiles(fit(tiny("pretrained", head=tj.Poisson()), table.round({"y": 0})))
    assert (counts == counts.round()).all()
    point = quantiles(fit(tiny("pretrained", head=tj.Point())))
    np.testing.assert_allclose(point, point[:, 4:5].repeat(9, 1), rtol=1e-5)


@pytest.mark.slow
def test_the_core_forecasts_in_jax_what_the_forecaster_does_in_numpy(table):
    table = pd.concat([table.drop(index=[66, 67, 68]), plan(table, 1)]).drop(columns="brand")
    model, spec, panel = core.prepare(table, DEFAULT, horizon=HORIZON, future="promotion")
    series, optimizer = np.arange(6), optax.sgd(0.01)
    batch = core.windows_at(panel, spec, series, panel.lengths, series.astype(np.uint32))
    variables = core.jit(partial(core.init, model), effort=0)(batch, jax.random.key(0))
    traced = core.jit(partial(core.forecast, model), effort=0).trace(variables, batch)
    deciles = traced.lower().compile()(variables, batch)[..., 5:22:2].reshape(-1, 9)
    zero_shot = tj.Forecaster(DEFAULT, horizon=HORIZON, future="promotion", training=ZERO_SHOT)
    expected = zero_shot.fit(table).predict().to_frame(np.arange(1, 10) / 10).filter(like="q0")
    np.testing.assert_allclose(deciles, expected, rtol=1e-3)
    for platform in ("cuda", "tpu"):
        assert not re.search(
            r"[<x]f64>|callback", traced.lower(lowering_platforms=(platform,)).as_text()
        )
    step = core.jit(partial(core.train_step, model, optimizer), effort=0)
    state = step(core.init_state(variables, optimizer), batch.but(training=True))[0]
    assert state.variables["blend"]["share"] > 0 == variables["blend"]["share"]
