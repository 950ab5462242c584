"""The papers' metrics, on NumPy or JAX arrays. A NaN in ``y`` is a value that is not scored.

With a JAX array, each gives a JAX scalar, and works under ``jit``, ``vmap`` and ``grad``.
"""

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

_ROUNDING = 2.0**-23  # of a value, in float32


Score = Any  # a float, or a JAX scalar if a JAX array was given


def _arrays(*given: Any) -> tuple[Any, ...]:
    """NumPy, or ``jax.numpy`` if any of these is JAX's; and then each as an array of floats."""
    own = (x.__array_namespace__() for x in given if hasattr(x, "__array_namespace__"))
    xp = next((xp for xp in own if xp is not np), np)
    return xp, *(xp.asarray(x, dtype=float) for x in given)


def _scored(y: ArrayLike, *forecasts: ArrayLike) -> tuple[Any, ...]:
    """The namespace, the mask of the scored values, and each array with 0 elsewhere."""
    xp, *arrays = _arrays(y, *forecasts)
    if len({values.shape for values in arrays}) > 1:
        raise InputError(f"Values and forecasts differ in shape: {[a.shape for a in arrays]}.")
    scored = ~xp.isnan(arrays[0])
    return xp, scored, *(xp.where(scored, values, 0) for values in arrays)


def _ratio(above: Any, below: Any) -> Score:
    xp, above, below = _arrays(above, below)
    ratio = xp.where(below > 0, above / xp.where(below > 0, below, 1), np.nan)
    return float(ratio) if xp is np else ratio


def quantile_loss(y: ArrayLike, forecast: ArrayLike, level: float) -> Score:
    """Score one quantile: twice the summed pinball loss over the summed absolute values.

    DeepTCN's paper reports half of this.

    Args:
        y: The actual values.
        forecast: The forecast quantile, in the same shape.
        level: Its level, between 0 and 1.

    Returns:
        The loss, or NaN if all values are 0.

    Raises:
        InputError: The shapes differ, or the level is out of range.

    Example:
        >>> tj.metrics.quantile_loss([4, 6], [4, 2], 0.75)
        0.6
    """
    check_levels([level])
    _, _, actual, quantile = _scored(y, forecast)
    error = actual - quantile
    return _ratio((abs(error) + (2 * level - 1) * error).sum(), abs(actual).sum())


def wql(y: ArrayLike, forecasts: ArrayLike, levels: Sequence[float]) -> Score:
    """Give the weighted quantile loss: the mean of ``quantile_loss`` over several levels.

    Args:
        y: The actual values.
        forecasts: The quantiles, with one more axis at the end for the levels.
        levels: Their levels.

    Returns:
        The loss.

    Raises:
        InputError: The shapes do not fit.

    Example:
        >>> tj.metrics.wql([4], [[2, 6]], [0.25, 0.75])
        0.25
    """
    xp, forecasts = _arrays(forecasts)
    each = xp.moveaxis(forecasts, -1, 0)
    if len(each) != len(levels):
        raise InputError(f"There are {len(each)} quantiles for {len(levels)} levels.")
    return _ratio(
        sum(quantile_loss(y, *pair) for pair in zip(each, levels, strict=True)), len(each)
    )


def rho_risk(
    y: Float[Any, "series horizon"],
    paths: Float[Any, "series paths horizon"],
    level: float,
    start: int = 0,
    length: int = 1,
) -> Score:
    """Give DeepAR's risk: the quantile loss of the sum over several steps.

    Args:
        y: The actual values, ``[series, step]``.
        paths: Sample paths, ``[series, path, step]``.
        level: The level of the quantile.
        start: The first step, counted from 0. Default: 0.
        length: The number of steps. Default: 1.

    Returns:
        The risk.

    Raises:
        InputError: The span ends beyond the horizon, or the level is out of range.

    Example:
        >>> tj.metrics.rho_risk(np.array([[2, 2]]), np.ones((1, 9, 2)), 0.5, length=2)
        0.5
    """
    check_levels([level])
    xp, y, paths = _arrays(y, paths)
    span = check_span(start, length, y.shape[-1])
    return quantile_loss(y[:, span].sum(-1), xp.quantile(paths[..., span].sum(-1), level, 1), level)


def nd(y: ArrayLike, forecast: ArrayLike) -> Score:
    """Give the normalised deviation: the summed absolute error over the summed absolute values.

    Args:
        y: The actual values.
        forecast: The point forecasts, in the same shape.

    Returns:
        The error.

    Raises:
        InputError: The shapes differ.

    Example:
        >>> round(tj.metrics.nd([4, 6], [4, 2]), 2)
        0.4
    """
    return quantile_loss(y, forecast, 0.5)


