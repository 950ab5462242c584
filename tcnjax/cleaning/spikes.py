"""Values that are many times larger than anything near them."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from tcnjax.data import ragged
from tcnjax.data.history import History
from tcnjax.times.grid import Rows

Heights = Float[np.ndarray, " peaks"]

# A height is the distance from the most similar neighbour, in units of that neighbour's size.
ORDINARY = 1.5  # no lower peak is looked at
GAP = 4  # a spike is so many times the next peak
_ABSURD = 100  # a height that nothing explains
_SPARSE = 12  # a factor where most values are 0
_FEWEST_VALUES = 8
_LONGEST_RUN = 3
_MOST_ERRORS = 3
_ERROR_SHARE = 0.01
_OFFSET = 0.1  # of the series' usual size
_LONG_SEASON = 50  # in steps


class Peaks(NamedTuple):
    """Values unlike all their neighbours, by series, the highest first. A run of one value that
    repeats counts as one peak."""

    series: Rows
    rows: Rows
    repeats: Rows
    heights: Heights
    expected: Heights  # the median of the neighbours
    sparseness: Heights  # the share of zeros in the series


def find_peaks(history: History, seasons: Sequence[int]) -> Peaks:
    """The neighbours are the two values on each side, and those a season or two away."""

    def of_block(series: slice, rows: slice) -> Peaks:
        own = _peaks(history.y[rows], history.extents[series], _lags(seasons))
        return own._replace(series=own.series + series.start, rows=own.rows + rows.start)

    blocks = ragged.in_blocks(of_block, history.extents)
    return Peaks(*map(np.concatenate, zip(*blocks, strict=True)))


def _peaks(y: Float[np.ndarray, " rows"], sizes: ragged.Sizes, lags: list[int]) -> Peaks:
    valued = ~np.isnan(y)
    counts, rows = ragged.sums(valued, sizes).astype(int), np.flatnonzero(valued)
    values, owner = y[rows], np.repeat(np.arange(len(sizes), dtype=np.int32), counts)
    offsets, zeros = _offsets(values, counts)
    changes = (values[1:] != values[:-1]) | (owner[1:] != owner[:-1])
    heads = np.flatnonzero(np.append(True, changes)[: len(values)])
    values, owner, repeats = values[heads], owner[heads], np.diff(heads, append=len(rows))

    def beside(runs: Rows, distance: int) -> Heights:
        other = np.clip(runs + distance, 0, len(values) - 1)
        return np.where((owner[other] == owner[runs]) & (other != runs), values[other], np.nan)

    def lagged(runs: Rows, lag: int) -> Heights:
        other, series = rows[heads[runs]] + lag, owner[runs]
        inside = (other >= starts[series]) & (other < ends[series])
        return np.where(inside, y.take(other, mode="clip"), np.nan)

    def height(runs: Rows, near: Heights) -> Heights:
        return np.abs(values[runs] - near) / (np.abs(near) + offsets[owner[runs]])

    starts, ends = ragged.starts(sizes), np.cumsum(sizes)
    neighbours = [partial(beside, distance=distance) for distance in (-1, 1, -2, 2)]
    neighbours += [partial(lagged, lag=lag) for lag in lags]
    runs = np.flatnonzero((repeats <= _LONGEST_RUN) & (counts >= _FEWEST_VALUES)[owner])
    for neighbour in neighbours:  # each clears most of the values that are left
        runs = runs[~(height(runs, neighbour(runs)) < ORDINARY)]
    near = np.array([neighbour(runs) for neighbour in neighbours])
    heights = np.fmin.reduce(height(runs, near))
    kept = np.lexsort((-heights, owner[runs]))
    kept = kept[~np.isnan(heights[kept])]
    runs, series, expected = runs[kept], owner[runs[kept]], ragged.medians(near[:, kept].T)
    return Peaks(series, rows[heads[runs]], repeats[runs], heights[kept], expected, zeros[series])


def are_errors(
    peaks: Peaks,
    history: History,
    least: float,
    explained: Callable[[Rows, Rows], Bool[np.ndarray, " peaks"]],
) -> Bool[np.ndarray, " peaks"]:
    """A series' highest few peaks are errors if a wide gap parts them from its others.

    One that is alone, but for absurd ones, must reach the height ``least``. Several, or one that is
    ``explained(series, rows)``, must be absurd.
    """
    series, heights = peaks.series, peaks.heights
    rank = np.arange(len(series)) - np.searchsorted(series, series)
    following = np.where(np.diff(series, append=-1) == 0, np.roll(heights, -1), ORDINARY)
    bar = np.maximum(least, GAP * ORDINARY * (1 + _SPARSE * peaks.sparseness))
    last = heights >= np.maximum(bar, GAP * following)
    last &= rank < _MOST_ERRORS + _ERROR_SHARE * history.lengths[series]
    doubtful = last & (heights < _ABSURD)
    lone = (rank == 0) | (np.roll(heights, 1) >= np.maximum(_ABSURD, GAP * heights))
    last[doubtful] = (lone & (peaks.repeats == 1))[doubtful]
    if (doubtful := doubtful & last).any():
        last[doubtful] = ~explained(series[doubtful], peaks.rows[doubtful])
    return rank <= pd.Series(np.where(last, rank, -1)).groupby(series).transform("max").to_numpy()


def _offsets(
    values: Float[np.ndarray, " values"], counts: ragged.Sizes
) -> tuple[Float[np.ndarray, " series"], Float[np.ndarray, " series"]]:
    """What is added to a neighbour's size, and the share of zeros. A series that is often 0, or of
    either sign, gets more, since a small neighbour says little there."""
    sizes = np.abs(values, dtype=np.float32)
    logs = ragged.sums(np.log(sizes + (sizes == 0)), counts)
    above, below = ragged.sums(values > 0, counts), ragged.sums(values < 0, counts)
    total = np.maximum(counts, 1)
    zeros, mixed = 1 - (above + below) / total, 4 * np.minimum(above, below) / total
    return np.exp(logs / np.maximum(above + below, 1)) * (_OFFSET + zeros + mixed), zeros


def _lags(seasons: Sequence[int]) -> list[int]:
    """A year is not a whole number of weeks, so the steps beside a long season count too."""
    lags = [2 * season for season in seasons[:1]]
    for season in seasons:
        lags += range(season - 1, season + 3) if season > _LONG_SEASON else [season]
    return [*lags, *(-lag for lag in lags)]
