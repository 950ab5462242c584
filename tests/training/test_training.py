"""The loop: early stopping, limits, failures, validation data and preparation."""

import logging

import jax
import numpy as np
import pandas as pd
import pytest

import tcnjax as tj
from tcnjax import core
from tcnjax.config import CovariateRoles
from tcnjax.core.setup import ConfiguredModel
from tcnjax.tables.request import Request
from tcnjax.tables.whole import read_history
from tcnjax.training.holdout import Holdout
from tcnjax.training.state import LoopState
from tests.cases import (
    HORIZON,
    ROLES,
    assert_same,
    fit,
    forecaster,
    plan,
    quantiles,
    run,
    sales,
    tiny,
)

MODEL = tiny("mlp")


def test_early_stopping_returns_to_the_best_weights(monkeypatch):
    scores = iter([3.0, 1.0, 2.0, 2.0, 9.0, 8.0, 7.0])
    monkeypatch.setattr(Holdout, "score", lambda *_: np.array([next(scores)]))
    steady = {"schedule": "constant", "warmup": 0.0, "average": 0.0, "final_pass": 0.0}
    stopped = fit(MODEL, steps=100, checks=10, patience=2, **steady)
    assert stopped.training_log["step"].tolist() == [10, 20, 30, 40]
    assert_same(stopped.variables, fit(MODEL, steps=20, checks=2, **steady).variables)


def test_the_rate_halves_on_a_plateau():
    stopping = LoopState.start(1).stopping
    for score in (2, 1, 1.5, 1.5, 1.5, 0.5, 1.5):
        stopping.judge(np.array([score]), patience=8, plateau=True)
    assert (stopping.cuts, stopping.best) == ([1], [0.5])


def test_the_validation_span_is_not_trained_on_until_the_final_pass(table):
    late = table.assign(y=table["y"].mask(table["ds"] >= "2024-03-06", 500.0))
    for share, same in ((0.0, True), (0.5, False)):
        one, other = (
            fit(MODEL, data, validation=5, checks=1, final_pass=share) for data in (table, late)
        )
        assert np.array_equal(quantiles(one, table), quantiles(other, table)) == same


def test_nothing_after_a_backtests_cutoff_reaches_its_first_window(table):
    late = table["ds"] >= "2024-03-01"
    other = pd.concat(
        [
            table.assign(y=table["y"].mask(late, -1e6)),
            table[late].assign(unique_id="new", brand="z").drop_duplicates("ds"),
        ]
    )
    results = [
        forecaster(MODEL, {"calibrate": True}).backtest(data, windows=2).forecasts
        for data in (table, other)
    ]
    first = [
        r[(r["cutoff"] == "2024-02-29") & (r["unique_id"] != "new")]
        .drop(columns="y")
        .reset_index(drop=True)
        for r in results
    ]
    assert len(first[0]) == 6 * HORIZON
    pd.testing.assert_frame_equal(*first)


def test_a_time_limit_cuts_the_steps():
    assert fit(MODEL, steps=10**8, time_limit=1.0).training_log["step"].max() < 10**6


def test_divergence_is_an_error_not_a_forecast():
    with pytest.raises(tj.TrainingError, match="learning rate"):
        fit(MODEL, learning_rate=1e30, steps=100)


def test_given_validation_rows_are_held_out_and_forecasts_follow_them(table):
    early = table["ds"] < "2024-03-01"
    model = forecaster(MODEL).fit(table[early], validation=table[~early])
    assert model.training_log["validation"].notna().all()
    assert model.predict(future=plan(table)).to_frame()["ds"].min() == pd.Timestamp("2024-03-11")
    with pytest.raises(tj.InputError, match="begins before"):
        forecaster(MODEL).fit(table, validation=table[~early])


def test_unavailable_rows_reach_neither_loss_nor_metrics(table):
    table = table.assign(open=(table["ds"].dt.day_of_week != 6) * 1)
    result = forecaster(MODEL, {"available": "open"}).backtest(table)
    assert len(result.forecasts) == 6 * 4
    history = read_history(table, Request(covariates=CovariateRoles(available="open")))
    configured = ConfiguredModel.of(history, MODEL, HORIZON)
    np.testing.assert_array_equal(configured.encode(history).scored, table["open"])


def test_short_series_are_named_when_dropped(table, caplog):
    table = table[(table["unique_id"] != "s0") | (table["ds"] > "2024-03-05")].assign(note="x")
    with caplog.at_level(logging.WARNING, "tcnjax"):
        model = fit(MODEL, table, {"preparation": tj.Preparation(short="drop")})
    assert "Left out of training 1 series shorter than the context of 14: 's0'" in caplog.text
    assert any("no role: 'note'" in note for note in model.notes)
    assert len(quantiles(model)) == 6 * HORIZON


