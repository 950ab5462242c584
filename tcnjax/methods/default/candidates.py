"""Simple forecasters, each run from many past origins to see how it does at each lead."""

from functools import cache

import numpy as np

from tcnjax.methods.default.averages import (
    TINY,
    Leads,
    Steps,
    average,
    delayed,
    each,
    fading,
    levels_at,
    log_ratio,
    moving_average,
    namespace,
    recent_average,
    side,
    stacked,
    total,
)
from tcnjax.methods.default.backtest import Family, Origins, Tried
from tcnjax.methods.default.cycles import PerLead, PerWindow, across_cycles, folded

SEASONAL = 12  # candidates for each season
_LEVELS = (0.1, 1, 3, 8, 24, 80, 400)  # half-lives, in steps
_DRIFTS = (2, 10, 80)
_DAMPING = np.array([4, 30, 400], np.float32)


@cache
def past_origins(steps: int) -> Origins:
    """The last step, the ones just before it, and then ever fewer."""
    ages = [0]
    while (age := ages[-1] + max(round(0.075 * ages[-1]), 1)) < steps:
        ages.append(age)
    return steps - 1 - np.array(ages)


def level_forecasts(
    x: Steps, seen: Steps, pattern: Tried, origins: Origins, leads: Leads
) -> Family:
    """For a series without its ``pattern``: levels, levels that pass over outliers, and drifts."""
    xp = namespace(x)
    levels = levels_at(x, seen, origins, _LEVELS)
    miss = xp.abs(x - moving_average(x, seen, 15))
    usual = recent_average(miss, seen, 60) + TINY
    calm = levels_at(x, seen * (usual / xp.maximum(miss, usual)) ** 2, origins, (2, 10, 60))
    drifts = levels_at(x - delayed(x, 1), seen * delayed(seen, 1), origins, _DRIFTS)
    ahead = leads.astype(np.float32)
    reach, flat = ahead / (1 + ahead / _DAMPING[:, None]), len(_LEVELS) + 3
    weights = np.zeros((flat + 5, flat + 3, len(leads)), np.float32)
    weights[np.arange(flat + 5), [*range(flat), 0, 0, 0, 1, 2]] = 1
    weights[flat + np.arange(3), flat + np.arange(3)] = reach
    weights[flat + np.array([3, 4]), flat + np.array([1, 2])] = reach[1:] + np.array([[0.8], [3.4]])
    return Family(pattern, xp.concatenate([levels, calm, drifts], 1), weights)


def _smoothed_cycles(x: Steps, seen: Steps, season: int, half_life: float) -> tuple[Steps, Steps]:
    """For each step and one cycle more: the fading mean of its phase in the earlier cycles, and
    whether there was any."""
    values, mask = folded(x * seen, season), folded(seen, season)
    age = np.arange(len(values) + 1)[:, None] - np.arange(len(values)) - 1
    weights = ((age >= 0) * 0.5 ** np.clip(age / half_life, 0, 30)).astype(np.float32)
    summed, weight = (
        across_cycles(weights, v).reshape(-1, v.shape[-1])[-len(x) - season :]
        for v in (values, mask)
    )
    usual = recent_average(x, seen, season)
    known = (weight > 0).astype(np.float32)
    return summed / (weight + 1e-20) + (1 - known) * usual, known


