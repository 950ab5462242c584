"""Fitting on the start of a table, and forecasting from each of several later cutoffs."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from tcnjax.config import FitConfig
from tcnjax.data.history import History
from tcnjax.data.origins import common_cut, span_of, values_after
from tcnjax.errors import InputError, check_whole
from tcnjax.evaluation.backtest import Backtest
from tcnjax.forecast.result import Forecast
from tcnjax.io.budget import check_forecast_size
from tcnjax.notes import Note, about
from tcnjax.pipeline.fit import fit_model
from tcnjax.pipeline.fitted import FittedModel


def rolling_forecasts(
    config: FitConfig, history: History, backs: Sequence[int], refit: int | None, same_cutoff: bool
) -> Iterator[tuple[FittedModel, Forecast]]:
    """Forecast from ``backs`` steps before the end, with a new fit at every ``refit``-th.

    Nothing after a series' cutoff reaches a fit or a forecast.
    """
    check_whole("refit", 1 if refit is None else refit)
    cut, folder = common_cut if same_cutoff else History.before, config.training.checkpoint_dir
    for number, back in enumerate(backs):
        if number % (refit or len(backs)) == 0:
            own = f"{folder}/refit_{number}" if folder and number else folder
            training = replace(config.training, checkpoint_dir=own)
            fitted = fit_model(replace(config, training=training), cut(history, back))
        yield fitted, fitted.forecast(cut(history, back, config.horizon), config.training.seed)


def run_backtest(
    config: FitConfig,
    history: History,
    windows: int,
    stride: int | None,
    levels: Sequence[float],
    refit: int | None,
    same_cutoff: bool,
) -> Backtest:
    """Forecast the last ``windows`` horizons, ``stride`` steps apart."""
    horizon = config.horizon
    stride = horizon if stride is None else stride
    check_whole("windows", windows)
    check_whole("stride", stride)
    reach = horizon + (windows - 1) * stride
    same_cutoff = same_cutoff or history.covariates.hierarchy is not None
    room = history.end - history.first_ticks if same_cutoff else history.lengths
    if not (room > reach)[history.lengths > 0].any():
        raise InputError(
            f"{windows} windows of {horizon} steps leave nothing to train on: the longest "
            f"series has {history.lengths.max()} steps. Use fewer windows or a shorter "
            "horizon."
        )
    check_forecast_size(len(history) * windows, horizon)
    backs, forecasts = range(reach, horizon - 1, -stride), []
    for fitted, forecast in rolling_forecasts(config, history, backs, refit, same_cutoff):  # noqa: B007
        forecasts.append(forecast)
    actuals = [values_after(history, one._history, horizon) for one in forecasts]
    if all(np.isnan(y).all() for y in actuals):
        raise InputError("The backtest windows hold no value to score: none is available.")
    notes = _notes(history, forecasts, actuals)
    season = fitted.configured.summary.season
    return Backtest(forecasts, actuals, notes, fitted, history, season, levels)


def _notes(
    history: History, forecasts: Sequence[Forecast], actuals: Sequence[np.ndarray]
) -> tuple[Note, ...]:
    """On the series that are not scored, and on cutoffs that differ."""
    scored = set[str]()
    for forecast, y in zip(forecasts, actuals, strict=True):
        scored |= set(forecast._history.ids(~np.isnan(y).all(1)))
    notes = about(
        [name for name in history.names if name not in scored],
        "not_scored",
        "Did not score $count series that begin after the last cutoff, or have no available value "
        "in any window: $ids.",
    )
    last = forecasts[-1]._history
    ends = last.first_ticks + last.lengths
    if (early := ends < ends.max()).any():
        cutoffs = span_of(last.times_ahead(..., -1))
        notes += about(
            last.ids(early),
            "differing_cutoffs",
            f"The last window's cutoffs run from {cutoffs}, since $count series end early: $ids. "
            "The model was trained on the other series' values at their test dates. "
            "same_cutoff=True (--same-cutoff) avoids that.",
        )
    return tuple(notes)
