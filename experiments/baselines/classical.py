"""Methods that see one series at a time, from StatsForecast and Prophet."""

import logging
import warnings

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy.special import ndtri

from experiments.datasets.protocols import Data
from experiments.harness.scoring import Deciles, Paths, Predictor, as_deciles, each_series

_LEVELS = [20, 40, 60, 80]
_SEASONS_FITTED, _SHORTEST = 14, 28


def local(name: str, data: Data, floor: float = 0) -> Predictor:
    """SeasonalNaive, Croston, ETS, Theta, ARIMA or MSTL, fitted to each series' last 14 seasons.

    MSTL takes out a daily and a weekly season from four weeks of hours, and gives the rest to ETS.
    ARIMA keeps the coefficients of a series' first window for the later ones.
    """
    from statsforecast import models

    model = {
        "SeasonalNaive": lambda: models.SeasonalNaive(data.season),
        "Croston": models.CrostonClassic,
        # Additive errors, as in DeepAR's paper. Multiplicative ones explode near zero.
        "ETS": lambda: models.AutoETS(data.season, model="AZZ"),
        "MSTL": lambda: models.MSTL([data.season, 7 * data.season], models.AutoETS(model="AZN")),
        "Theta": lambda: models.Theta(data.season),
        "ARIMA": lambda: models.AutoARIMA(
            season_length=data.season, approximation=True, nmodels=10
        ),
    }[name]()

    kept = {}

    def one(number: int, y: Float[np.ndarray, " steps"]) -> Float[np.ndarray, "horizon 9"]:
        y = y[-_SEASONS_FITTED * (1 + (name == "MSTL")) * data.season :]
        if np.ptp(y) == 0 or len(y) < _SHORTEST:
            return np.full((data.horizon, 9), y.mean())
        if name == "Croston":
            return as_deciles(model.forecast(y, data.horizon)["mean"])
        with warnings.catch_warnings(action="ignore"):  # ARIMA warns of each order that fits badly
            if name == "ARIMA" and number not in kept:
                kept[number] = model.new().fit(y)
            forecast = kept[number].forward if number in kept else model.forecast
            found = forecast(y, data.horizon, level=_LEVELS)
        keys = [*(f"lo-{n}" for n in _LEVELS[::-1]), "mean", *(f"hi-{n}" for n in _LEVELS)]
        return np.stack([found[key] for key in keys], -1)

    return lambda past, plan: np.maximum(
        [one(*each) for each in enumerate(each_series(past))], floor
    )


def smoothing_paths(deciles: Deciles, count: int, rng: np.random.Generator) -> Paths:
    """Paths of an additive smoothing model, from its forecast.

    A shock moves the value ``j`` steps later by a weight, whose square is what the variance
    gains at that step. So the widths of the intervals tell the weights.
    """
    mean, steps = deciles[..., 4], np.arange(deciles.shape[1])
    variance = ((deciles[..., 8] - mean) / ndtri(0.9)) ** 2
    weights = np.sqrt(np.maximum(np.diff(variance, prepend=0), 0))
    half = rng.standard_normal((count // 2, len(steps)))
    effects = np.triu(weights[:, np.abs(steps[None] - steps[:, None])])
    return mean[:, None] + np.concatenate([half, -half]) @ effects


def moving_average(data: Data) -> Predictor:
    """The mean of the last 1 to 10 seasons: as many as did best on the horizon before."""

    def predict(past: pd.DataFrame, plan: pd.DataFrame) -> Deciles:
        series, ahead = each_series(past), data.horizon

        def error(steps: int) -> float:
            earlier = [(y[:-ahead], y[-ahead:]) for y in series if len(y) > ahead]
            return sum(np.abs(later - y[-steps:].mean()).sum() for y, later in earlier)

        best = min(data.season * np.arange(1, 11), key=error)
        return as_deciles(np.array([np.full(ahead, y[-best:].mean()) for y in series]))

    return predict


def prophet(past: pd.DataFrame, plan: pd.DataFrame) -> Deciles:
    """Prophet's point forecast, with its default settings."""
    logging.getLogger("prophet.plot").disabled = logging.getLogger("cmdstanpy").disabled = True
    from prophet import Prophet

    def one(rows: pd.DataFrame, ahead: pd.DataFrame) -> Float[np.ndarray, " horizon"]:
        if rows["y"].count() < 2:
            return np.zeros(len(ahead))
        model = Prophet(uncertainty_samples=0).fit(rows[["ds", "y"]])
        return model.predict(ahead[["ds"]])["yhat"].to_numpy()

    pairs = zip(past.groupby("unique_id"), plan.groupby("unique_id"), strict=True)
    return as_deciles(np.maximum([one(rows, ahead) for (_, rows), (_, ahead) in pairs], 0))