def seasonal_forecasts(
    x: Steps, seen: Steps, season: int, origins: Origins, leads: Leads
) -> list[Family]:
    """The last cycle, the median of the last three, and a fading mean of all.

    Each comes alone, and moved by its latest errors at three memories.
    """
    xp, steps = namespace(x), len(x)
    last, known = _smoothed_cycles(x, seen, season, 0.1)
    smooths = [last]
    if steps + leads.max() > 2 * season:  # or else no step has two earlier cycles
        mean = _smoothed_cycles(x, seen, season, 2.5)[0]
        second, third = (
            xp.where(delayed(known, n * season) > 0, delayed(last, n * season), mean)
            for n in (1, 2)
        )
        median = xp.minimum(xp.maximum(third, xp.minimum(last, second)), xp.maximum(last, second))
        smooths += [median, mean]
    cycles, rows = (leads - 1) // season, origins + 1 + (leads[:, None] - 1) % season
    half_lives, families = (0.1, 2.5, max(season / 2, 6)), []
    counted = seen * known[:steps]
    latest = each(lambda own: levels_at(x - own[:steps], counted, origins, half_lives), smooths)
    for smooth, errors, carried in zip(smooths, latest, (0.9, 0.45, 0.3), strict=False):
        weights = np.eye(4, 3, -1, np.float32)[..., None].repeat(len(leads), -1)
        weights[3, 2] += carried * cycles / (1 + cycles / 4)  # a trend goes on in later cycles
        families.append(Family(smooth[rows], errors, weights, 3 // len(smooths)))
    return families


def from_like_origins(
    rest: Steps, seen: Steps, expected: Steps, season: int, leads: Leads
) -> tuple[PerLead, PerLead]:
    """Learn from the origins a whole number of seasons ago, such as the earlier midnights.

    ``rest`` is the series without its seasons, and ``expected`` what the covariates and the long
    season add to it, horizon included. Returns a forecast of ``rest`` by regression on its latest
    moves, and a correction from the days that expected about the same. Then the slopes, and the
    errors of both.
    """
    xp, origins = namespace(rest), np.arange(len(rest) - 1, -1, -season)[:60]
    later = origins[:, None] + leads
    rows, fade = np.minimum(later, len(rest) - 1), fading(len(origins), 20)[::-1, None]
    weights = seen[rows] * ((later == rows) * fade)[..., None] * seen[origins][:, None]
    levels = levels_at(rest, seen, origins, (0.1, 1 + season / 4, 6 + 3 * season))
    a, b = (levels[:, n, None] - levels[:, n + 1, None] for n in (0, 1))
    target = rest[rows] - levels[:, 2, None]
    size = xp.abs(target)
    usual = average(size, weights) + TINY
    calm = weights * xp.minimum(2 * usual / (size + TINY), 1)
    aa, ab, bb = (total(calm, product) for product in (a * a, a * b, b * b))
    at, bt = (total(calm * target, move) for move in (a, b))
    penalty = 6 * usual**2
    aa, bb, at, bt = aa + penalty, bb + penalty, at + 0.2 * penalty, bt + 0.5 * penalty
    determinant = xp.maximum(aa * bb - ab * ab, 1e-3 * aa * bb) + 1e-30
    first, second = (bb * at - ab * bt) / determinant, (aa * bt - ab * at) / determinant
    miss, gap = target - first * a - second * b, xp.abs(expected[later] - expected[later[:1]])
    alike = weights / (1 + ((gap / (0.5 * average(gap, weights) + TINY)) ** 2) ** 2)
    terms = [levels[0, 2] + first * a[0] + second * b[0], average(miss, alike)]
    size = xp.abs(miss)
    sizes = [average(size, w) for w in (weights, alike, weights * fade[..., None] ** 8)]
    record = [first, second, xp.log1p(alike.sum(0)) / 2, *sizes, average(gap, alike)]
    return stacked(terms), stacked(record)


def dynamics(x: Steps, seen: Steps) -> tuple[PerWindow, PerWindow]:
    """The latest course of a series in units of its usual step, and how its changes grow by lag.

    Returns the course in the units of ``x`` too.
    """
    xp, change, pairs = namespace(x), x - delayed(x, 1), seen * delayed(seen, 1)
    size, sign = xp.abs(change), side(change)
    step = recent_average(size, pairs, 40)
    edges = np.minimum([0, 1, 2, 3, 4, 6, 8, 12, 16, 24, 36, 54, 96, 200], len(x))
    age = np.arange(len(x))[::-1]
    blocks = ((edges[:-1, None] <= age) & (age < edges[1:, None])).astype(np.float32)
    course = blocks @ ((x - recent_average(x, seen, 1)) * seen) / xp.maximum(blocks @ seen, 1)
    recent, mask = x[-300:], seen[-300:]
    lags = (2, 3, 4, 8, 16, 32, 64)
    earlier, there = (
        stacked([delayed(v, lag) for lag in lags]).swapaxes(0, 1) for v in (recent, mask)
    )
    weights = (
        fading(len(recent), tuple(60 + lag for lag in lags)).T[..., None] * mask[:, None] * there
    )
    growth = [average(xp.abs(recent[:, None] - earlier), weights)]
    growth.append(recent_average(size, pairs, (1, 4, 12, 300)))
    growth.append(xp.sqrt(recent_average(change * change, pairs, (40,))))
    turns = [recent_average(sign, pairs, (3, 12, 60))]
    turns.append(recent_average(sign * delayed(sign, 1), pairs, (60,)))
    turns.append(recent_average((size < 0.02 * step).astype(np.float32), pairs, (20,)))
    shown = xp.arcsinh(course / (step + 1e-3)) / 2
    ratios = xp.where((grown := xp.concatenate(growth)) > 0, log_ratio(grown, step), 0)
    return course, xp.concatenate(
        [shown, ratios, 2 * xp.concatenate(turns), xp.log(step + 1e-3)[None] / 2]
    )
