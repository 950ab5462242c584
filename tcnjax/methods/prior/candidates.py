"""Simple forecasters, each run from many past origins to see how it does at each lead."""

from functools import cache
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from tcnjax.methods.prior.averages import (
    TINY,
    Ahead,
    Leads,
    Steps,
    average,
    contiguous,
    delayed,
    fading,
    levels_at,
    log_ratio,
    moving_average,
    namespace,
    recent_average,
    stacked,
    total,
)
from tcnjax.methods.prior.cycles import PerLead, PerWindow, across_cycles, folded

Origins = Int[np.ndarray, " origins"]
Tried = Float[Any, "leads origins #windows"]
SEASONAL = 12  # candidates for each season
_LEVELS = (0.1, 1, 3, 8, 24, 80, 400)  # half-lives, in steps
_DRIFTS, _DAMPING = (2, 10, 80), np.array([4, 30, 400], np.float32)


class Family(NamedTuple):
    """Candidates that each add a weighted sum of ``values`` to one ``start``.

    Their forecasts from all origins would be by far the largest array, so they are never stored.
    """

    start: Tried
    values: Float[Any, "origins values windows"]
    weights: Float[np.ndarray, "candidates values leads"]
    copies: int = 1  # how many times over the candidates stand among all


class Backtested(NamedTuple):
    """The candidates' forecasts from the last origin, and their mix."""

    mix: Ahead
    error: Ahead  # the mix's mean absolute error from the past origins
    terms: PerLead  # how far each candidate is from the mix, then the mix's past bias
    record: PerLead  # each candidate's error beside the mix's, then the shape of the mix's errors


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
    for smooth, carried in zip(smooths, (0.9, 0.45, 0.3), strict=False):
        errors = levels_at(x - smooth[:steps], seen * known[:steps], origins, half_lives)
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


def _misses(family: Family, actual: Tried, weights: Tried) -> PerLead:
    """Each candidate's absolute errors, summed over the origins.

    XLA fuses this into one pass. NumPy takes a candidate at a time, which stays in the cache.
    """
    xp, left, values = namespace(actual), actual - family.start, family.values.swapaxes(0, 1)
    if xp is not np:
        moves = xp.einsum("kjl,jow->klow", family.weights, values)
        return (xp.abs(left[None] - moves) * weights[None]).sum(2)
    miss, values, found = np.empty_like(left), np.ascontiguousarray(values), []
    for own in family.weights:
        rest = left
        for value in np.flatnonzero(own.any(1))[::-1]:  # one that grows with the lead comes first
            move = values[value]
            if (own[value] != 1).any():
                move = np.multiply(own[value, :, None, None], move, out=miss)
            rest = np.subtract(rest, move, out=miss)
        found.append(total(np.abs(rest, out=miss).swapaxes(0, 1), weights.swapaxes(0, 1)))
    return stacked(found)


def _mixed(families: list[Family], shares: list[PerLead]) -> Tried:
    """The sum of the candidates' forecasts, each times its share."""
    xp, pairs = namespace(shares[0]), list(zip(families, shares, strict=True))
    factors = [family.weights.transpose(2, 1, 0) @ own.swapaxes(0, 1) for family, own in pairs]
    values = contiguous(xp.concatenate([family.values for family in families], 1).T)
    mix = contiguous(
        (contiguous(xp.concatenate(factors, 1).transpose(2, 0, 1)) @ values).transpose(1, 2, 0)
    )
    for family, own in pairs:
        mix += family.start * own.sum(0)[:, None]
    return mix


def _latest(family: Family) -> PerLead:
    """The candidates' forecasts from the last origin."""
    return family.start[:, 0] + family.weights.swapaxes(1, 2) @ family.values[0]


