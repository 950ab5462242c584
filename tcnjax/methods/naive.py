"""Seasonal naive with Gaussian intervals: a model, and the baseline of every backtest."""

import numpy as np
from jaxtyping import Float

from tcnjax.data import ragged
from tcnjax.data.history import History
from tcnjax.uncertainty.levels import SCORES


def seasonal_changes(history: History, season: int) -> Float[np.ndarray, " rows"]:
    """Each scored value less the one a season before it; NaN where there is none."""
    y = np.where(history.scored, history.y, np.nan)
    change = np.full(len(y), np.nan)
    change[season:] = y[season:] - y[: max(len(y) - season, 0)]
    change[ragged.ranges(history.extents)[1] < season] = np.nan
    return change


def seasonal_naive(
    history: History, season: int, horizon: int
) -> Float[np.ndarray, "series horizon knots"]:
    """The latest value at the same point of the season, or else the latest of all.

    The deviation is the root mean square of the seasonal changes, times the root of the number
    of seasons ahead (Hyndman and Athanasopoulos, Forecasting: Principles and Practice, 5.5).
    """
    known = history.y[ragged.last_known(~np.isnan(history.y), history.extents)]
    last = np.nan_to_num(history.window(known, history.lengths - 1, 1))
    cycle = np.full((len(history), season), np.nan)
    for back in range(1, 5):
        earlier = history.window(history.y, history.lengths - back * season, season)
        cycle = np.where(np.isnan(cycle), earlier, cycle)
    lead = np.arange(horizon)
    point = np.where(np.isnan(cycle), last, cycle)[:, lead % season]
    variance = ragged.means(seasonal_changes(history, season) ** 2, history.extents)
    width = np.sqrt(np.nan_to_num(variance))[:, None] * np.sqrt(lead // season + 1)
    point, width = (x.astype(np.float32)[..., None] for x in (point, width))
    return point + width * SCORES.astype(np.float32)
