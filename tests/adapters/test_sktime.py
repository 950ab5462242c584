"""The forecaster, under sktime's own checks and evaluation."""

import numpy as np
import pandas as pd
import pytest
from sktime.forecasting.model_evaluation import evaluate
from sktime.performance_metrics.forecasting import MeanAbsoluteError
from sktime.split import ExpandingWindowSplitter
from sktime.utils.estimator_checks import parametrize_with_checks

import tcnjax as tj
from tcnjax.adapters.sktime import TcnjaxForecaster
from tests.adapters.manual import run_section
from tests.cases import HORIZON, TRAINING, tiny
from tests.test_public import assert_listed

UNTRAINED = {"training": tj.Training(steps=0)}
WEEK = np.array([10.0, 20, 30, 40, 50, 60, 70])


@parametrize_with_checks(TcnjaxForecaster)
def test_it_passes_sktimes_checks(obj, test_name):
    from sktime.utils.estimator_checks import check_estimator

    results = check_estimator(obj, tests_to_run=test_name, raise_exceptions=True, verbose=False)
    assert set(results.values()) <= {"PASSED", "SKIPPED"}


def test_a_panels_quantiles_are_those_of_a_forecaster(table):
    options, levels = {"training": tj.Training(**TRAINING)}, [0.9, 0.1]
    past, later = (table[rows] for rows in (table["ds"] < "2024-03-06", table["ds"] > "2024-03-05"))
    model = tj.Forecaster(tiny("pretrained"), horizon=HORIZON, future="promotion", **options)
    expected = model.fit(past).predict(future=later.drop(columns="y")).to_frame(levels)
    past, later = (rows.set_index(["unique_id", "ds"]) for rows in (past, later))
    own = TcnjaxForecaster(tiny("pretrained"), options)
    own.fit(past[["y"]], past[["promotion"]], fh=range(1, HORIZON + 1))
    found = own.predict_quantiles(X=later[["promotion"]], alpha=levels)
    assert found.index.equals(later.index)
    np.testing.assert_allclose(found["y"][levels], expected[["q0.9", "q0.1"]], rtol=1e-4)
    np.testing.assert_allclose(own.predict(X=later[["promotion"]])["y"], expected["mean"], 1e-4)
    with pytest.raises(tj.InputError, match="fitted with X"):
        own.predict()


@pytest.mark.parametrize("index", [pd.date_range, pd.period_range])
def test_empty_values_at_the_end_leave_the_origin(index):
    times = index("2024-01-01", periods=91, freq="D")
    y = pd.Series(np.tile(WEEK, 12), times[:84]).mask(np.arange(84) > 80)
    found = TcnjaxForecaster(options=UNTRAINED).fit(y, fh=[1, 2, 7]).predict()
    assert found.index.equals(times[[84, 85, 90]])
    np.testing.assert_allclose(found, [10, 20, 70], rtol=0.05)


@pytest.mark.parametrize("strategy", ["refit", "update", "no-update_params"])
def test_each_cutoff_of_an_evaluation_is_forecast_from(strategy):
    y = pd.Series(np.tile(WEEK, 12), pd.period_range("2024-01-01", periods=84, freq="D"))
    cuts = ExpandingWindowSplitter(fh=[1, 2, 3], initial_window=70, step_length=3)
    settings = {"strategy": strategy, "scoring": MeanAbsoluteError(), "error_score": "raise"}
    errors = evaluate(TcnjaxForecaster(options=UNTRAINED), cuts, y, **settings)
    assert len(errors) == 4 and errors["test_MeanAbsoluteError"].max() < 2


def test_its_arguments_are_the_listed_ones():
    assert_listed(TcnjaxForecaster)


def test_the_manuals_example_runs():
    low, high = run_section("sktime")["quantiles"].to_numpy().T
    assert (low < high).all() and low[0] < 460 and high[0] > 420  # the last January had 417
