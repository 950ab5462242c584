"""The Predictor, under GluonTS's own evaluation."""

import numpy as np
import pandas as pd
import pytest
from gluonts.dataset.split import split
from gluonts.ev.metrics import MeanWeightedSumQuantileLoss
from gluonts.evaluation import Evaluator, make_evaluation_predictions
from gluonts.model.evaluation import evaluate_model
from gluonts.model.predictor import Predictor

import tcnjax as tj
from tcnjax.adapters.gluonts import TcnjaxPredictor
from tests.adapters.manual import run_section
from tests.cases import HORIZON, TRAINING, sales, tiny
from tests.test_public import assert_listed

UNTRAINED = {"training": tj.Training(steps=0)}
DECILES = [n / 10 for n in range(1, 10)]
WEEK = np.array([10.0, 20, 30, 40, 50, 60, 70])


def entries(table, ids=True):
    return [
        {
            "start": pd.Period(rows["ds"].iloc[0], "D"),
            "target": rows["y"].to_numpy(),
            "feat_dynamic_real": rows[["promotion"]].to_numpy(float).T,
            **({"item_id": name} if ids else {}),
        }
        for name, rows in table.groupby("unique_id")
    ]


def wql(predictor, dataset, windows):
    test = split(dataset, offset=-windows * HORIZON)[1].generate_instances(HORIZON, windows)
    metrics = [MeanWeightedSumQuantileLoss(DECILES)]
    return evaluate_model(predictor, test_data=test, metrics=metrics).iloc[0, 0]


@pytest.mark.parametrize("ids", [True, False])
def test_gift_evals_score_is_that_of_a_backtest(ids, table):
    options = {"training": tj.Training(**TRAINING)}
    model = tj.Forecaster(tiny("pretrained"), horizon=HORIZON, future="promotion", **options)
    expected = model.backtest(table, windows=3).metrics["wql"].iloc[0]
    predictor = TcnjaxPredictor(HORIZON, tiny("pretrained"), **options)
    assert wql(predictor, entries(table, ids), 3) == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("ids", [True, False])
def test_a_later_window_does_not_reach_an_earlier_forecast(ids, table):
    def first(rows):
        test = split(entries(rows, ids), offset=-15)[1].generate_instances(HORIZON, 3)
        predictor = TcnjaxPredictor(HORIZON, tiny("mlp"), training=tj.Training(**TRAINING))
        return [forecast.forecast_array for forecast in predictor.predict(test.input)][::3]

    changed = table.assign(y=table["y"].mask(table["ds"] >= "2024-02-25", 3.0))
    np.testing.assert_array_equal(first(table), first(changed))


def test_a_trained_predictor_is_evaluated_and_written(table, tmp_path):
    untrained = TcnjaxPredictor(HORIZON, tiny("mlp"), training=tj.Training(**TRAINING))
    trained = untrained.train(split(dataset := entries(table), offset=-HORIZON)[0])
    forecasts, actuals = make_evaluation_predictions(dataset, trained)
    scores = Evaluator(DECILES, num_workers=0)(actuals, forecasts)[0]
    trained.serialize(tmp_path)
    assert wql(Predictor.deserialize(tmp_path), dataset, 1) == pytest.approx(
        scores["mean_wQuantileLoss"], rel=1e-5
    )
    with pytest.raises(tj.InputError, match="Call train first"):
        untrained.serialize(tmp_path)


@pytest.mark.parametrize("empty", [1, 3, 9])
def test_empty_values_at_the_end_leave_the_origin(empty):
    y = np.tile(WEEK, 12)
    cut = np.where(np.arange(84) < 84 - empty, y, np.nan)
    start = pd.Period("2024-01-01", "D")
    dataset = [{"start": start, "target": target} for target in (cut, y, y * np.nan)]
    late, whole, unknown = TcnjaxPredictor(7, **UNTRAINED).predict(dataset)
    assert late.start_date == whole.start_date == start + 84
    np.testing.assert_allclose([late.quantile(0.5), whole.quantile(0.5)], [WEEK] * 2, rtol=0.05)
    assert np.isfinite(unknown.forecast_array).all()


@pytest.mark.filterwarnings("ignore:Period")
@pytest.mark.parametrize(
    ("start", "freq"),
    [
        *(("2020-01-06", freq) for freq in ("10s", "15min", "h", "B", "W", "W-TUE", "2W")),
        *(("2020-01", freq) for freq in ("M", "3M", "Q", "Q-NOV")),
        ("2250", "Y"),  # past the last time that pandas has in nanoseconds
    ],
)
def test_a_line_goes_on_at_any_frequency(start, freq):
    entry = {"start": pd.Period(start, freq), "target": 100.0 + 10 * np.arange(60)}
    (forecast,) = TcnjaxPredictor(2, **UNTRAINED).predict([entry])
    assert forecast.start_date == entry["start"] + 60
    np.testing.assert_allclose(forecast.mean, [700, 710], atol=4)


def test_each_dimension_of_a_target_is_a_series():
    entry = {"start": pd.Period("2024", "D"), "target": np.outer([1, 100], np.tile(WEEK, 12))}
    entry |= {"feat_static_cat": [3], "past_feat_dynamic_real": np.ones((1, 84))}
    fields = ["feat_static_cat", "past_feat_dynamic_real"]
    (forecast,) = TcnjaxPredictor(7, fields=fields, **UNTRAINED).predict([entry])
    np.testing.assert_allclose(forecast.quantile(0.5), np.outer(WEEK, [1, 100]), rtol=0.05)


def test_a_covariate_that_ends_too_soon_is_named():
    with pytest.raises(tj.InputError, match=r"'feat_dynamic_real 0' of 's0.* before the horizon"):
        TcnjaxPredictor(7, **UNTRAINED).predict(entries(sales(1)))


def test_its_arguments_are_the_listed_ones():
    assert_listed(TcnjaxPredictor)
    assert_listed(TcnjaxPredictor.train)


def test_the_manuals_example_runs(table):
    scores = run_section("GluonTS", dataset=entries(table))["scores"]
    assert 0 < scores["MASE[0.5]"].iloc[0] < 1
