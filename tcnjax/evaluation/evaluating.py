"""Scoring any table of forecasts as a backtest."""

from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from tcnjax.config import CovariateRoles, Reading
from tcnjax.data.history import History
from tcnjax.data.origins import span_of, values_after
from tcnjax.errors import InputError, check_whole
from tcnjax.evaluation.backtest import Backtest
from tcnjax.evaluation.forecast_table import ForecastTable, read_forecasts
from tcnjax.forecast.result import Forecast
from tcnjax.io.budget import check_forecast_size
from tcnjax.io.files import Source, read_cells
from tcnjax.notes import info, tell, warning
from tcnjax.tables.request import Request
from tcnjax.tables.whole import read_history
from tcnjax.uncertainty.levels import LEVELS, SCORES, normal_scores, values_at
from tcnjax.uncertainty.marginals import Marginals
from tcnjax.uncertainty.paths import Copula
from tcnjax.uncertainty.residuals import Residuals


def evaluate(
    forecasts: Source,
    actuals: Source,
    *,
    name: str | None = None,
    season: int | None = None,
    available: str | None = None,
    **reading: Any,
) -> Backtest:
    """Score a table of forecasts from anywhere: an earlier run, another library or a spreadsheet.

    Args:
        forecasts: Ids, times, and a point forecast, quantiles or both. Quantiles are called
            ``q0.9``, ``0.9``, ``p90`` or ``Name-hi-80``. A column ``cutoff`` tells several
            forecasts of one time apart. A point forecast may also be a wide table.
        actuals: What happened. Seasonal naive and MASE need the values before the forecasts too.
        name: What to call the forecasts. It also picks one of several columns, or one value of a
            column ``model``. Default: the table's own word, or ``"Forecast"``.
        season: Steps in a season, for seasonal naive and MASE. Default: the calendar's.
        available: A column of ``actuals`` that is 0 in the rows that are not scored.
        **reading: The options of ``read_table``, for ``actuals``.

    Returns:
        A ``Backtest``. Another's ``report`` can show it beside its own forecasts.

    Raises:
        InputError: A table cannot be read, or the two have no series and time in common.

    Example:
        >>> high = table[["unique_id", "ds"]].assign(forecast=1.1 * table.y)
        >>> tj.evaluate(high, table).metrics.bias.round(3).to_dict()
        {'Forecast': 0.1}
        >>> tj.evaluate(forecast.to_frame(), table, name="Last week").metrics.index.tolist()
        ['Last week', 'SeasonalNaive']
    """
    request = Request(Reading.of(reading), CovariateRoles(available=available))
    history = read_history(actuals, request)
    season = (*history.grid.seasons, 1)[0] if season is None else season
    check_whole("season", season)
    table = read_forecasts(
        read_cells(forecasts, Reading(encoding=request.reading.encoding)), history, name
    )
    table = table._replace(origins=np.maximum(table.origins, 0))
    leads, notes = table.steps - table.origins, [*table.notes]
    # Windows count back from each series' last.
    back = pd.Series(table.origins).groupby(table.series).rank("dense", ascending=False).to_numpy()
    has_actual = (leads >= 0) & (table.steps < history.lengths[table.series])
    horizon = int(leads.max(initial=0, where=has_actual)) + 1
    check_forecast_size(len(history) * int(back.max()), horizon)
    windows, values = [], []
    for number in np.unique(back[has_actual])[::-1]:
        rows = (back == number) & (leads >= 0) & (leads < horizon)
        forecast, given = _window(
            table, rows & (table.origins < history.lengths[table.series]), history, horizon
        )
        windows.append(forecast)
        values.append(np.where(given, values_after(history, forecast._history, horizon), np.nan))
    if not (scored := sum(np.sum(~np.isnan(y)) for y in values)):
        every = np.arange(len(history))
        known = history.times(every, 0 * every).append(history.times(every, history.lengths - 1))
        raise InputError(
            f"No forecast has an actual value. The forecasts are for "
            f"{span_of(history.times(table.series, table.steps))}, and the actuals for "
            f"{span_of(known)}."
        )
    if scored < len(leads):
        notes.append(
            warning(
                "no_actual",
                f"Did not score {len(leads) - scored:,} forecasts without an actual value.",
            )
        )
    if lacking := len(history) - len(np.unique(table.series)):
        notes.append(warning("no_forecast", f"{lacking:,} series of the actuals have no forecast."))
    if len(table.levels) < 2:
        notes.append(
            info(
                "point_forecasts",
                "These are point forecasts: their WQL is their ND, and they have no coverage.",
            )
        )
    elif not set(np.arange(1, 10) / 10) <= set(table.levels):
        notes.append(
            info(
                "interpolated",
                "WQL needs the nine deciles; those that the table lacks are interpolated.",
            )
        )
    tell(notes)
    return Backtest(windows, values, tuple(notes), None, history, season, table.levels)


def _window(
    table: ForecastTable, rows: np.ndarray, history: History, horizon: int
) -> tuple[Forecast, np.ndarray]:
    """The forecast that ``rows`` make, and the cells that they fill."""
    series, firsts, own = np.unique(table.series[rows], return_index=True, return_inverse=True)
    origins, cells = table.origins[rows][firsts], (own, (table.steps - table.origins)[rows])
    past = history.select(series, origins + horizon).until(origins)
    knots, mean = np.zeros((len(series), horizon, len(LEVELS))), np.zeros((len(series), horizon))
    given = np.zeros(mean.shape, bool)
    knots[cells], mean[cells], given[cells] = _knots(table, rows), table.point[rows], True
    values = np.append(table.quantiles, history.y[~np.isnan(history.y)])
    signed = values.min(initial=0) < 0 or table.point.min() < 0
    whole = len(table.levels) > 1 and bool((values == np.rint(values)).all())
    marginals = Marginals(knots, np.full(len(series), -np.inf if signed else 0.0), whole)
    paths = Copula(marginals, Residuals.none(horizon), series.astype(np.uint32))
    return Forecast(table.name, past, marginals, paths, _given_mean=mean), given


def _knots(table: ForecastTable, rows: np.ndarray) -> Float[np.ndarray, "rows knots"]:
    """The point forecast stands in for a missing median."""
    levels, values = table.levels, np.sort(table.quantiles[rows])
    if 0.5 not in levels:
        middle, far = int(np.searchsorted(levels, 0.5)), np.full((len(values), 1), np.inf)
        around = np.hstack([-far, values, far])[:, middle : middle + 2]
        values = np.insert(values, middle, np.clip(table.point[rows], *around.T), 1)
        levels = sorted([*levels, 0.5])
    return values_at(values, SCORES, normal_scores(levels))