def test_fine_tuning_starts_from_the_weights_and_adapts():
    fitted = fit(tiny("forktcn"))
    other = sales(seed=1).assign(unique_id=lambda t: "new " + t["unique_id"])
    before = quantiles(fitted, other)
    still = fitted.finetune(other, training=tj.Training(steps=4, batch_size=16, learning_rate=1e-9))
    np.testing.assert_allclose(quantiles(still, other), before, rtol=1e-4)
    tuned = fitted.finetune(
        other, training=tj.Training(steps=150, batch_size=16, learning_rate=0.01)
    )
    assert tuned.training_log["validation"].min() < 0.9 * still.training_log["validation"].min()
    np.testing.assert_array_equal(quantiles(fitted, other), before)


def test_fine_tuning_that_does_not_help_keeps_the_weights():
    model = fit(MODEL, steps=150, learning_rate=0.01)
    rough = tj.Training(steps=30, batch_size=16, learning_rate=0.3)
    tuned = model.finetune(sales(series=1, seed=1), training=rough)
    assert tuned.training_log["step"][0] == 0
    assert_same(tuned.variables, model.variables)


@pytest.mark.parametrize("value", [5.0, "full"])
def test_a_covariate_that_never_varied_moves_nothing_until_it_does(table, value):
    model, other = fit(MODEL, table.assign(promotion=value)), 9.0 if value == 5 else "half"
    assert not model.what_if(plan(table, value), plan(table, other))["difference"].any()
    if value == 5:
        tuned = model.finetune(table, training=tj.Training(batch_size=16, learning_rate=0.01))
        assert tuned.what_if(plan(table, 0), plan(table, 1))["difference"].all()


def test_muon_and_epochs_train():
    options = {"optimizer": "muon", "schedule": "restarts", "learning_rate": 0.02}
    log = fit(MODEL, steps=None, epochs=20, final_pass=0.0, patience=20, **options).training_log
    assert log["step"].tolist() == list(range(6, 121, 6))  # 420 values, 16 x 5 in a step
    assert log["validation"].min() < 0.7 * log["validation"][0]


@pytest.mark.slow
def test_averaged_weights_get_batch_norm_statistics_of_their_own(table):
    """At a high constant rate, the average of the weights is far from the last of them."""
    training = {"schedule": "constant", "learning_rate": 0.1, "average": 0.9, "validation": 0}
    even = {"sampling": "uniform", "recency": 0.0, "id_dropout": 0.0, "batch_size": 64}
    fitted = fit(tiny("deeptcn", dropout=0.0), steps=60, **training, **even)
    model, spec, panel = core.prepare(table, fitted.model, horizon=HORIZON, **ROLES)
    batch = core.draw_batch(panel, core.make_sampler(panel, power=0), spec, jax.random.key(0), 512)
    with_kept, with_own = (
        run(core.loss, model, fitted.variables, batch.but(training=own))[0] for own in (False, True)
    )
    assert with_kept == pytest.approx(with_own, rel=0.03)


@pytest.mark.parametrize("precision", ["bfloat16", "bfloat16-products"])
def test_bfloat16_keeps_float32_weights_and_about_the_same_forecast(precision):
    half = fit(MODEL, precision=precision)
    assert half.variables["params"]["Dense_0"]["kernel"].dtype == np.float32
    assert 0 < np.abs(quantiles(half) / quantiles(fit(MODEL)) - 1).mean() < 0.03


def preprocessed(table, **preparation):
    history = read_history(table, Request())
    configured = ConfiguredModel.of(
        history, tj.TCNForecaster(), HORIZON, tj.Preparation(**preparation)
    )
    return configured.preprocessor, configured.encode(history)


def test_the_log_is_taken_where_the_spread_follows_the_level(table):
    rng, growth = np.random.default_rng(0), np.exp(table.groupby("unique_id").cumcount() / 20)
    multiplied, added = (
        50 * growth * rng.normal(1, 0.1, len(table)),
        50 + growth / 3 + rng.normal(0, 5, len(table)),
    )
    assert [
        preprocessed(table.assign(y=y))[0].log for y in (multiplied, added, multiplied - 60)
    ] == [
        True,
        False,
        False,
    ]


def test_holidays_and_events_mark_their_days(table):
    preprocessor, panel = preprocessed(table, country="US", events={"sale": ["2024-02-02"]})
    marks = pd.DataFrame(
        panel.calendar[panel.calendar_offsets[0] :][:70],
        table["ds"][:70],
        preprocessor.calendar.names,
    )
    assert marks.index[marks["holiday"] > 0].strftime("%m-%d").tolist() == [
        "01-01",
        "01-15",
        "02-19",
    ]
    assert marks.index[marks["sale"] > 0].tolist() == [pd.Timestamp("2024-02-02")]


def test_tcnforecaster_fills_gaps_and_undoes_its_log(table):
    gappy = table.drop(index=[10, 11])
    panel = preprocessed(gappy, log="never")[1]
    assert (panel.y[10:12] == panel.y[9]).all()
    assert not panel.scored[10:12].any()
    model = fit(
        tiny("tcnforecaster"),
        gappy,
        {"preparation": tj.Preparation(log="always")},
        steps=100,
        checks=2,
    )
    np.testing.assert_allclose(
        quantiles(model)[:, 4].reshape(6, -1).mean(1), 11 * np.arange(1, 7), rtol=0.3
    )
