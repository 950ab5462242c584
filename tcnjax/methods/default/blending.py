"""Blending the prior's forecast with that of the network which was trained on the table."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from tcnjax.layers.batch import Batch
from tcnjax.methods.default.averages import namespace
from tcnjax.methods.default.effects.applying import special_effect
from tcnjax.methods.default.forecasting import Knots, gets_mean, prior_inputs
from tcnjax.methods.default.intermittent import mean_of, mean_of_deciles, with_mean
from tcnjax.methods.default.network import Weights
from tcnjax.uncertainty.levels import LEVELS, SCORES, values_at
from tcnjax.uncertainty.mixing import mix

USUAL_SHARE = 0.35  # of the table's network, on a large table, before validation has spoken
# Real series surprise a little more than generated ones, so the width starts above 1.
UNTRAINED = {"share": np.zeros((), np.float32), "width": np.array(1.02, np.float32)}
_ENOUGH_SHARE = 0.15  # a network that has earned this much takes over where the prior is blind
_LATELY = 28  # steps
_LOW, _MIDDLE, _HIGH = (LEVELS.index(level) for level in (0.1, 0.5, 0.9))
_LEAST_MEAN = 0.3  # of the prior's
_LEAST_RECORD = 3  # of a count
# Medians over the record, between which the skew fades.
_NEAR_RECORD = 0.9
_PAST_RECORD = 1.05
_STEADY_FROM = 30  # values
_STEADY_BY = 130  # values


class Cues(NamedTuple):
    """What a window itself says about which forecast to believe."""

    known: Bool[Any, " batch"]  # whether it has lately had a value other than 0
    blind: Float[Any, "batch horizon"]  # 1 where a covariate is unlike any in the context
    steady: Float[Any, " batch"]  # 1 for a series that has had one value for long
    constant: Float[Any, "batch knots"]  # the forecast that it keeps that value
    special: Float[Any, "batch horizon"]  # the factor of special days, which the network lacks
    keeps_mean: Bool[Any, " batch"]  # whether intermittent steps have the prior's own mean
    record: Float[Any, " batch"]  # the highest value so far; 0 where growth is not to be slowed
    counts: bool


def cues(weights: Weights, batch: Batch, counts: bool) -> Cues:
    """Look at the context and the future covariates of each window."""
    xp, (y, seen, covariates) = namespace(batch.y), prior_inputs(batch)
    steps, known = y.shape[1], (seen & (y != 0))[:, -max(batch.spec.horizon, _LATELY) :].any(1)
    before, ahead, shown = covariates[:, :steps], covariates[:, steps:], seen[..., None]
    low = xp.where(shown, before, 1e9).min(1, keepdims=True)
    high = xp.where(shown, before, -1e9).max(1, keepdims=True)
    beyond = xp.abs(ahead - xp.clip(ahead, low, high)) / (high - low + 0.1)
    blind = xp.clip(beyond.max(-1, initial=0) - 1, 0, 1)

    position = np.arange(steps, dtype=np.int32)
    last = xp.take_along_axis(y, (position * seen).max(1, keepdims=True), 1)
    changed = xp.where(seen & (y != last), position, -1).max(1)
    run = (seen & (position > changed[:, None])).sum(1)
    # A series that has had other values may only be out of season.
    pause = max((s for s in batch.spec.seasons if s < steps), default=0) + 2 * batch.spec.horizon
    age = (run - pause * (changed >= 0) - _STEADY_FROM).astype(np.float32)
    steady = xp.clip(age / (_STEADY_BY - _STEADY_FROM), 0, 1)
    constant, special = last + counts * (np.array(LEVELS, np.float32) - 0.5), 0 * blind
    if "shared.special" in weights and batch.hours is not None:
        hours = batch.hours[:, batch.spec.history :]
        special = special_effect(weights, hours, batch.static_codes[:, 0])
    special = xp.exp(special * (y >= 0).all(1, keepdims=True))
    keeps_mean = gets_mean(batch)
    record = xp.maximum((y * seen).max(1), counts * _LEAST_RECORD) * keeps_mean
    return Cues(known, blind, steady, constant, special, keeps_mean, record, counts)


def blend(prior: Knots, own: Knots, found: Cues, share: Any, width: Any) -> Knots:
    """Average the quantiles, giving ``share`` to ``own``; then read them at levels that are
    ``width`` times as far from the median, in normal scores."""
    xp, own = namespace(prior), own * found.special[..., None]
    # Where the network is less sure than the prior, it has less say.
    its, theirs = (x[..., _HIGH] - x[..., _LOW] + 1e-30 for x in (own, prior))
    said = share * xp.clip(theirs / its, 1e-3, 1)
    usual, alone = said / (said + 1 - share), xp.minimum(share / _ENOUGH_SHARE, 1)
    share = usual + found.blind * (alone - usual)
    # A network that has only seen gaps and zeros cannot foresee a series' start or its season.
    share = share * (found.known[:, None] | (xp.abs(prior[..., _MIDDLE]) < 0.5 * found.counts))
    own = _within_reach(prior, own, share)
    mixed, counts = mix(xp.stack([prior, own]), xp.stack([1 - share, share])), found.counts
    # The network's tail is a straight line, so only its deciles may move an intermittent mean.
    mean = mean_of(prior, counts)
    mean = xp.maximum(
        mean + mean_of_deciles(mixed, counts) - mean_of_deciles(prior, counts), _LEAST_MEAN * mean
    )
    knots = _damp_upper_tail(values_at(mixed, width * SCORES.astype(np.float32)), found.record)
    knots = with_mean(_remove_skew(knots, found.record), mean, found.keeps_mean[:, None], counts)
    return knots + found.steady[:, None, None] * (found.constant[:, None] - knots)


def _within_reach(prior: Knots, own: Knots, share: Float[Any, "batch horizon"]) -> Knots:
    """Move the network's forecast until its median is one that the prior finds plausible.

    Where the two are far apart, it is mostly the network that has left what it was trained on. The
    more share it has earned, the farther it may go.
    """
    xp, middle = namespace(prior), prior[..., _MIDDLE]
    reach = 0.5 / ((1 - share) ** 2 + 1e-6)
    low, high = (middle + reach * (prior[..., side] - middle) for side in (_LOW, _HIGH))
    move = (xp.clip(own[..., _MIDDLE], low, high) - own[..., _MIDDLE]) * (high > low)
    return own + move[..., None]


def _damp_upper_tail(knots: Knots, record: Float[Any, " batch"]) -> Knots:
    """Above both the record and the median, a quantile grows as its logarithm did.

    Generated series may compound their growth for ever. Real ones seldom do, and the few forecasts
    that allowed for it held most of the mean's squared error.
    """
    xp, record = namespace(knots), record[:, None, None]
    edge = xp.maximum(xp.maximum(knots[..., _MIDDLE, None], record), 1e-30)
    beyond = xp.maximum(knots - edge, 0)
    slowed = edge + edge * xp.log1p(beyond / xp.maximum(edge, 1e-30 * beyond))
    return xp.where((record > 0) & (beyond > 0), slowed, knots)


def _remove_skew(knots: Knots, record: Float[Any, " batch"]) -> Knots:
    """At a record, growth is as likely to break as to quicken. So there the forecast loses its skew
    to the right, up to the level 0.9."""
    xp, record, median = namespace(knots), record[:, None, None], knots[..., _MIDDLE, None]
    height = xp.clip(median, 0, 2 * record) / xp.maximum(record, 1e-30)
    strength = xp.clip((height - _NEAR_RECORD) / (_PAST_RECORD - _NEAR_RECORD), 0, 1)
    skew = xp.maximum((knots - median) + (knots[..., ::-1] - median), 0)
    return knots - strength * skew / 2 * (np.arange(len(LEVELS)) <= _HIGH)[None, None]
