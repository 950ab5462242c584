"""What the earlier cycles of a window say about each lead."""

from typing import Any, NamedTuple

import numpy as np
import scipy
from jaxtyping import Float

from tcnjax.methods.default.averages import (
    TINY,
    Ahead,
    Leads,
    Steps,
    along_steps,
    average,
    each,
    fading,
    log_ratio,
    moving_average,
    namespace,
    order_statistics,
    recent_average,
    stacked,
    sums_to_end,
    total,
)

Folded = Float[Any, "cycles season windows"]
PerLead = Float[Any, "_views leads windows"]
PerWindow = Float[Any, "_statistics windows"]
_LONGEST_AS_PRODUCT = 64
_HALF_LIVES = (1, 20, 4, 5, 8)  # in cycles; the third estimate is robust, the last two are smooth


class Season(NamedTuple):
    """A seasonal pattern, estimated in several ways."""

    within: Steps  # each cycle's pattern comes from the other cycles
    cycle: Float[Any, "season windows"]  # the pattern of the next cycle
    terms: PerLead  # the pattern, and how far each estimate and neighbouring phase is from it
    spread: Ahead  # the log of the error at this phase over the usual error
    statistics: PerWindow


def folded(x: Float[Any, "steps *cells"], season: int) -> Float[Any, "cycles season *cells"]:
    """A row for each cycle. The last ends at the origin, so lead 1 has phase 0."""
    xp = namespace(x)
    padding = xp.zeros((-len(x) % season, *x.shape[1:]), x.dtype)
    return xp.concatenate([padding, x]).reshape(-1, season, *x.shape[1:])


def across_cycles(weights: Float[np.ndarray, "*rows cycles"], x: Folded) -> Any:
    """Weighted sums of the cycles, as one matrix product."""
    return (weights @ x.reshape(len(x), -1)).reshape(*weights.shape[:-1], *x.shape[1:])


def _blurred(x: Float[Any, "*cycles season windows"], reach: int) -> Any:
    """The sum over the phases within ``reach``, counting the phase itself twice."""
    season = x.shape[-2]
    phases = np.arange(-reach, season + reach) % season
    if season <= _LONGEST_AS_PRODUCT:
        each = np.eye(season, dtype=np.float32)
        near = np.lib.stride_tricks.sliding_window_view(each[phases], 2 * reach + 1, 0)
        return (near.sum(-1) + each) @ x
    sums = sums_to_end(x.swapaxes(0, -2)[phases]).swapaxes(0, -2)
    return sums[..., :season, :] - sums[..., 2 * reach + 1 :, :] + x


