"""What the same dates in earlier months and years say about each lead."""

from functools import cache
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Int

from tcnjax.methods.default.averages import (
    TINY,
    Ahead,
    Each,
    Leads,
    Steps,
    along_steps,
    average,
    delayed,
    moving_average,
    namespace,
    order_statistics,
    recent_average,
    stacked,
    total,
)
from tcnjax.methods.default.cycles import PerLead, PerWindow, folded

Days = Int[Any, " #windows"]  # since 1970
_ERA_DAYS, _ERA_MONTHS = 146_097, 4800  # the calendar repeats after 400 years
_MONTHS_BACK = np.array([*range(1, 25), 36], np.int32)
_LAST_DAYS = 5  # of a month. Nothing recurs on the tenth day before its end
_WEEKS_BACK = np.array([52, 104, 157])  # the nearest to one, two and three years


class Earlier(NamedTuple):
    """Forecasts from earlier dates, and how far to believe them."""

    terms: PerLead
    by_lead: PerLead
    by_window: PerWindow
    move: Ahead  # the size of what they expect, by a measure that no single value decides


def steps_in_week(seasons: tuple[int, ...]) -> int:
    """As far as the seasons tell; otherwise 0."""
    first, second = (*seasons, 1, 1)[:2]
    return second if second == 7 * first > 7 else {5: 5, 7: 7, 52: 1}.get(first, 0)


@cache
def _month_starts() -> Int[np.ndarray, " months"]:
    """In days, from three years before 1970 to the end of an era."""
    months = np.arange(-_MONTHS_BACK[-1] - 1, _ERA_MONTHS + 3).astype("datetime64[M]")
    return months.astype("datetime64[D]").astype(np.int32)


def _days_since_same_date(
    days: Int[Any, "leads #windows"],
) -> tuple[list[tuple[Int[Any, "months leads #windows"], Any]], Int[Any, "leads #windows"]]:
    """For each of the earlier months, and whether it has that day. Days are counted from a
    month's start, and then its last ones from its end. Also gives the days to the next month."""
    xp, days = namespace(days), days % _ERA_DAYS
    starts = xp.asarray(_month_starts())
    month = days * _ERA_MONTHS // _ERA_DAYS + _MONTHS_BACK[-1] + 1  # right to within one
    month = month - (starts[month] > days) + (starts[month + 1] <= days)
    earlier = month[None] - _MONTHS_BACK[:, None, None]
    first, end = starts[earlier], starts[earlier + 1]
    left, forward = starts[month + 1] - days, starts[month][None] - first
    lags = forward, xp.where((left <= _LAST_DAYS)[None], starts[month + 1][None] - end, forward)
    found = [(lag, (first <= days[None] - lag) & (days[None] - lag < end)) for lag in lags]
    return found, left


def _before(x: Steps, seen: Steps, leads: Leads, lags: Any, exists: Any = True) -> tuple[Any, Any]:
    """The values that lie ``lags`` before each lead, and which of them were observed."""
    xp, rows = namespace(lags), (len(x) - 1 + leads[:, None]).astype(np.int32) - lags
    inside = xp.clip(rows, 0, len(x) - 1)
    if rows.shape[-1] == 1:
        values, mask = x[inside[..., 0]], seen[inside[..., 0]]
    else:
        flat, shape = inside.reshape(-1, x.shape[1]), inside.shape
        values, mask = (along_steps(v, flat).reshape(shape) for v in (x, seen + 0 * x))
    return values, mask * ((rows == inside) & exists)


def _median(values: Any, mask: Any) -> Ahead:
    return order_statistics(values, mask, [0.5])[0]


def _correlation(a: Steps, b: Steps, both: Steps) -> Each:
    a, b = ((v - average(v, both)) * both for v in (a, b))
    return total(a, b) / namespace(a).sqrt(total(a, a) * total(b, b) + TINY)


def _nothing(x: Steps, leads: Leads, sizes: tuple[int, int, int]) -> Earlier:
    none = namespace(x).zeros((max(sizes), len(leads), x.shape[1]), np.float32)
    return Earlier(none[: sizes[0]], none[: sizes[1]], none[: sizes[2], 0], none[0])


