"""When a time with no row means that nothing was sold."""

import numpy as np
from jaxtyping import Bool, Float, Int

from tcnjax.data import ragged
from tcnjax.data.ragged import Sizes
from tcnjax.notes import warning
from tcnjax.times.grid import Grid

Mask = Bool[np.ndarray, " rows"]
Values = Float[np.ndarray, " rows"]
Tally = Int[np.ndarray, "3 values"]
LIKELY_ZEROS = warning(
    "likely_zeros",
    "These are small counts with many absent rows and never a 0, as a till writes them, so an "
    "absent row is read as 0. If it is missing, pass absent='missing' (--absent missing).",
    "absent",
)
_SMALL = 3
_MOST = 100  # larger values are tallied together
_FEWEST_GAPS = 5
_OFTEN = 0.05  # of the small values, that a gap follows
_ALIKE = 0.9  # of the gaps
_CHANCE = 0.01  # below which a run of zeros is not believed
_RECENT_STEPS = 56
_RECENT_RUNS = 8  # or so many times the run's length, or two weeks, if that is more


def tally(y: Values, ticks: Int[np.ndarray, " rows"], firsts: Sizes) -> Tally:
    """How often each count occurs, at all and just before a gap; and each length of a gap after a
    small count. A fraction counts as a 0.

    The tallies of a table's parts add up to its own.
    """
    if (y == 0).any() or (y > np.floor(y)).any():
        return np.eye(3, _MOST + 1, dtype=int)
    gaps = np.append(np.diff(ticks) - 1, 0)
    gaps[firsts - 1] = 0
    before = (y > 0) & (gaps > 0)
    found = (y[y > 0], y[before], gaps[before & (y <= _SMALL)])
    return np.array([np.bincount(x.clip(max=_MOST).astype(int), None, _MOST + 1) for x in found])


def leaves_out_zeros(counts: Tally) -> bool:
    """Counts that are often 1 would also be 0 at times. Where they never are, and the gaps follow
    the smallest of them, the gaps are the zeros. Gaps of one length are a closure or a longer
    step."""
    small, gaps = counts[:2, 1 : _SMALL + 1].sum(1)
    after_small = counts[1, 1] > counts[1, _SMALL]
    are_many = gaps >= max(_FEWEST_GAPS, _OFTEN * small)
    return bool(
        not counts[0, 0] and after_small and are_many and counts[2, :_MOST].max() < _ALIKE * gaps
    )


def believed_zeros(
    y: Values, ticks: Int[np.ndarray, " rows"], sizes: Sizes, absent: Mask, given: Mask, grid: Grid
) -> Mask:
    """Which ``absent`` steps are zeros, after an update that has the rows ``given``.

    An update may lack a shop, or follow one that never came. So it vouches only for the times that
    it covers, in the series that it has. Elsewhere the series, and the table as a whole, must be
    able to sell nothing for that long.
    """
    step, recent = ticks - ticks.min(), _RECENT_STEPS
    if grid.unit != "step":
        recent = max(recent, int(14 / grid.days))
    covered, vacant = np.bincount(step, given) > 0, np.bincount(step, ~absent) == 0
    total = np.bincount(step, np.abs(np.nan_to_num(y)))
    quiet = _could_be_zero(total, np.array([len(total)]), vacant, covered, covered, recent)
    own = _could_be_zero(y, sizes, absent, given, covered[step], recent)
    return own & (quiet | ~vacant)[step]


def _could_be_zero(
    y: Values, sizes: Sizes, absent: Mask, given: Mask, covered: Mask, recent: int
) -> Mask:
    """Each run of ``absent`` steps is judged as a whole, by the steps before it."""
    series, step = ragged.ranges(sizes)
    is_last = step == sizes[series] - 1
    begins = np.flatnonzero(absent & ((step == 0) | ~np.roll(absent, 1)))
    ends = np.flatnonzero(absent & (is_last | ~np.roll(absent, -1))) + 1
    if not len(begins):
        return absent

    def count(rows: np.ndarray, first: np.ndarray, end: np.ndarray) -> np.ndarray:
        sums = np.append(0, np.cumsum(rows))
        return sums[end] - sums[first]

    before = given[begins - 1] & (step[begins] > 0)
    after = given[ends % len(y)] & ~is_last[ends - 1]
    doubted = (ends - begins - (before | after) * count(covered, begins, ends)) * ~(before & after)
    first = begins - np.minimum(np.maximum(recent, _RECENT_RUNS * doubted), step[begins])
    known, zero = ~absent & ~np.isnan(y), ~absent & (y == 0)
    seen = np.maximum(count(known, first, begins), 1)
    mean = count(np.where(known, np.minimum(np.abs(y), _MOST), 0), first, begins) / seen
    rate = np.where(count(known & (y > np.floor(y)), first, begins) > 0, np.inf, mean)
    chance = np.maximum(count(zero, first, begins) / seen, np.exp(-rate)) ** doubted
    run = np.arange(len(y)) - ragged.last_known(~zero, sizes)
    longest = np.maximum.reduceat(run, np.column_stack([first, begins]).ravel())[::2]
    believed = absent.copy()
    believed[absent] = np.repeat((chance >= _CHANCE) | (longest >= doubted), ends - begins)
    return believed
