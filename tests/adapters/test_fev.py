"""Tasks on local files, under fev's own evaluation."""

import datasets
import fev
import numpy as np
import pytest

import tcnjax as tj
from tcnjax.adapters.fev import predict
from tests.adapters.manual import run_section
from tests.cases import HORIZON, ROLES, TRAINING, tiny
from tests.test_public import assert_listed

UNTRAINED = {"training": tj.Training(steps=0)}
DECILES = [n / 10 for n in range(1, 10)]


@pytest.fixture
def task(tmp_path, monkeypatch):
    monkeypatch.setattr(datasets.config, "HF_DATASETS_CACHE", tmp_path)
    monkeypatch.setattr(datasets.config, "HF_UPDATE_DOWNLOAD_COUNTS", False)

    def made(table, **settings):
        table.to_parquet(path := tmp_path / f"{len(list(tmp_path.iterdir()))}.parquet")
        names = {"id_column": "unique_id", "timestamp_column": "ds", "target": "y"}
        return fev.Task(str(path), **names | {"horizon": HORIZON} | settings)

    return made


def test_the_score_is_that_of_a_backtest(task, table):
    columns = {"known_dynamic_columns": ["promotion"], "static_columns": ["brand"]}
    own = task(table, num_windows=2, eval_metric="MQL", quantile_levels=DECILES, **columns)
    options = {"training": tj.Training(**TRAINING)}
    summary = own.evaluation_summary(predict(own, tiny("pretrained"), **options), "tcnjax")
    result = tj.Forecaster(tiny("pretrained"), horizon=HORIZON, **ROLES, **options).backtest(
        table, windows=2
    )
    expected = result.metrics["wql"].iloc[0] * result.forecasts["y"].mean()
    assert summary["test_error"] == pytest.approx(expected, rel=1e-4)


def test_empty_values_at_the_end_leave_the_origin(task, table):
    week = 10.0 + 10 * table["ds"].dt.day_of_week
    gap = table["ds"].between("2024-03-03", "2024-03-05") & (table["unique_id"] < "s2")
    rows = table.assign(y=week.mask(gap), large=100 * week, price=(0 * week).mask(week > 50))
    own = task(rows, target=["y", "large"], known_dynamic_columns=["price"], eval_metric="MAPE")
    (answer,) = predict(own, **UNTRAINED)
    assert own.evaluation_summary([answer], "tcnjax")["test_error"] < 0.03
    np.testing.assert_allclose(answer["y"][0]["predictions"], week[-HORIZON:], rtol=0.05)


def test_the_point_forecast_suits_the_metric(task, table):
    rare = table.assign(y=np.random.default_rng(0).poisson(0.3, len(table)) * 1.0)
    median, mean = (
        np.mean(predict(task(rare, eval_metric=name), **UNTRAINED)[0]["y"]["predictions"][:])
        for name in ("MASE", "RMSSE")
    )
    assert median == 0 and mean == pytest.approx(0.3, abs=0.1)


def test_a_model_that_reads_no_covariates_can_go_without(task, table):
    own = task(table, known_dynamic_columns=["promotion"])
    with pytest.raises(tj.InputError, match="future"):
        predict(own, "seasonalnaive")
    (answer,) = predict(own, "seasonalnaive", covariates=False)
    np.testing.assert_allclose(answer["y"][0]["predictions"], table["y"][58:63], rtol=1e-5)


def test_its_arguments_are_the_listed_ones():
    assert_listed(predict)


@pytest.mark.usefixtures("task")
def test_the_manuals_example_runs(table, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    table.to_parquet("sales.parquet")
    assert 0 < run_section("fev")["summary"]["test_error"] < 1
