"""A last value that is 0, or far below what its past let one expect."""

import numpy as np
from jaxtyping import Bool, Float, Int

from tcnjax.data import ragged
from tcnjax.times.grid import Rows

Cells = Int[np.ndarray, "series steps"]

# A depth is the logarithm of the least that was expected, over the value.
_SHALLOWEST = 0.5
_ZERO = 0.02  # the share of the expected value that stands for 0
_UNUSUAL = 0.95  # a dip is twice as deep as this quantile of the series' depths
_PAST = 150  # steps
_FEWEST = 5  # of them
_LEVEL = np.arange(1, 13)  # steps back
CYCLES = np.arange(1, 4)  # seasons back
_COUNT_DEVIATIONS = 3  # of a Poisson count


def are_dips(
    y: Float[np.ndarray, " rows"], firsts: Rows, lasts: Rows, season: int, counts: bool = True
) -> Bool[np.ndarray, " series"]:
    """A second low value in a row is no dip, since the first is then what was expected.

    With ``counts``, whole numbers are allowed the scatter of a Poisson count.
    """
    depth = _depths(y, firsts, lasts[:, None], season, counts)[:, 0]
    deep = depth > _SHALLOWEST
    earlier = lasts[deep, None] - np.arange(1, _PAST)
    past = np.sort(_depths(y, firsts[deep], earlier, season, counts))
    count = np.sum(~np.isnan(past), 1)
    usual = past[np.arange(len(past)), (_UNUSUAL * (count - 1)).astype(int)]
    deep[deep] = (count >= _FEWEST) & (depth[deep] > 2 * usual)
    return deep


def _depths(
    y: Float[np.ndarray, " rows"], firsts: Rows, rows: Cells, season: int, counts: bool
) -> Float[np.ndarray, "series steps"]:
    """NaN where 0 was to be expected."""

    def back(*lags: int) -> Float[np.ndarray, "series steps lags"]:
        cells = rows[..., None] - np.array(lags)
        return np.where(cells >= firsts[:, None, None], y.take(cells, mode="clip"), np.nan)

    recent, now = back(*_LEVEL), back(0)[..., 0]
    level, usual = ragged.medians(recent), ragged.medians(back(*season * CYCLES))
    previous = np.take_along_axis(recent, np.isnan(recent).argmin(-1)[..., None], -1)[..., 0]
    previous[(previous == 0) & (ragged.medians(back(*season * CYCLES + 1)) == 0)] = np.nan  # closed
    least = np.fmin.reduce(np.sign(level) * np.stack([level, usual, previous]))
    least, now = np.where(least > 0, least, np.nan), np.maximum(np.sign(level) * now, 0)
    counted = counts & (now % 1 == 0) & (np.nan_to_num(recent) % 1 == 0).all(-1)
    by_chance = counted & (2 * (np.sqrt(least) - np.sqrt(now)) < _COUNT_DEVIATIONS)
    return np.where(by_chance, np.where(now > 0, 0, np.nan), -np.log(now / least + _ZERO))
