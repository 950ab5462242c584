"""How the candidates did from past origins at each lead, and their mix."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from tcnjax.methods.default.averages import (
    TINY,
    Ahead,
    Leads,
    Steps,
    average,
    contiguous,
    delayed,
    log_ratio,
    namespace,
    recent_average,
    side,
    stacked,
    total,
)
from tcnjax.methods.default.cycles import PerLead

Origins = Int[np.ndarray, " origins"]
Tried = Float[Any, "leads origins #windows"]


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
        average(side(miss), weights),
        xp.log1p(count) / 2,
    ]
    bias = [average(miss, weights), average(miss, weights * lately[..., None])]
    return Backtested(
        mix,
        error,
        xp.concatenate([of_all(list(map(_latest, families))) - mix, stacked(bias)]),
        xp.concatenate([2 * xp.log(errors / mixed), stacked(shape)]),
    )
