"""A forecast's mean as a sum of parts, found by forecasting again with one thing changed."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import scipy
from jaxtyping import Bool, Float

from tcnjax.cleaning.rivals import among
from tcnjax.config.reading import SHARE
from tcnjax.data import ragged
from tcnjax.data.history import Column, History
from tcnjax.forecast.result import Forecast
from tcnjax.pipeline.fitted import FittedModel

ByStep = Float[np.ndarray, "series horizon"]
_OWN = ("level", "season", "holidays", "rivals", "overrides", "mean")
_RECENT = 100  # steps that show a covariate's usual value
_RECENT_HORIZONS = 4  # or so many horizons, if that is more
_OFTEN = 0.1  # a covariate that is 0 in this share of them is measured from 0
_CYCLES = 5  # of the past, that show the season where the horizon is shorter than it


def explain(
    fitted: FittedModel,
    forecast: Forecast,
    seed: int,
    adjusted: Forecast | None,
    table: History | None,
) -> dict[str, ByStep]:
    """``level``, ``season``, ``holidays``, each covariate and any ``overrides``, which gave the
    ``adjusted`` forecast; then their sum, the ``mean``. Rivals are those in ``table``."""
    history = forecast._history
    horizon, roles = fitted.config.horizon, history.covariates
    cleaned = fitted.as_seen(history)
    usual = {name: _usual(cleaned, name, horizon) for name in roles.future + roles.past}
    holidays = [None] * bool(fitted.configured.preprocessor.calendar.marks)

    @cache
    def mean(without: frozenset[str | None]) -> ByStep:
        if not without:
            return forecast._mean
        columns = history.columns | {name: usual[name] for name in without if name is not None}
        changed = replace(history, columns=columns, no_holidays_ahead=None in without)
        if table and SHARE in usual:  # here it stands for the plans of the others
            plans = (
                replace(history, columns=history.columns | usual) if SHARE in without else history
            )
            changed = fitted.cleaner.with_rivals(changed, among(plans, table, horizon))
        return fitted.forecast(changed, seed)._mean

    causes: list[str | None] = [*holidays, *usual]
    effects, plain = _effects(mean, causes), mean(frozenset(causes))
    ordinary = plain / fitted.method.special_days(fitted.variables, fitted.ahead(cleaned, seed))
    level = _level(ordinary, cleaned, fitted.configured.preprocessor.seasons)
    parts = {"level": level, "season": ordinary - level}
    parts["holidays"] = effects.pop(None, 0) + plain - ordinary
    names = {SHARE: "rivals"} | {name: f"{name}_covariate" for name in _OWN}
    parts |= {names.get(str(name), str(name)): x for name, x in effects.items()}
    if adjusted:
        parts["overrides"] = adjusted._mean - forecast._mean
    return parts | {"mean": (adjusted or forecast)._mean}


def _effects(
    mean: Callable[[frozenset[str | None]], ByStep], causes: list[str | None]
) -> dict[str | None, ByStep]:
    """What each cause adds as they are switched on in turn, averaged over both directions.

    These are the Shapley values if no more than two causes interact at once.
    """
    effects = {cause: np.zeros(1) for cause in causes}
    for order in (causes, causes[::-1]):
        for number, cause in enumerate(order):
            gain = mean(frozenset(order[number + 1 :])) - mean(frozenset(order[number:]))
            effects[cause] = effects[cause] + gain / 2
    return effects


def _usual(history: History, name: str, horizon: int) -> Column:
    """The column with each series' usual value: over the horizon, or throughout if it is past."""
    column, size = history.columns[name], max(_RECENT, _RECENT_HORIZONS * horizon)
    labelled = isinstance(column, pd.Categorical)
    values = column.codes if isinstance(column, pd.Categorical) else column
    recent, y = (history.window(x, history.lengths - size, size) for x in (values, history.y))
    sold = np.abs(y) > 0  # so that being open is usual, however often a shop is closed
    recent[~np.where(sold.any(1, keepdims=True), sold, ~np.isnan(y))] = np.nan
    usual = _commonest(recent) if labelled else ragged.medians(recent)
    if not labelled:
        zeros, known = np.sum(recent == 0, 1), np.sum(~np.isnan(recent), 1)
        usual[(zeros >= np.maximum(_OFTEN * known, 1)) & ~(recent < 0).any(1)] = 0
    series, step = ragged.ranges(history.extents)
    rows: Bool[np.ndarray, " rows"] = ~np.isnan(usual[series])
    rows &= (step >= history.lengths[series]) == (name in history.covariates.future)
    values = np.where(rows, usual[series], values).astype(values.dtype)
    return pd.Categorical.from_codes(values, dtype=column.dtype) if labelled else values  # type: ignore[arg-type, return-value]


def _commonest(codes: Float[np.ndarray, "series steps"]) -> Float[np.ndarray, " series"]:
    apart = np.where(np.isnan(codes), 1e12 + np.arange(codes.shape[1]), codes)
    return np.where(np.isnan(codes).all(1), np.nan, scipy.stats.mode(apart, 1).mode)


def _level(mean: ByStep, history: History, seasons: Sequence[int]) -> ByStep:
    """What is left of ``mean`` without its season. It holds the trend and any slower cycle."""
    if not seasons:
        return mean
    horizon = mean.shape[1]
    season = max((one for one in seasons if one <= horizon), default=seasons[0])
    if horizon < season:  # the past says how far these steps usually lie from the level
        steps = np.arange(horizon) - (horizon - 1) / 2
        rest = mean - _past_season(history, season)[:, :horizon]
        slope = rest @ steps / max(steps @ steps, 1)
        return rest.mean(1, keepdims=True) + slope[:, None] * steps
    return _trend(mean, season)


def _trend(
    values: Float[np.ndarray, "series steps"], season: int
) -> Float[np.ndarray, "series steps"]:
    """The centred moving average over a season, continued to both ends in a straight line."""
    sums = np.cumsum(np.pad(values, ((0, 0), (1, 0))), 1)
    averages = (sums[:, season:] - sums[:, :-season]) / season
    count = averages.shape[1]
    reach = min(season, count - 1)
    place = np.arange(values.shape[1]) - (season - 1) / 2
    inside = place.clip(0, count - 1)
    level = (
        averages[:, np.floor(inside).astype(int)] + averages[:, np.ceil(inside).astype(int)]
    ) / 2
    slopes = (averages[:, [reach, -1]] - averages[:, [0, -1 - reach]]) / season
    return level + (place - inside) * slopes[:, 1 * (place > 0)]


def _past_season(history: History, season: int) -> Float[np.ndarray, "series season"]:
    """How far each step of the coming season usually lay from its cycle's line; 0 if unknown."""
    y = history.window(history.y, history.lengths - _CYCLES * season, _CYCLES * season)
    frame = pd.DataFrame(y.T)
    trend = frame.rolling(season, center=True, min_periods=-(-3 * season // 4)).mean().to_numpy().T
    cycles = (y - trend).reshape(len(y), _CYCLES, season).swapaxes(1, 2)
    return np.nan_to_num(ragged.medians(cycles))
