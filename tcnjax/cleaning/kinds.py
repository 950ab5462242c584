"""What kind of quantity a series is: sales net of returns, a running total, or not a count."""

from dataclasses import replace

import numpy as np
from jaxtyping import Bool, Float

from tcnjax.data import ragged
from tcnjax.data.activity import usual_sizes
from tcnjax.data.history import History

_FEWEST_STEPS = 60  # without a fall, of a running total
_FEWEST_RISES = 10
_LARGE_COUNT = 100  # whose rounding does not matter


def without_returns(history: History) -> tuple[History, Bool[np.ndarray, " series"]]:
    """Demand is 0 at a step with more returns than sales. Also gives the series that have such.

    Demand piles up at 0, where a temperature or a price only passes through it.
    """
    y, sizes = history.y, history.extents
    if not (below := y < 0).any():
        return history, np.zeros(len(history), bool)
    count, zeros = ragged.sums(below, sizes), ragged.sums(y == 0, sizes)
    returned, sold = (ragged.sums(np.fmax(sign * y, 0), sizes) for sign in (-1, 1))
    found = (count > 0) & (count <= 2 * (zeros + ~has_fractions(history))) & (2 * returned < sold)
    return replace(history, y=np.where(below & np.repeat(found, sizes), 0, y)), found


def largest_return(history: History) -> Float[np.ndarray, " series"]:
    """A further value below 0 would be a return if it is smaller than this. ``history`` is one
    ``without_returns``."""
    y, sizes = history.y, history.extents
    are_sales = (ragged.sums(y == 0, sizes) > 0) | ~has_fractions(history)
    return ragged.sums(np.fmax(y, 0), sizes) / 2 * (are_sales & (ragged.sums(y < 0, sizes) == 0))


def has_fractions(history: History) -> Bool[np.ndarray, " series"]:
    """Whether any value is not a whole number."""
    return ragged.sums(history.y > np.floor(history.y), history.extents) > 0


def as_large_counts(
    history: History, series: Bool[np.ndarray, " series"]
) -> tuple[History, Float[np.ndarray, " series"]]:
    """These ``series`` in units so small that a model of counts can take them, and the units."""
    if not series.any():
        return history, np.ones(len(history), np.float32)
    sizes = usual_sizes(np.abs(history.y), history.extents)
    units = np.where(series, np.minimum(sizes / _LARGE_COUNT, 1), 1).astype(np.float32)
    return replace(history, y=np.rint(history.y / np.repeat(units, history.extents))), units


def running_totals(history: History) -> Float[np.ndarray, " series"]:
    """The last value of each series that has long risen and never fallen; else minus infinity."""

    def of_block(series: slice, rows: slice) -> Float[np.ndarray, " series"]:
        y, sizes = history.y[rows], history.extents[series]
        counts = ragged.sums(seen := ~np.isnan(y), sizes).astype(int)
        change = np.diff(y := y[seen], prepend=y[:1])
        change[ragged.starts(counts)[counts > 0]] = 0
        rises, falls = (ragged.sums(steps, counts) for steps in (change > 0, change < 0))
        found = (counts >= _FEWEST_STEPS) & (rises >= _FEWEST_RISES) & (falls == 0)
        return np.where(found, ragged.maxima(y, counts), -np.inf)

    return np.concatenate(ragged.in_blocks(of_block, history.extents))
