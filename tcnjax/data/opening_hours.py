"""The times of day and of the week at which a series has never had a row."""

import numpy as np
from jaxtyping import Bool, Int

from tcnjax.data import ragged
from tcnjax.data.history import History
from tcnjax.times.grid import DAY, SECOND

_FEWEST_CYCLES = 3
_CHANCE = 1e-3
_FINEST = 300 * SECOND


def closed_ahead(
    history: History, horizon: int, rows: Bool[np.ndarray, " rows"] | None = None
) -> Bool[np.ndarray, "series horizon"]:
    """The steps to forecast whose time of day, or of the week, has never had one of ``rows``.

    It counts only where the series' other gaps are too few to explain that by chance.
    """
    grid, closed = history.grid, np.zeros((len(history), horizon), bool)
    rows = history.present if rows is None else rows
    if grid.unit not in ("clock", "day", "business") or grid.days > 1.4 or rows.all():
        return closed
    lengths = history.valued_lengths()
    totals = np.cumulative_sum(rows, dtype=np.int32, include_initial=True)
    series = np.flatnonzero(totals[history.offsets + lengths] - totals[history.offsets] < lengths)
    slot = max(grid.count, _FINEST) if grid.unit == "clock" else DAY
    for part in np.array_split(series, 1 + int(lengths[series].sum()) // 2_000_000):
        owner, step = ragged.ranges(lengths[part])
        past = _slots(history, part[owner], step, slot)
        there = rows[history.offsets[part][owner] + step]
        who, lead = ragged.ranges(np.full(len(part), horizon))
        ahead = _slots(history, part[who], history.lengths[part][who] + lead, slot)
        for cycle in {DAY // slot, 7 * DAY // slot} - {0, 1} if DAY % slot == 0 else ():
            steps, seen = (
                np.bincount(owner * cycle + past % cycle, w, len(part) * cycle).reshape(-1, cycle)
                for w in (None, there)
            )
            turns = steps * min(grid.days * DAY / slot, 1)
            missing = ((steps - seen) * (seen > 0)).sum(1) + 1
            share = (missing / (missing + seen.sum(1) + 1))[:, None]
            never = (seen == 0) & (turns >= _FEWEST_CYCLES) & (share**turns < _CHANCE / cycle)
            closed[part] |= never[who, ahead % cycle].reshape(-1, horizon)
    return closed


def _slots(
    history: History, series: Int[np.ndarray, " rows"], steps: Int[np.ndarray, " rows"], slot: int
) -> Int[np.ndarray, " rows"]:
    times = history.grid.local_times(history.first_ticks[series] + steps, history.anchors[series])
    return times.to_numpy().view(np.int64) // slot
