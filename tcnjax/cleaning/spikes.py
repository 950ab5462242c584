"""The evidence of the whole series: a few values that a wide gap parts from all its others."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Bool, Float

from tcnjax.data import ragged
from tcnjax.data.activity import usual_sizes
from tcnjax.data.history import History
from tcnjax.times.grid import Rows

# A gap is the smallest of some values over the largest of the others, whatever their signs.
_NARROWEST = 6  # that sets a lone value aside
_ABSURD = 64  # a gap that nothing explains
_FEW = 8  # values. Each doubling beyond them takes a gap that is four times as wide
_SURPRISE = 7  # minus the logarithm of the chance that a series' own tail gives a lone gap
_SMALL_COUNT = 10  # any series of whole numbers may reach it


def find_spikes(history: History) -> tuple[Rows, Bool[np.ndarray, " spikes"]]:
    """Their rows, and whether each is absurd. Something may yet explain the others."""
    year = np.inf if history.grid.unit == "step" else 365.25 / history.grid.days

    def of_block(series: slice, rows: slice) -> list[tuple[int, bool]]:
        y, sizes = history.y[rows], history.extents[series]
        size, starts = np.abs(y, dtype=np.float32), ragged.starts(sizes)
        floors = _SMALL_COUNT * (ragged.sums(y > np.floor(y), sizes) == 0)
        least = _NARROWEST * np.maximum(usual_sizes(size, sizes), floors)
        return [
            (rows.start + starts[one] + step, absurd)
            for one in np.flatnonzero(ragged.maxima(size, sizes) >= least)
            for step, absurd in _beyond_gaps(y[starts[one] :][: sizes[one]], floors[one], year)
        ]

    found = [pair for block in ragged.in_blocks(of_block, history.extents) for pair in block]
    rows, absurd = np.array(found, int).reshape(-1, 2).T
    return rows, absurd == 1


def _beyond_gaps(
    y: Float[np.ndarray, " steps"], floor: float, year: float
) -> Iterator[tuple[int, bool]]:
    """Take groups of values off the top, for as long as one stands out."""
    steps = np.flatnonzero(np.abs(y) > 0)
    steps = steps[np.argsort(-np.abs(y[steps]), kind="stable")]
    while len(steps) > 1:
        size, count = np.abs(y[steps], dtype=float), np.arange(1, len(steps))
        gaps = size[:-1] / np.maximum(size[1:], floor)
        doubt = np.maximum(np.maximum(count / _FEW, 1), np.maximum(2 * count, _FEW) / count[::-1])
        absurd = gaps >= _ABSURD * doubt**2
        alone = 1 + (y[steps[0]] * y[steps[1]] < 0 and gaps[0] < _NARROWEST)  # with its reversal
        if absurd.any():
            taken = absurd.argmax() + 1
        elif len(tail := size[alone:][:_FEW]) == _FEW:
            heaviness = np.log(tail / tail[-1]).mean()  # Hill's estimate
            taken = alone * (gaps[alone - 1] >= max(_NARROWEST, np.exp(_SURPRISE * heaviness)))
        else:
            return
        if not taken or _on_a_schedule(np.sort(steps[:taken]), len(y), year):
            return
        yield from ((step, absurd.any() or taken > 1) for step in steps[:taken])
        steps = steps[taken:] if absurd.any() or taken > 1 else steps[:0]


def _on_a_schedule(steps: Rows, length: int, year: float) -> bool:
    """Whether peaks come at a steady interval: many times, or for as long as the series lasts."""
    intervals = np.diff(steps[np.diff(steps, prepend=-2) > 1])
    if not len(intervals):
        return False
    period = year if len(intervals) < 3 else np.median(intervals)
    steady = np.mean(np.abs(intervals - period) <= min(period / 10, 7)) > 0.75
    return bool(steady and (len(intervals) >= _FEW or intervals.sum() + 3 * period >= length))
