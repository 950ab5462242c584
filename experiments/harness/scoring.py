"""Forecasts of the test windows, from any source, and every metric that the papers report."""

from collections.abc import Callable
from dataclasses import dataclass

import jax
import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

import tcnjax as tj
from experiments.benchmarks.tasks import COLUMNS, QUANTILES
from experiments.datasets.protocols import Data
from experiments.harness.sharing import of_all_hosts

Deciles = Float[np.ndarray, "series horizon 9"]
Paths = Float[np.ndarray, "series paths horizon"]
Predictor = Callable[[pd.DataFrame, pd.DataFrame], Deciles]  # from the history and the plan
Rows = Bool[np.ndarray, " rows"]
Trial = list[dict[str, float]]  # one fit's metrics: on all series, then without each group of them
GROUPS = 20


def trial(series: Int[np.ndarray, " rows"], metrics: Callable[[Rows], dict[str, float]]) -> Trial:
    """``metrics`` of all rows, then without each group of series, for a jackknife."""
    count = min(GROUPS, series.max() + 1)
    groups = range(-1, count if count > 1 else 0)  # without its only group, nothing is left
    return [{k: float(v) for k, v in metrics(series % GROUPS != n).items()} for n in groups]


@dataclass(frozen=True)
class Outcome:
    """A row is a series in a window. ``scales`` holds MASE's, by the season and by one step."""

    y: Float[np.ndarray, "rows horizon"]
    deciles: Float[np.ndarray, "rows horizon 9"]
    scales: Float[np.ndarray, "rows 2"]
    series: Int[np.ndarray, " rows"]

    def trial(self, **more: float) -> Trial:
        """The metrics, with ``more`` figures that do not depend on the series."""
        return trial(self.series, lambda rows: self.metrics(rows) | more)

    def metrics(self, rows: Rows | slice = slice(None)) -> dict[str, float]:
        """Point metrics are of the median. Those named ``series_`` are Forchestra's."""
        y, deciles, scales, m = self.y[rows], self.deciles[rows], self.scales[rows], tj.metrics
        median = deciles[..., 4]
        error = (y - median)[~np.isnan(y).all(1)]
        return {
            "wql": m.wql(y, deciles, QUANTILES),
            "ql50": m.quantile_loss(y, median, 0.5),
            "ql90": m.quantile_loss(y, deciles[..., 8], 0.9),
            "nrmse": m.nrmse(y, median),
            "smape": m.smape(y, median),
            "mase": m.mase(y, median, scales[:, 0]),
            "series_mase": m.mase(y, median, scales[:, 1]),
            "series_mae": float(np.nanmean(np.abs(error), 1).mean()),
            "series_rmse": float(np.sqrt(np.nanmean(error**2, 1)).mean()),
        }


def scored_values(rows: pd.DataFrame) -> pd.Series:
    """The target, empty where the item was not available."""
    return rows["y"].where(rows["available"] > 0) if "available" in rows else rows["y"]


def rolling(data: Data, predict: Predictor) -> Outcome:
    """Forecast each test window from all the history before it."""
    parts = []
    for past, test in data.splits():
        series = scored_values(past).groupby(past["unique_id"])
        scales = [[tj.metrics.naive_error(y, lag) for lag in (data.season, 1)] for _, y in series]
        y = scored_values(test).to_numpy().reshape(-1, data.horizon)
        parts.append((y, predict(past, test.drop(columns="y")), scales, np.arange(len(y))))
    return Outcome(*map(np.concatenate, zip(*parts, strict=True)))


def predictor(model: tj.Forecaster) -> Predictor:
    """A fitted model's deciles."""

    def predict(past: pd.DataFrame, plan: pd.DataFrame) -> Deciles:
        frame = model.predict(past, future=plan).to_frame(QUANTILES)
        return of_all_hosts(frame[COLUMNS].to_numpy().reshape(-1, model.horizon, 9))

    return predict


def measured(data: Data, fitted: tj.Forecaster) -> Trial:
    """A fitted model's metrics, its size and its last training loss."""
    count = sum(leaf.size for leaf in jax.tree.leaves(fitted.variables["params"]))
    loss = fitted.training_log["loss"].iloc[-1]
    return rolling(data, predictor(fitted)).trial(parameters=count, training_loss=loss)


def as_deciles(point: Float[np.ndarray, "*cells"]) -> Float[np.ndarray, "*cells 9"]:
    """A point forecast is all its deciles."""
    return np.repeat(point[..., None], 9, -1)


def each_series(table: pd.DataFrame) -> list[Float[np.ndarray, " steps"]]:
    """The values of each series, with gaps filled from the step before."""
    return [y.ffill().fillna(0).to_numpy(float) for _, y in table.groupby("unique_id")["y"]]


def last_steps(table: pd.DataFrame, most: int) -> Float[np.ndarray, "series steps"]:
    """The last values of all series: ``most``, or as many as the shortest has."""
    series = each_series(table)
    steps = min(most, *map(len, series))
    return np.stack([y[-steps:] for y in series])