def earlier_months(x: Steps, seen: Steps, season: int, leads: Leads, today: Days) -> Earlier:
    """For days without their weekly pattern: how each lead's date stood out in earlier years,
    months and quarters. ``today`` is the date of the last step."""
    if season != 7:
        return _nothing(x, leads, (10, 4, 2))
    xp, rest = namespace(x), (x - moving_average(x, seen, 15)) * seen
    dates, left = _days_since_same_date(today[None] + leads[:, None].astype(np.int32))
    forward, backward = (_before(rest, seen, leads, *each) for each in dates)
    # The last days of February are counted from its end.
    late, yearly = left <= 3, np.flatnonzero(_MONTHS_BACK % 12 == 0)
    years, mask = (
        xp.where(late, b[yearly], f[yearly]) for f, b in zip(forward, backward, strict=True)
    )
    terms = [years[0] * mask[0], average(years, mask), _median(years, mask)]
    middles, sureness = [], []
    for values, mask in (forward, backward):
        terms.append(average(values[:24], mask[:24]))
        for months in (slice(12), slice(2, 24, 3)):
            some, shown = values[months], mask[months]
            middle, count = _median(some, shown), shown.sum(0)
            spread = average(xp.abs(some - middle), shown) + 0.01
            terms.append(middle)
            sureness.append(xp.arcsinh(middle * xp.sqrt(xp.maximum(count - 1, 0)) / spread) / 2)
            middles.append(middle * (count > 2))
    sure = stacked(sureness)
    surest = average(stacked(middles), xp.exp(8 * (xp.abs(sure) - xp.abs(sure).max(0))))

    def repeats(lags: tuple[int, ...]) -> Each:
        later, first = rest[lags[0] :], lags[0]
        before: Any = sum(delayed(rest[: len(later)], lag - first) for lag in lags)
        sizes = total(later * (before != 0), later) * total(before * before, seen[first:])
        return 4 * total(later, before) / xp.sqrt(sizes + 1e-9)

    record = stacked([repeats((365, 730)), repeats((30, 61, 122, 152, 183))])
    return Earlier(stacked([*terms, surest]), sure, record, xp.abs(stacked(middles)).max(0))


def earlier_years(
    x: Steps, seen: Steps, week: int, leads: Leads, base: Ahead, zero: Each
) -> Earlier:
    """The same time of the week in earlier years, give or take a week, as moves from the ``base``:
    as it was, and at the present level. ``zero`` is where 0 lies among the ``x``."""
    xp, years = namespace(x), _WEEKS_BACK[(_WEEKS_BACK - 1) * week < len(x)]
    if not week or not len(years):
        return _nothing(x, leads, (7, 5, 3))
    lags = week * (years[:, None] + np.arange(-1, 2)).astype(np.int32)
    values, mask = _before(x, seen, leads, lags.reshape(-1, 1, 1))
    sums, counts = (folded(v, week).sum(1) for v in (x * seen, seen))
    weeks, shown = sums / xp.maximum(counts, 1), xp.minimum(counts, 1)
    pairs = [(delayed(weeks, year), delayed(shown, year) * shown) for year in years]
    lives = (2, 26)  # in weeks. The levels have the shape: lives, years, windows
    now = xp.stack([recent_average(weeks, both, lives) for _, both in pairs], 1)
    then = xp.stack([recent_average(old, both, lives) for old, both in pairs], 1)
    small = 0.1 * average(xp.abs(weeks - zero), shown) + TINY
    ratios = (xp.abs(now - zero) + small) / (xp.abs(then - zero) + small)
    own_year = np.arange(len(years)).repeat(3)
    moved = values + (now - then)[0, own_year, None]
    grown = [(values - zero) * xp.clip(r[own_year, None], 0.1, 10) + zero for r in ratios]
    middle, found = _median(values, mask), mask.sum(0) > 0
    forecasts = [middle, *(average(each, mask) for each in (values, moved, *grown))]

    level, known = _before(weeks, shown, (leads - 1) // week + 1, lags.reshape(-1, 1, 1) // week)
    change = level - then[0, own_year, None]
    changes = [average(change, known), average(change[:3], known[:3])]
    spreads = [average(xp.abs(v - average(v, mask)), mask) for v in (values, moved, grown[0])]
    zeros = average(xp.abs(values - zero) < TINY * (1 + xp.abs(zero)), mask)
    # A series that has left its old level has left the swings of that level too.
    swing, away = xp.abs(middle - then[0, 0]), xp.abs(now - then)[0, 0]
    swing = swing * (swing / (swing + away + TINY)) ** 2
    rise, steady = weeks - delayed(weeks, 4), shown * delayed(shown, 4)
    record = [
        3 * _correlation(weeks, *pairs[0]),
        3 * _correlation(rise, delayed(rise, years[0]), steady * delayed(steady, years[0])),
        xp.log1p(pairs[0][1].sum(0)) / 2,
    ]
    return Earlier(
        stacked([*((each - base) * found for each in forecasts), *changes]),
        stacked([*spreads, 2 * zeros, mask.sum(0) / 4]),
        stacked(record),
        xp.minimum(xp.abs(middle - base), swing) * (mask.sum(0) > 2),
    )
