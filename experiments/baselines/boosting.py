"""LightGBM, with one model for each decile."""

from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from experiments.benchmarks.tasks import QUANTILES
from experiments.datasets.protocols import Data
from experiments.harness.scoring import Deciles, Predictor, each_series

_ROWS, _TREES, _SEASONS = 30_000, 100, 7
Recent = Float[np.ndarray, "rows context"]


def _scale(recent: Recent) -> Float[np.ndarray, " rows"]:
    return np.abs(recent).mean(1) + 1e-3


def _features(
    recent: Recent,
    scale: Float[np.ndarray, " rows"],
    origin: Int[np.ndarray, " rows"],
    lead: Int[np.ndarray, " rows"],
    known: Float[np.ndarray, "rows covariates"],
) -> Float[np.ndarray, "rows features"]:
    """What a tree sees of the step ``lead`` after ``origin``."""
    seasons = (recent / scale[:, None]).reshape(len(recent), _SEASONS, -1)
    season = seasons.shape[-1]
    alike = seasons[np.arange(len(recent)), :, lead % season]
    clock = [lead, (origin + lead) % season, (origin + lead) % (_SEASONS * season)]
    lags = [alike, seasons[:, -1, -3:], seasons.mean(2)]
    return np.column_stack([*clock, *lags, np.log(scale), known])


def lightgbm(data: Data, seed: int, recursive: bool) -> Predictor:
    """Trees on scaled lags and the known and static covariates.

    A ``recursive`` model forecasts one step and is fed its own forecast, as in BiTCN's paper. A
    direct one is told how far ahead the step is. The scale comes from observed values alone, as
    a network's does: the top decile would otherwise raise its own scale at each step, without end.
    """
    import lightgbm

    context, horizon = _SEASONS * data.season, data.horizon
    names = [*data.roles.get("future", ()), *data.roles.get("static", ())]
    texts = data.table[names].select_dtypes(exclude="number")
    labels = {name: pd.Index(data.table[name].unique()) for name in texts}

    def known(table: pd.DataFrame) -> list[np.ndarray]:
        coded = table[names].assign(**{n: seen.get_indexer(table[n]) for n, seen in labels.items()})
        return [rows.to_numpy(float) for _, rows in coded.groupby(table["unique_id"])]

    def last(y: np.ndarray) -> np.ndarray:
        return np.concatenate([np.zeros(max(context - len(y), 0)), y[-context:]])

    history, rng = next(data.splits())[0], np.random.default_rng(seed)
    pairs = zip(each_series(history), known(history), strict=True)
    series, examples = [(y, given) for y, given in pairs if len(y) > horizon + 1], []
    for pick in rng.integers(len(series), size=_ROWS):
        (y, given), lead = series[pick], 0 if recursive else rng.integers(horizon)
        origin = rng.integers(min(context, len(y) - horizon), len(y) - lead)
        examples.append((last(y[:origin]), origin, lead, given[origin + lead], y[origin + lead]))
    recent, *inputs, targets = map(np.array, zip(*examples, strict=True))
    scale = _scale(recent)
    x = _features(recent, scale, *inputs)
    table = lightgbm.Dataset(x, targets / scale, params={"verbose": -1})
    shared: dict[str, Any] = {
        "objective": "quantile",
        "verbose": -1,
        "seed": seed,
        "num_threads": 1,
    }
    boosters = [lightgbm.train({**shared, "alpha": level}, table, _TREES) for level in QUANTILES]

    def predict(past: pd.DataFrame, plan: pd.DataFrame) -> Deciles:
        values, ahead = each_series(past), np.array(known(plan))
        ends, found = np.array([len(y) for y in values]), np.zeros((len(values), horizon, 9))
        observed = np.array([last(y) for y in values])
        scale = _scale(observed)
        for level, booster in enumerate(boosters):
            recent = observed
            for step in range(horizon):
                lead = np.full(len(ends), 0 if recursive else step)
                x = _features(recent, scale, ends + step - lead, lead, ahead[:, step])
                found[:, step, level] = np.maximum(booster.predict(x, num_threads=1) * scale, 0)
                if recursive:
                    recent = np.column_stack([recent[:, 1:], found[:, step, level]])
        return np.sort(found)

    return predict