def estimate_season(x: Steps, seen: Steps, season: int, leads: Leads) -> Season:
    """Five estimates, each shrunk and weighed by how well it predicts a cycle that it left out."""
    xp, windows = namespace(x), x.shape[1]
    if season == 1:
        none = xp.zeros((9, len(leads), windows), np.float32)
        return Season(0 * x, none[0, :1], none, none[0], xp.zeros((12, windows), np.float32))
    rest, mask = folded((x - moving_average(x, seen, season)) * seen, season), folded(seen, season)
    fades = [fading(len(rest), half_life) for half_life in _HALF_LIVES]
    judged = mask * (mask.sum(0) > 1)

    def shares_of(counted: Folded) -> Steps:
        weights = (fades[2][:, None, None] * counted).reshape(-1, counted.shape[-1])
        return weights / (weights.sum(0) + 1e-9)

    every, of_judged = shares_of(mask), shares_of(judged)

    def over_all(values: Folded, counted: Steps = of_judged) -> Any:
        return total(values.reshape(-1, windows), counted)

    miss = xp.abs(rest - across_cycles(fades[2], rest) / (across_cycles(fades[2], mask) + 1e-9))
    usual = over_all(miss, every) + TINY
    doubt, evidence = over_all(rest * rest, every) + TINY**2, across_cycles(fades[2], judged).sum(0)
    doubt = doubt * (0.5 + season / 24) / (evidence + 1e-3)
    weights = [fade[:, None, None] * mask for fade in fades]
    weights[2] = weights[2] * (usual / xp.maximum(miss, usual))
    values = [own * rest for own in weights]
    for number, reach in ((3, 1 + season // 60), (4, 2 + season // 16)):
        values[number], weights[number] = (_blurred(v[number], reach) for v in (values, weights))

    def estimate(values: Folded, weights: Folded) -> tuple[Any, ...]:
        summed, weight = values.sum(0), weights.sum(0)
        others = (summed - values) / (xp.maximum(weight - weights, 0) + 1e-3)
        fit = (over_all(rest * others) + 0.6 * doubt) / (over_all(others * others) + doubt)
        shrunk = others * (shrink := xp.clip(fit, 0, 1))
        return shrink, summed / (weight + 1e-3), shrunk, over_all(xp.abs(rest - shrunk))

    shrinks, indices, held_out, misses = zip(*each(estimate, values, weights), strict=True)
    errors, index = stacked(misses) + TINY, stacked(indices)
    shares = (errors.min(0) / errors) ** 12
    shares = shares / shares.sum(0)
    within: Any = sum(share * one for share, one in zip(shares, held_out, strict=True))
    pattern, phase = total(index, (shares * stacked(shrinks))[:, None]), (leads - 1) % season
    ahead, miss = pattern[phase], xp.abs(rest - within)
    summed, weight = (
        _blurred(across_cycles(fades[4], v), 1 + season // 60)[phase]
        for v in (miss * judged, judged)
    )
    beside = [index[2][(phase + side) % season] - ahead for side in (-1, 1)]
    last = xp.where(mask[-1] > 0, rest[-1], pattern)[phase] - ahead
    size = [xp.log(over_all(xp.abs(rest), every) + TINY) / 2, xp.log1p(seen.sum(0) / season)]
    return Season(
        within.reshape(-1, windows)[-len(x) :],
        pattern,
        stacked([ahead, *(index[:, phase] - ahead), *beside, last]),
        log_ratio((summed + errors[2]) / (weight + 1), errors[2]),
        stacked([*shrinks, *log_ratio(errors, over_all(xp.abs(rest))), *size]),
    )


def same_phase(x: Steps, season: int, leads: Leads, cycles: int) -> PerLead:
    """The values a whole number of seasons before each lead, oldest first; 0 before the window."""
    steps = len(x) + (leads - 1) % season - season * np.arange(cycles, 0, -1)[:, None]
    return x[np.maximum(steps, 0)] * ((steps >= 0) & (season > 1))[..., None]


def analogues(x: Steps, seen: Steps, season: int, leads: Leads) -> tuple[PerLead, PerLead]:
    """What followed the cycles that were most like the last one.

    Returns that forecast as it was and moved to the present level; then the distance to the best
    match, the spread of what followed, and the number of good matches.
    """
    xp = namespace(x)
    if season == 1:
        none = xp.zeros((3, len(leads), x.shape[1]), np.float32)
        return none[:2], none
    values, mask = folded(x, season)[-60:], folded(seen, season)[-60:]
    weights = fading(season, max(season / 3, 2))[:, None] * mask * mask[-1]
    gaps, weights = (v.swapaxes(0, 1) for v in (values[-1] - values, weights))
    gap = average(gaps, weights)
    distance = xp.where(weights.sum(0) < 0.5, 9, average((gaps - 0.6 * gap) ** 2, weights))
    later = season * (np.arange(len(values)) + 1)[:, None] + leads - 1
    rows = np.minimum(later, len(values) * season - 1)
    after, usable = (v.reshape(-1, v.shape[-1])[rows] for v in (values, mask))
    usable = usable * (later == rows)[..., None]
    best = xp.where(usable > 0, distance[:, None], 9).min(0)
    near, shifted = xp.minimum((best + TINY) / (distance[:, None] + TINY), 1), after + gap[:, None]
    near = usable * near * near * near
    plain, moved = average(after, near), average(shifted, near)
    spread = average(xp.abs(shifted - moved), near)
    return stacked([plain, moved]), stacked([xp.sqrt(best), spread, near.sum(0)])


def own_cycle(x: Steps, seen: Steps, leads: Leads) -> tuple[PerLead, PerWindow]:
    """Three forecasts from the strongest cycle in the autocorrelation, whatever its length."""
    xp, steps = namespace(x), min(len(x), 1024)
    x, seen = x[-steps:], seen[-steps:]
    time = np.arange(steps, dtype=np.float32)[:, None]
    time = time - average(time, seen)
    rest = x - average(x, seen)
    rest = (rest - time * average(time * rest, seen) / (average(time * time, seen) + 1)) * seen
    correlation = _autocorrelation(rest)[: max(steps // 2, 1) + 1]
    rise = correlation - xp.minimum.accumulate(correlation, axis=0)
    score = rise + xp.minimum(correlation, rise)
    period = xp.maximum(xp.argmax(score, 0), 1).astype(np.int32)
    back = np.arange(1, 7, dtype=np.int32)[:, None, None]
    rows = (steps + (leads[:, None] - 1).astype(np.int32) % period - period * back).reshape(
        -1, len(period)
    )
    values, mask = (
        along_steps(v, xp.maximum(rows, 0)).reshape(len(back), len(leads), -1) for v in (rest, seen)
    )
    mask = mask * (rows >= 0).reshape(mask.shape)
    level = recent_average(rest, seen, 3)
    terms = [values[0] * mask[0] - level, average(values, mask) - level]
    terms.append(order_statistics(values, mask, [0.5])[0] - average(values, mask))
    peak = along_steps(correlation, period[None])[0]
    length = period.astype(np.float32)
    sizes = [xp.log(length) / 2, xp.log1p(seen.sum(0) / length) / 2]
    return stacked(terms), stacked([3 * peak, score.max(0), correlation[1], *sizes])


def _autocorrelation(x: Steps) -> Steps:
    """At each lag from 0 to twice the length, of which the second half is a mirror image."""
    xp = namespace(x)
    fft = scipy.fft if xp is np else xp.fft  # SciPy's takes several windows at once
    spectrum = fft.rfft(x, 2 * len(x), 0)
    products = fft.irfft(spectrum.real**2 + spectrum.imag**2, 2 * len(x), 0)
    return products / (products[0] + 1e-9)
