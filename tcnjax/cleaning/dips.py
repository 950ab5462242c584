"""A last value that is 0, or far below the level of a steady series."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from tcnjax.data import ragged
from tcnjax.data.history import History

Steps = Int[np.ndarray, "series steps"]
Recent = Float[np.ndarray, "series steps"]

# A depth is the logarithm of the least that was expected, over the value.
_SHALLOWEST = 0.5  # a depth
_ZERO = 0.02  # the share of the expected value that stands for 0
_UNUSUAL = 0.95  # a quantile of the series' depths
_DEEPER = 2  # a dip is so many times that quantile
_PAST = 150
_FEWEST = 5
_RECENT = 12
_CYCLES = 3
_COUNT_DEVIATIONS = 3  # of a Poisson count
_SAMPLE = 200
_SAMPLE_STEPS = 300
_AFTER = 5
_RECOVERED = 0.75


class Dips(NamedTuple):
    """The series that end in a dip."""

    series: Int[np.ndarray, " dips"]
    rows: Int[np.ndarray, " dips"]
    expected: Float[np.ndarray, " dips"]


def last_dips(history: History, seasons: Sequence[int]) -> Dips:
    """A second low value in a row is no dip, since the first is then what was expected."""
    last, season = history.valued_lengths() - 1, (*seasons, 1)[0]
    series = np.arange(len(history))
    depth, _, expected = (x[:, 0] for x in _depths(history, series, last[:, None], season))
    series = series[depth > _SHALLOWEST]
    past = _depths(history, series, last[series, None] - np.arange(1, _PAST), season)[0]
    series = series[_stand_out(depth[series, None], past)[:, 0]]
    return Dips(series, (history.offsets + last)[series], expected[series])


def outcomes(history: History, seasons: Sequence[int]) -> Int[np.ndarray, "2 2"]:
    """How many earlier dips lasted, and how many passed. The rows are low values, and zeros."""
    series, season = np.arange(0, len(history), -(-len(history) // _SAMPLE)), (*seasons, 1)[0]
    reach = min(_SAMPLE_STEPS, int(history.lengths.max()))
    steps = history.lengths[series, None] - _AFTER - np.arange(1, reach + 1)
    depth, least, _ = _depths(history, series, steps, season)
    found = _stand_out(depth, depth)
    series, steps, least = series[found.nonzero()[0]], steps[found][:, None], least[found]
    soon = ragged.medians(_at(history, series, steps + np.arange(1, _AFTER + 1)))
    passed = np.fmax(soon / least, _at(history, series, steps + season)[:, 0] / least) > _RECOVERED
    kinds = 2 * (_at(history, series, steps)[:, 0] == 0) + passed
    return np.bincount(kinds[~np.isnan(soon)], minlength=4).reshape(2, 2)


def _at(history: History, series: Int[np.ndarray, " series"], steps: Steps) -> Recent:
    inside = (steps >= 0) & (steps < history.lengths[series, None])
    return np.where(inside, history.y[(history.offsets[series, None] + steps) * inside], np.nan)


def _depths(
    history: History, series: Int[np.ndarray, " series"], steps: Steps, season: int
) -> tuple[Recent, Recent, Recent]:
    """The depth of each step, the least that its past let one expect, and a plain guess of it.

    The depth is NaN where 0 was to be expected.
    """
    y = _at(history, series, steps)
    recent = np.stack([_at(history, series, steps - lag) for lag in range(1, _RECENT + 1)], -1)
    level = ragged.medians(recent)
    sign = np.sign(level)
    previous = np.take_along_axis(recent, np.isnan(recent).argmin(-1)[..., None], -1)[..., 0]
    usual = np.full_like(y, np.nan)
    if season > 1:
        cycles = [_at(history, series, steps - n * season) for n in range(1, _CYCLES + 1)]
        usual, before = (
            ragged.medians(np.stack(cycles, -1)),
            _at(history, series, steps - season - 1),
        )
        # The last value, moved as it was a season ago. After a day that is always closed, it is 0.
        change = np.divide(cycles[0], before, out=np.ones_like(y), where=np.abs(before) > 0)
        closed = (previous == 0) & (before == 0)
        previous = np.where(closed, cycles[0], previous * np.nan_to_num(change, nan=1))
        usual[usual == 0] = np.nan  # it may have been launched since
    least = np.fmin.reduce([sign * previous, sign * usual, sign * level])
    least, y = np.where(least > 0, least, np.nan), np.maximum(sign * y, 0)
    depth = -np.log(y / least + _ZERO)
    counted = (y % 1 == 0) & (np.nan_to_num(recent) % 1 == 0).all(-1)
    depth[counted & (2 * (np.sqrt(least) - np.sqrt(y)) < _COUNT_DEVIATIONS) & (y > 0)] = 0
    depth[counted & (2 * np.sqrt(least) < _COUNT_DEVIATIONS)] = np.nan
    return depth, sign * least, np.where(np.isnan(usual), level, usual)


def _stand_out(depth: Recent, past: Recent) -> Bool[np.ndarray, "series steps"]:
    count = np.sum(~np.isnan(past), 1, keepdims=True)
    usual = np.take_along_axis(np.sort(past), (_UNUSUAL * (count - 1)).astype(int), 1)
    return (count >= _FEWEST) & (depth > np.maximum(_SHALLOWEST, _DEEPER * usual))
