"""The papers' metrics, on NumPy arrays. A NaN in ``y`` is a value that is not scored."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from tcnjax.errors import InputError, check_levels, check_span

__all__ = [
    "coverage", "mae", "mase", "naive_error", "nd", "nrmse", "quantile_loss", "rho_risk", "rmse",
    "smape", "wql",
]  # fmt: skip


def _scored(y: ArrayLike, *forecasts: ArrayLike) -> list[Float[np.ndarray, " scored"]]:
    arrays = [np.asarray(values, float) for values in (y, *forecasts)]
    if len({values.shape for values in arrays}) > 1:
        raise InputError(f"Values and forecasts differ in shape: {[a.shape for a in arrays]}.")
    return [values[~np.isnan(arrays[0])] for values in arrays]


def _ratio(above: Any, below: Any) -> float:
    return float(above / below) if below > 0 else np.nan


def quantile_loss(y: ArrayLike, forecast: ArrayLike, level: float) -> float:
    """Twice the summed pinball loss over the summed |y|. DeepTCN's paper reports half of it."""
    check_levels([level])
    actual, quantile = _scored(y, forecast)
    error = actual - quantile
    return _ratio(np.sum(np.abs(error) + (2 * level - 1) * error), np.abs(actual).sum())


def wql(y: ArrayLike, forecasts: ArrayLike, levels: Sequence[float]) -> float:
    """The mean of ``quantile_loss`` over ``levels``, which are the last axis of ``forecasts``."""
    each = np.moveaxis(np.asarray(forecasts), -1, 0)
    if len(each) != len(levels):
        raise InputError(f"There are {len(each)} quantiles for {len(levels)} levels.")
    return float(np.mean([quantile_loss(y, *pair) for pair in zip(each, levels, strict=True)]))


def rho_risk(
    y: Float[np.ndarray, "series horizon"],
    paths: Float[np.ndarray, "series paths horizon"],
    level: float,
    start: int = 0,
    length: int = 1,
) -> float:
    """DeepAR's risk: the quantile loss of the sum over ``length`` steps from step ``start``."""
    check_levels([level])
    span = check_span(start, length, y.shape[-1])
    return quantile_loss(y[:, span].sum(-1), np.quantile(paths[..., span].sum(-1), level, 1), level)


def nd(y: ArrayLike, forecast: ArrayLike) -> float:
    """Normalised deviation: the summed |error| over the summed |y|."""
    return quantile_loss(y, forecast, 0.5)


def mae(y: ArrayLike, forecast: ArrayLike) -> float:
    """The mean absolute error."""
    actual, point = _scored(y, forecast)
    return _ratio(np.abs(actual - point).sum(), len(actual))


def rmse(y: ArrayLike, forecast: ArrayLike) -> float:
    """The root of the mean squared error."""
    actual, point = _scored(y, forecast)
    return _ratio(np.square(actual - point).sum(), len(actual)) ** 0.5


def nrmse(y: ArrayLike, forecast: ArrayLike) -> float:
    """RMSE over the mean |y|."""
    return _ratio(rmse(y, forecast), mae(y, np.zeros(np.shape(y))))


def smape(y: ArrayLike, forecast: ArrayLike) -> float:
    """The mean of 2 |error| / (|y| + |forecast|), where 0 / 0 is 0."""
    actual, point = _scored(y, forecast)
    size = np.abs(actual) + np.abs(point)
    return _ratio(np.sum(2 * np.abs(actual - point) / np.where(size > 0, size, 1)), len(actual))


def naive_error(history: ArrayLike, season: int = 1) -> float:
    """The scale of MASE: one series' mean absolute change over ``season`` steps."""
    values = np.asarray(history, float)
    change = values[season:] - values[: max(len(values) - season, 0)]
    return mae(change, np.zeros(len(change)))


def mase(
    y: Float[np.ndarray, "series horizon"],
    forecast: Float[np.ndarray, "series horizon"],
    scales: Float[np.ndarray, " series"],
) -> float:
    """The mean over series of MAE over ``naive_error``. Series whose scale is 0 are left out."""
    count = np.sum(~np.isnan(y), 1)
    usable = (np.asarray(scales) > 0) & (count > 0)
    errors = np.where(np.isnan(y), 0, np.abs(y - forecast)).sum(1)
    return _ratio(np.sum(errors[usable] / (count * scales)[usable]), usable.sum())


def coverage(y: ArrayLike, low: ArrayLike, high: ArrayLike) -> float:
    """The share of values from ``low`` to ``high``, both included."""
    actual, bottom, top = _scored(y, low, high)
    return _ratio(np.sum((bottom <= actual) & (actual <= top)), len(actual))
