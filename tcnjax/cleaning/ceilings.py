"""Series that cannot go higher: yes or no, a share, a hotel that is full."""

import numpy as np
from jaxtyping import Float

from tcnjax.data import ragged
from tcnjax.data.history import History

PerSeries = Float[np.ndarray, " series"]
_FEWEST_VALUES = 10  # at a ceiling
_FEWEST_RUNS = 6  # at a ceiling
_MISSING = 7  # values that should have been above it


def is_yes_or_no(history: History) -> bool:
    """Whether the whole table holds only 0 and 1, and enough ones to show that."""
    return bool(np.sum(history.y == 1) == np.sum(np.abs(history.y) > 0) >= _FEWEST_VALUES)


def find_ceilings(history: History, yes_or_no: bool) -> PerSeries:
    """The highest value of a series that piles up there, and otherwise infinity.

    If ``a`` values are at the top and ``b`` at the next value down, a count without a ceiling would
    have about ``a * a / (2 * b)`` above the top.
    """
    y, sizes = history.y, history.extents
    return np.concatenate(
        ragged.in_blocks(lambda series, rows: _ceilings(y[rows], sizes[series], yes_or_no), sizes)
    )


def _ceilings(y: Float[np.ndarray, " rows"], sizes: ragged.Sizes, yes_or_no: bool) -> PerSeries:
    top = ragged.maxima(y, sizes)
    at_top = y == np.repeat(top, sizes)
    goes_on = np.append(False, at_top)
    goes_on[ragged.starts(sizes)] = False
    count, runs = (ragged.sums(rows, sizes) for rows in (at_top, at_top & ~goes_on[:-1]))
    rest = np.where(at_top, np.nan, y)
    below = ragged.sums(rest == np.repeat(ragged.maxima(rest, sizes), sizes), sizes)
    piles = (count >= _FEWEST_VALUES) & (runs >= _FEWEST_RUNS) & (count**2 >= 2 * _MISSING * below)
    return np.where(yes_or_no & ~(top > 1), 1, np.where(piles, top, np.inf))
