"""The regression that finds an effect which the series of a table share."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from tcnjax.data import ragged
from tcnjax.data.history import History

_ROWS = 100_000
_OFFSET = 0.05  # of a series' mean, so that 0 has a logarithm
_PRECISION = 10  # of a change in log y, which is usually about 0.3


class Slopes(NamedTuple):
    """One for each column, with its squared t-value."""

    values: Float[np.ndarray, " columns"]
    t2: Float[np.ndarray, " columns"]

    def shrunk(self) -> Float[np.ndarray, " columns"]:
        """0 within two standard errors, so that a useless covariate costs nothing."""
        return self.values * np.maximum(1 - 4 / self.t2, 0)


def pooled_slopes(
    x: Float[np.ndarray, "rows columns"],
    y: Float[np.ndarray, " rows"],
    precision: Float[np.ndarray, " #rows"],
    times: Int[np.ndarray, " rows"],
) -> Slopes:
    """A ridge regression of ``y`` on ``x``, over the rows of all series.

    The rows of one time share their shocks, so in the standard errors they count as one.
    """
    weighted = x.T * precision.astype(x.dtype)
    gram = (weighted @ x).astype(float)
    inverse = np.linalg.inv(gram + np.diag(1e-3 * np.diag(gram) + 1))
    slopes, times = inverse @ (weighted @ y), np.unique(times, return_inverse=True)[1]
    misses = y - x @ slopes.astype(x.dtype)
    errors = inverse @ np.array([np.bincount(times, column * misses) for column in weighted])
    return Slopes(slopes, slopes**2 / (np.square(errors).sum(1) + 1e-12) + 1e-12)


class Changes(NamedTuple):
    """A sample of pairs of steps, in series that are never negative. They lie a season apart, or a
    step if that is a week or longer."""

    series: Int[np.ndarray, " pairs"]
    rows: Int[np.ndarray, "2 pairs"]
    y: Float[np.ndarray, " pairs"]  # the change of the logarithm
    ticks: Int[np.ndarray, " pairs"]

    @classmethod
    def of(cls, history: History, season: int) -> "Changes":
        lag = season if history.grid.unit != "step" and history.grid.days < 7 else 1
        every = np.arange(0, len(history.y), 1 + len(history.y) // (4 * _ROWS))
        rows = np.random.default_rng(0).permutation(every)[:_ROWS]
        series = np.searchsorted(history.offsets, rows, "right") - 1
        signed = ragged.sums(history.y < 0, history.extents) > 0
        kept = (rows - history.offsets[series] >= lag) & ~signed[series]
        series, pairs = series[kept], np.stack([rows[kept] - lag, rows[kept]])
        size = ragged.means(history.y, history.extents)[series]
        logs = np.log(history.y[pairs] / np.where(size > 0, size, np.nan) + _OFFSET)
        ticks = pairs[1] + (history.first_ticks - history.offsets)[series]
        return cls(series, pairs, logs[1] - logs[0], ticks)

    def slopes(self, columns: Sequence[Float[np.ndarray, "2 pairs"]]) -> Slopes:
        """Of ``y`` on the changes of some ``columns``, which are given at the ``rows``."""
        x = np.diff(np.array(columns, float), axis=1)[:, 0].T
        usable = ~np.isnan(x).any(1) & ~np.isnan(self.y)
        return pooled_slopes(x[usable], self.y[usable], np.array([_PRECISION]), self.ticks[usable])