def backtest(
    families: list[Family], x: Steps, seen: Steps, origins: Origins, leads: Leads
) -> Backtested:
    """Score each candidate at each lead, and mix them by their errors."""
    xp, later = namespace(x), origins + leads[:, None]
    rows = np.minimum(later, len(x) - 1)
    begun = xp.cumsum(seen, 0)[origins]
    ripe = begun / (begun + 3 + 0.15 * begun[0])  # a forecast from a short history says little
    weights, actual = seen[rows] * (later == rows)[..., None] * ripe, x[rows]
    count = weights.sum(1)
    step = recent_average(xp.abs(x - delayed(x, 1)), seen * delayed(seen, 1), 60)
    guess = (
        xp.minimum(step * leads[:, None].astype(np.float32) ** 0.4, 1.5) + 2 / (1 + begun[0]) ** 2
    )
    doubt = 0.3 + xp.minimum(leads[:, None].astype(np.float32) / 4, 2.0)

    def of_all(each: list[PerLead]) -> PerLead:
        pairs = zip(families, each, strict=True)
        return xp.concatenate([own for family, own in pairs for _ in range(family.copies)])

    each = [
        (_misses(one, actual, weights) + doubt * guess) / (count + doubt) + TINY for one in families
    ]
    errors = of_all(each)
    least, sharpness = errors.min(0), 12 * count / (count + 2 * doubt)
    shares = [
        one.copies * xp.exp(xp.log(least / own) * sharpness)
        for one, own in zip(families, each, strict=True)
    ]
    whole: Any = sum(own.sum(0) for own in shares)
    mix = _mixed(families, [own / whole for own in shares])
    miss, mix, weights = (actual - mix).swapaxes(0, 1), mix[:, 0], weights.swapaxes(0, 1)
    size = xp.abs(miss)
    plain = average(size, weights)
    typical = average(xp.sqrt(size), weights) ** 2  # less swayed by outliers than the mean
    error = (1.2 * typical * count + doubt * guess) / (count + doubt) + TINY
    mixed = (plain * count + doubt * guess) / (count + doubt) + TINY
    lately = 0.5 ** np.clip((len(x) - 1 - later.T) / (4 + leads / 2), 0, 30).astype(np.float32)
    shape = [
        log_ratio(xp.sqrt(average(size * size, weights)), plain),
        log_ratio(typical, plain),
        log_ratio(average(size, weights * lately[..., None]), plain),
        log_ratio(guess, error),
        average(xp.sign(miss), weights),
        xp.log1p(count) / 2,
    ]
    bias = [average(miss, weights), average(miss, weights * lately[..., None])]
    return Backtested(
        mix,
        error,
        xp.concatenate([of_all(list(map(_latest, families))) - mix, stacked(bias)]),
        xp.concatenate([2 * xp.log(errors / mixed), stacked(shape)]),
    )


def dynamics(x: Steps, seen: Steps) -> tuple[PerWindow, PerWindow]:
    """The latest course of a series in units of its usual step, and how its changes grow by lag.

    Returns the course in the units of ``x`` too.
    """
    xp, change, pairs = namespace(x), x - delayed(x, 1), seen * delayed(seen, 1)
    size, sign = xp.abs(change), xp.sign(change)
    step = recent_average(size, pairs, 40)
    edges = np.minimum([0, 1, 2, 3, 4, 6, 8, 12, 16, 24, 36, 54, 96, 200], len(x))
    age = np.arange(len(x))[::-1]
    blocks = ((edges[:-1, None] <= age) & (age < edges[1:, None])).astype(np.float32)
    course = blocks @ ((x - recent_average(x, seen, 1)) * seen) / xp.maximum(blocks @ seen, 1)
    recent, mask = x[-300:], seen[-300:]
    growth = [
        recent_average(xp.abs(recent - delayed(recent, lag)), mask * delayed(mask, lag), 60 + lag)
        for lag in (2, 3, 4, 8, 16, 32, 64)
    ]
    growth += [recent_average(size, pairs, half_life) for half_life in (1, 4, 12, 300)]
    growth.append(xp.sqrt(recent_average(change * change, pairs, 40)))
    turns = [recent_average(sign, pairs, half_life) for half_life in (3, 12, 60)]
    turns.append(recent_average(sign * delayed(sign, 1), pairs, 60))
    turns.append(recent_average((size < 0.02 * step).astype(np.float32), pairs, 20))
    shown = xp.arcsinh(course / (step + 1e-3)) / 2
    ratios = xp.where((grown := stacked(growth)) > 0, log_ratio(grown, step), 0)
    return course, xp.concatenate(
        [shown, ratios, 2 * stacked(turns), xp.log(step + 1e-3)[None] / 2]
    )
