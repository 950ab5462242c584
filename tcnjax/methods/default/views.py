"""Everything that the pretrained network is told about a window, free of scale and length."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from tcnjax.methods.default.averages import (
    Ahead,
    Each,
    Leads,
    Steps,
    average,
    contiguous,
    fading,
    log_ratio,
    namespace,
    order_statistics,
    recent_average,
    stacked,
    total,
)
from tcnjax.methods.default.backtest import backtest
from tcnjax.methods.default.candidates import (
    SEASONAL,
    dynamics,
    from_like_origins,
    level_forecasts,
    past_origins,
    seasonal_forecasts,
)
from tcnjax.methods.default.cycles import (
    analogues,
    estimate_season,
    own_cycle,
    same_phase,
)
from tcnjax.methods.default.dates import Days, earlier_months, earlier_years, steps_in_week
from tcnjax.methods.default.regression import Columns, covariate_effect
from tcnjax.uncertainty.levels import DECILES

QUANTILES = (0.005, 0.025, *DECILES, 0.95, 0.975, 0.99, 0.995, 0.999)
FARTHEST = 2000  # in units: the farthest that a past value is shown, or a target counted
_RATE_HALF_LIVES = (4, 12, 40, 150, 1e6)
_LONGEST_SAMPLE = 1024
NEAR = 4096  # the steps that are analysed. Older ones only serve as earlier years
_LONGEST_CONTEXT = 80_000
Named = dict[str, Any]  # groups of inputs by name, each with its inputs along the first axis


class Views(NamedTuple):
    """A forecast is ``base + unit * q``. The network gives ``q``, and never sees those two."""

    window: Float[Any, "windows statistics"]
    lead: Float[Any, "windows leads lead_statistics"]
    terms: Float[Any, "windows leads terms"]  # moves away from the base that might help
    samples: Float[Any, "windows leads samples quantiles"]  # the quantiles of some past values
    floor: Float[Any, "windows leads"]  # where 0 lies, for a series that was never negative
    rates: Float[Any, "windows leads rates"]  # the base, the unit, and guesses of the mean
    base: Float[Any, "windows leads"]
    unit: Float[Any, "windows leads"]
    demand: Float[Any, "windows leads"]  # the usual value that is not 0, and the unit of `rates`


def useful_context(seasons: tuple[int, ...], horizon: int) -> int:
    """The most steps of history that the views are given, in pretraining and by default."""
    longest = max(seasons, default=10)
    cycles = 24 if longest <= 24 else 10 if longest <= 200 else 8 if longest <= 340 else 4
    days = 28 * seasons[0] if len(seasons) > 1 else 0
    near, week = max(cycles * longest, days, 6 * horizon), steps_in_week(seasons)
    years = 110 * week * (horizon > week)  # two, and some weeks to take their level from
    return max(int(np.clip(near, 128, NEAR)), years * (years <= _LONGEST_CONTEXT))


def _analyse(
    x: Steps, seen: Steps, covariates: Columns, seasons: tuple[int, int], leads: Leads, today: Days
) -> tuple[Ahead, Ahead, Named, Named, Named, Steps, Steps, Ahead]:
    """A base forecast, its error, the terms, the statistics by lead and by window, the series
    without its seasons, the covariates' effect, and the size of the date's."""
    xp, steps, origins = namespace(x), len(x), past_origins(len(x))
    effect = covariate_effect(x, seen, covariates, seasons, leads)
    x = (x - effect.total[:steps]) * seen
    first = estimate_season(x, seen, seasons[0], leads)
    second = estimate_season(x - first.within, seen, seasons[1], leads)
    pattern, ahead = first.within + second.within, first.terms[0] + second.terms[0]
    rest, later = (x - pattern) * seen, np.minimum(origins + leads[:, None], steps - 1)
    later[:, 0] = steps + np.arange(len(leads))
    cycles = [
        one
        for s in seasons[::-1]
        if s > 1
        for one in seasonal_forecasts(x, seen, s, origins, leads)
    ]
    patterns = xp.concatenate([pattern, ahead])[later]
    tried = backtest(
        [*cycles, level_forecasts(rest, seen, patterns, origins, leads)], x, seen, origins, leads
    )
    absent = xp.zeros((SEASONAL * seasons.count(1), *ahead.shape), np.float32)
    expected = effect.total + second.cycle[(np.arange(len(effect.total)) - steps) % seasons[1]]
    like, like_record = from_like_origins(rest, seen, expected, seasons[0], leads)
    course, statistics = dynamics(rest, seen)
    dates = earlier_months(x - first.within, seen, seasons[0], leads, today)
    terms = {
        "candidates": xp.concatenate([absent, tried.terms]),
        "first season": first.terms,
        "second season": second.terms,
        "covariates": effect.terms,
        "like origins": xp.concatenate([like[1:], like[:1] + ahead - tried.mix]),
        "latest course": xp.broadcast_to(course[:6, None], (6, *ahead.shape)),
        "same date": dates.terms,
    }
    by_lead = {
        "candidates' errors": xp.concatenate([absent, tried.record]),
        "spreads and novelty": xp.stack([first.spread, second.spread, effect.novelty]),
        "like origins' slopes": like_record[:3],
        "like origins' errors": log_ratio(like_record[3:] + 0.03 * tried.error, tried.error),
        "same date": dates.by_lead,
    }
    by_window = {
        "dynamics": statistics,
        "first season": first.statistics,
        "second season": second.statistics,
        "covariates": effect.statistics,
        "same date": dates.by_window,
    }
    return (
        tried.mix + effect.total[steps - 1 + leads],
        tried.error,
        terms,
        by_lead,
        by_window,
        rest,
        xp.broadcast_to(effect.total, (len(effect.total), x.shape[1])),
        dates.move,
    )


def named_views(
    y: Float[Any, "windows steps"],
    observed: Any,
    covariates: Float[Any, "windows steps+horizon covariates"],
    seasons: tuple[int, ...],
    leads: Leads,
    counts: bool = False,
    today: Days | None = None,
) -> Views:
    """The views of each window at ``leads``, with ``window``, ``lead`` and ``terms`` ``Named``.

    The analysis runs twice: on the values, and on their logarithm, in which seasons and effects
    multiply. With ``counts``, the forecast is of the count plus uniform noise on (-0.5, 0.5).
    ``today`` is the date of each window's last step. Without it, any date does for all.
    """
    xp, windows = namespace(y), len(y)
    two = (*(s for s in seasons if s < min(y.shape[1], NEAR)), 1, 1)[:2]
    alike = xp is np and (observed == observed[:1]).all()
    all_seen = contiguous((observed[:1] if alike else observed).T).astype(np.float32)
    whole = contiguous(y.T) * all_seen
    y, seen, covariates = (
        whole[-NEAR:],
        all_seen[-NEAR:],
        covariates[:, max(len(whole) - NEAR, 0) :],
    )
    today = np.zeros(1, np.int32) if today is None else today
    today = today[:1] if isinstance(today, np.ndarray) and not np.ptp(today) else xp.tile(today, 2)
    steps, count, memory = len(y), seen.sum(0), max(30, 2 * two[0])
    weights = seen * fading(steps, memory)[:, None]
    weights = weights / (weights.sum(0) + 1e-20)
    centre, size = total(y, weights), total(xp.abs(y), weights) + 1e-25
    spread = total(xp.abs(y - centre), weights) + size * (2e-6 + 2 / (1 + count) ** 3)
    spread = xp.maximum(spread, 0.2 * counts)
    zero, positive = (y == 0) * seen, (y >= 0).all(0)
    z = xp.clip((y - centre) / spread, -1e3, 1e3) * seen

    # log(y + shift), standardised, is log1p(bend * z) / bend.
    shift = (0.03 + total(zero, weights)) * size + 0.3 * counts
    bend = xp.where(positive, spread / (size + shift), 1)
    bent = xp.where(positive, xp.log1p(xp.maximum(bend * z, -0.999)) / bend, xp.arcsinh(z))
    both = xp.concatenate([z, bent], 1), seen if alike else xp.tile(seen, (1, 2))
    known = xp.tile(contiguous(covariates.transpose(1, 2, 0)), (1, 1, 2))
    found = _analyse(*both, known, (two[0], two[1]), leads, today)
    analysed = [_halves(part, windows) for part in found]
    (plain, other), (error, bent_error), terms, by_lead, by_window, rests, effects, dated = analysed
    other = xp.clip(other, -12 / bend, bent.max(0) + 1.5 / bend)
    slope = xp.where(positive, xp.exp(bend * other), xp.cosh(xp.clip(other, -9, 9)))
    other = xp.where(positive, xp.expm1(bend * other) / bend, xp.sinh(xp.clip(other, -9, 9)))
    base = (plain + other) / 2
    usual_unit = (error + bent_error * slope) / 2 + 0.001 + 0.1 * counts / spread

    # Past values are taken without the covariates' effect, or trusting them would undo it.
    bare, usual = (z - effects[0][:steps]) * seen, base - effects[0][steps - 1 + leads]
    older = xp.pad(effects[0][:steps], ((len(whole) - steps, 0), (0, 0)))
    older = (xp.clip((whole - centre) / spread, -1e6, 1e6) - older) * all_seen
    years = earlier_years(older, all_seen, steps_in_week(seasons), leads, usual, -centre / spread)
    # After a quiet spell the errors are small, and no measure of what the calendar may bring.
    unit = xp.hypot(usual_unit, 0.1 * xp.maximum(years.move, dated[0]))
    past = [[same_phase(v, s, leads, 8) for v in (bare, seen, zero)] for s in two]
    phases = [order_statistics(values, mask, QUANTILES) for values, mask, _ in past]
    phases = [
        xp.where(mask.sum(0) > 0, q - usual, 0)
        for q, (_, mask, _) in zip(phases, past, strict=True)
    ]
    latest = [((values - usual) * mask)[-3:] for values, mask, _ in past]
    recent = [
        order_statistics(bare[-n:], seen[-n:], QUANTILES)[:, None] - usual
        for n in (16, 128, _LONGEST_SAMPLE)
    ]
    longest, middle = recent.pop(), QUANTILES.index(0.5)
    like, match = analogues(bare, seen, two[0], leads)
    cycle, cycle_statistics = own_cycle(rests[0], seen, leads)
    moves = {
        **terms[0],
        **{name: move * slope for name, move in terms[1].items()},
        "base of the logarithm": (other - base)[None],
        "latest values at the phase": xp.concatenate(latest),
        "own cycle": cycle,
        "analogues": (like - usual) * (match[2] > 0),
        "medians": xp.stack([q[middle] for q in (*phases, *recent)]),
        "earlier years": years.terms,
    }
    floor = xp.where(positive, (-(centre + 0.5 * counts) / spread - base) / unit, -1e4)

    ahead = leads[:, None].astype(np.float32)
    lead = {
        "distance": [xp.log(ahead) / 2, 1 / ahead, xp.log(ahead / (count + 1)) / 2],
        "seasons ahead": [np.minimum(ahead / s, 3) * (s > 1) for s in two],
        "unit": [xp.log(unit) / 2, log_ratio(bent_error * slope, error)],
        "floor and base": [xp.arcsinh(floor) / 3, xp.arcsinh(base)],
        "zeros at the phase": [
            average(zeros, mask * fading(8, 3)[:, None, None]) for _, mask, zeros in past
        ],
        "last zero and gaps at the phase": [
            v for _, mask, zeros in past for v in (zeros[-1], mask[-1], mask.mean(0))
        ],
        "analogues": [*(log_ratio(match[:2], unit) * (match[2] > 0) / 2), xp.log1p(match[2])],
        "earlier years": [*xp.arcsinh(years.by_lead[:3] / unit), *years.by_lead[3:]],
        "calendar's unit": [xp.log(unit / usual_unit)],
    }
    demand, rates, of_demand = _demand(xp.abs(y), seen, two[0], leads, counts)
    window = {
        "zeros": [*recent_average(zero, seen, (0.5, 2, 6, 20, 100))],
        "gaps": [*recent_average(seen, 1 + 0 * seen, (0.5, 4))],
        "season lengths": [np.float32(np.log(s) / 3) for s in two],
        "usual seasons": [np.float32(two[0] == s) for s in (1, 4, 7, 12, 52)],
        "days and weeks": [np.float32(two[1] == 7 * two[0])],
        "never negative": [positive.astype(np.float32)],
        "small counts": [counts * xp.exp(-size / usual) for usual in (0.3, 3, 30)],
        "spread": [xp.log(spread / (size + spread) + 1e-3) / 2],
        "values": [xp.log1p(count) / 3],
        "extreme": [xp.log1p(xp.abs(z).max(0)) / 2],
        "demand": of_demand,
        "earlier years": [*years.by_window],
    }
    samples = xp.stack([*recent, *phases]) / unit
    samples = xp.concatenate(
        [xp.clip(samples, -200, 200), xp.clip(longest / unit, -FARTHEST, FARTHEST)[None]]
    )
    scale = centre + spread * base, spread * unit  # in the data's units
    rates = stacked([*scale, *rates], base.shape) / demand
    return Views(
        by_window[0]
        | by_window[1]
        | {"own cycle": cycle_statistics}
        | {k: stacked(v, (windows,)) for k, v in window.items()},
        by_lead[0] | by_lead[1] | {k: stacked(v, base.shape) for k, v in lead.items()},
        {name: move / unit for name, move in moves.items()},
        samples.transpose(3, 2, 0, 1),
        xp.clip(floor, -1e4, 1e4).T,
        xp.clip(rates, -1e3, 1e3).T,
        scale[0].T,
        scale[1].T,
        xp.broadcast_to(demand, base.shape).T,
    )


def describe(*arguments: Any, **options: Any) -> Views:
    """The ``named_views`` as the network reads them. NumPy in, NumPy out; or JAX."""
    views = named_views(*arguments, **options)
    xp = namespace(views.base)
    window, lead, terms = (
        xp.clip(xp.concatenate([*groups.values()]), -bound, bound).T
        for groups, bound in ((views.window, 8), (views.lead, 8), (views.terms, 40))
    )
    return views._replace(window=window, lead=lead, terms=terms)


def _halves(found: Any, windows: int) -> tuple[Any, Any]:
    """What the analysis found in the values, and what it found in their logarithm."""
    if not isinstance(found, dict):
        return found[..., :windows], found[..., windows:]
    plain = {name: group[..., :windows] for name, group in found.items()}
    return plain, {f"{name}, in logs": group[..., windows:] for name, group in found.items()}


def _demand(
    y: Steps, seen: Steps, season: int, leads: Leads, counts: bool
) -> tuple[Each, list[Any], list[Each]]:
    """The usual value that is not 0, plain means of the past, and statistics of both."""
    xp, sold = namespace(y), (y > 0) * seen
    events, count = sold.sum(0), seen.sum(0)
    demand = xp.maximum(recent_average(y, sold, 400), 1.0 if counts else 1e-25)
    means = recent_average(y, seen, _RATE_HALF_LIVES)
    values, mask = (same_phase(v, season, leads, 26) for v in (y, seen))
    age = (np.arange(len(y), dtype=np.float32)[:, None] * sold).max(0)
    statistics = [
        *(xp.log(means / demand + 1e-3) / 3),
        xp.log1p(events) / 2,
        xp.log1p(
            (len(y) - 1 - age) * events / (count + 1)
        ),  # the wait since the last, over the usual
        xp.log(recent_average((y / demand) ** 2, sold, 400) + 0.5),
    ]
    return demand, [*means, average(values, mask), demand / (count + 1)], statistics