def mae(y: ArrayLike, forecast: ArrayLike) -> Score:
    """Give the mean absolute error.

    Args:
        y: The actual values.
        forecast: The point forecasts, in the same shape.

    Returns:
        The error.

    Raises:
        InputError: The shapes differ.

    Example:
        >>> round(tj.metrics.mae([4, 6], [4, 2]), 2)
        2.0
    """
    _, scored, actual, point = _scored(y, forecast)
    return _ratio(abs(actual - point).sum(), scored.sum())


def rmse(y: ArrayLike, forecast: ArrayLike) -> Score:
    """Give the root of the mean squared error.

    Args:
        y: The actual values.
        forecast: The point forecasts, in the same shape.

    Returns:
        The error.

    Raises:
        InputError: The shapes differ.

    Example:
        >>> round(tj.metrics.rmse([4, 6], [4, 2]), 2)
        2.83
    """
    xp, scored, actual, point = _scored(y, forecast)
    square = _ratio(((actual - point) ** 2).sum(), scored.sum())
    return _ratio(square, xp.sqrt(xp.where(square == 0, 1, square)))  # a root has no slope at 0


def nrmse(y: ArrayLike, forecast: ArrayLike) -> Score:
    """Give the root mean squared error over the mean absolute value.

    Args:
        y: The actual values.
        forecast: The point forecasts, in the same shape.

    Returns:
        The error.

    Raises:
        InputError: The shapes differ.

    Example:
        >>> round(tj.metrics.nrmse([4, 6], [4, 2]), 2)
        0.57
    """
    return _ratio(rmse(y, forecast), mae(y, np.zeros(np.shape(y))))


def smape(y: ArrayLike, forecast: ArrayLike) -> Score:
    """Give the mean of ``2 |error| / (|y| + |forecast|)``, where 0 / 0 is 0.

    Args:
        y: The actual values.
        forecast: The point forecasts, in the same shape.

    Returns:
        The error.

    Raises:
        InputError: The shapes differ.

    Example:
        >>> round(tj.metrics.smape([4, 6], [4, 2]), 2)
        0.5
    """
    xp, scored, actual, point = _scored(y, forecast)
    size = abs(actual) + abs(point)
    return _ratio((2 * abs(actual - point) / xp.where(size > 0, size, 1)).sum(), scored.sum())


def naive_error(history: ArrayLike, season: int = 1) -> Score:
    """Give the scale of MASE: one series' mean absolute change over a season.

    Args:
        history: The series' past values.
        season: The steps between the values that are compared. Default: 1.

    Returns:
        The mean change, or NaN if there is no pair of values.

    Example:
        >>> tj.metrics.naive_error([1, 3, 2])
        1.5
    """
    values = _arrays(history)[1]
    change = values[season:] - values[: max(len(values) - season, 0)]
    return mae(change, np.zeros(len(change)))


def mase(
    y: Float[Any, "series horizon"],
    forecast: Float[Any, "series horizon"],
    scales: Float[Any, " series"],
) -> Score:
    """Give the mean absolute scaled error: the mean over series of MAE over ``naive_error``.

    Args:
        y: The actual values, ``[series, step]``.
        forecast: The point forecasts, in the same shape.
        scales: Each series' ``naive_error``. Series whose scale is 0, or only rounding error
            beside their values, are left out.

    Returns:
        The error.

    Example:
        >>> tj.metrics.mase(np.array([[4, 6]]), np.array([[4, 2]]), np.array([4]))
        0.5
    """
    xp, y, forecast, scales = _arrays(y, forecast, scales)
    _, scored, actual, point = _scored(y, forecast)
    count = scored.sum(1)
    usable = (scales > _ROUNDING * abs(actual).max(1, initial=0)) & (count > 0)
    each = abs(actual - point).sum(1) / xp.where(usable, count * scales, 1)
    return _ratio(xp.where(usable, each, 0).sum(), usable.sum())


def coverage(y: ArrayLike, low: ArrayLike, high: ArrayLike) -> Score:
    """Give the share of values that lie within their interval, both ends included.

    Args:
        y: The actual values.
        low: The lower ends, in the same shape.
        high: The upper ends.

    Returns:
        A share from 0 to 1.

    Raises:
        InputError: The shapes differ.

    Example:
        >>> tj.metrics.coverage([4, 6], [3, 3], [5, 5])
        0.5
    """
    _, scored, actual, bottom, top = _scored(y, low, high)
    return _ratio((scored & (bottom <= actual) & (actual <= top)).sum(), scored.sum())
