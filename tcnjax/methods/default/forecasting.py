"""From a batch of windows to the prior's forecast of them. NumPy in, NumPy out; or JAX."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from tcnjax import threads
from tcnjax.data.panel import Panel
from tcnjax.layers.batch import Batch, Spec
from tcnjax.methods.default import network
from tcnjax.methods.default.averages import Leads, namespace
from tcnjax.methods.default.effects.applying import shared_effect, with_effect
from tcnjax.methods.default.intermittent import with_mean
from tcnjax.methods.default.network import Weights
from tcnjax.methods.default.views import NEAR, Views, describe
from tcnjax.runtime.runner import Located, WindowIndex
from tcnjax.uncertainty.levels import SCORES

Knots = Float[Any, "batch horizon knots"]
Effect = Float[Any, "batch horizon"] | None
_THREAD_ROWS = (8, 256)  # windows: on a thread at once
_SHARED_FROM = 32  # worth a second thread
_MOST_CATEGORIES = 32
_MOST_STATIC_CATEGORIES = 200
# At once in NumPy, so that the work stays in cache.
_CELLS = 5400
_STEPS = 150_000
_LEADS = 512


def _one_hot(codes: Any, sizes: tuple[int, ...], most: int) -> list[Any]:
    """A column for each category. A covariate with more than ``most`` is left out."""
    return [
        (codes[..., column, None] == np.arange(1, size + 1)).astype(np.float32)
        for column, size in enumerate(sizes)
        if size <= most
    ]


def seen_in_context(batch: Batch) -> Bool[Any, "batch context"]:
    """The steps before the last origin that the prior may use."""
    spec = batch.spec
    return (batch.observed & batch.scored)[:, spec.history - spec.context : spec.history]


def prior_inputs(batch: Batch) -> tuple[Any, Any, Float[Any, "batch steps covariates"]]:
    """The context of the last origin, where it counts, and the future covariates as numbers."""
    spec, first = batch.spec, batch.spec.history - batch.spec.context
    numeric = batch.known[..., batch.known.shape[-1] - spec.drivers :]
    categories = _one_hot(batch.known_codes, spec.future_sizes, _MOST_CATEGORIES)
    covariates = namespace(batch.y).concatenate([numeric, *categories], -1)
    y, seen = batch.y[:, first : spec.history], seen_in_context(batch)
    return y, seen, covariates[:, first : spec.history + spec.horizon]


def _leading(batch: Batch, farthest: int) -> Iterator[Float[Any, "batch steps 1"]]:
    """Each past covariate that leads the target, delayed by its lead; or by more, so that it is
    known up to the ``farthest`` step of the horizon."""
    spec = batch.spec
    for column, (lead, span) in enumerate(spec.past_leads):
        if lead:
            x = batch.past[:, spec.history - spec.context : spec.history, column, None]
            steps = np.arange(spec.context + spec.horizon) - max(lead, farthest)
            yield x[:, np.clip(steps - np.arange(span)[:, None], 0, spec.context - 1)].mean(1)


def static_features(numeric: Any, codes: Any, sizes: tuple[int, ...]) -> Float[Any, "batch n"]:
    """A constant, the numeric static covariates, and the static categories without the id."""
    xp = namespace(numeric)
    categories = _one_hot(codes[:, 1:], sizes[1:], _MOST_STATIC_CATEGORIES)
    constant = xp.ones((len(codes), 1), np.float32)
    return xp.concatenate([constant, xp.clip(numeric, -4, 4), *categories], -1)


def without_shared_effects(weights: Weights, batch: Batch) -> tuple[Batch, Effect]:
    """The batch with the table's shared effects divided out of its series, if it has any.

    Also returns their logarithm over the horizon. A series with a negative value has none.
    """
    if "shared.slopes" not in weights:
        return batch, None
    xp, spec, (y, seen, covariates) = namespace(batch.y), batch.spec, prior_inputs(batch)
    first = spec.history - spec.context
    hours = None if batch.hours is None else batch.hours[:, first:]
    effect = shared_effect(weights, covariates, hours, batch.static_codes[:, 0], seen)
    effect = effect * (y >= 0).all(1, keepdims=True)
    factor = xp.exp(xp.pad(effect, ((0, 0), (first, 0))))[:, : batch.y.shape[1]]
    return batch.but(y=batch.y / factor), effect[:, spec.context :]


def _clock_changes(batch: Batch) -> tuple[Int[Any, "batch steps"], int] | None:
    """By how many steps the local clock is ahead of the origin's, over the context and the horizon;
    and the steps in a day. None if it never is."""
    xp, spec = namespace(batch.y), batch.spec
    day = next((season for season in spec.seasons if season % 24 == 0), None)
    if batch.hours is None or day is None or day >= spec.context:
        return None
    hours, hour = batch.hours[:, spec.history - spec.context :], day // 24
    ahead = xp.pad(xp.cumsum(hours[:, hour:] - hours[:, :-hour] - 1, 1), ((0, 0), (hour, 0)))
    ahead = ahead - ahead[:, spec.context - 1, None]
    ahead = ahead * (xp.abs(ahead) <= hour).all(1, keepdims=True)  # or that season is no day
    return None if xp is np and not ahead.any() else (ahead, day)


def _on_one_clock(batch: Batch, y: Any, seen: Any, covariates: Any) -> tuple[Any, Any, Any]:
    """As if the origin's clock had always held and always would, so that the seasons line up."""
    if (changes := _clock_changes(batch)) is None:
        return y, seen, covariates
    xp, steps = namespace(y), covariates.shape[1]
    source = xp.clip(np.arange(steps)[None] - changes[0], 0, steps - 1)
    y, seen = (xp.take_along_axis(each, source[:, : y.shape[1]], 1) for each in (y, seen))
    return y, seen, xp.take_along_axis(covariates, source[..., None], 1)


def _on_the_real_clock(batch: Batch, forecast: Knots) -> Knots:
    """An hour that is moved beyond the horizon is taken from the day before."""
    if (changes := _clock_changes(batch)) is None:
        return forecast
    xp, (ahead, day), horizon = namespace(forecast), changes, batch.spec.horizon
    leads = np.arange(horizon)[None] + ahead[:, -horizon:]
    leads = xp.clip(leads - day * ((leads >= horizon) & (leads >= day)), 0, horizon - 1)
    return xp.take_along_axis(forecast, leads[..., None], 1)


def views_in_parts(batch: Batch, leads: Leads, counts: bool) -> Iterator[Views]:
    """The views of the batch's last origin."""
    spec, (y, seen, covariates) = batch.spec, prior_inputs(batch)
    if leading := list(_leading(batch, leads.max())):
        covariates = namespace(y).concatenate([covariates, *leading], -1)
    today = None if batch.hours is None else batch.hours[:, spec.history - 1] // 24
    inputs = _on_one_clock(batch, y, seen, covariates)
    return describe_in_parts(*inputs, spec.seasons, leads, counts, today)


def describe_in_parts(
    y: Float[Any, "windows steps"],
    seen: Bool[Any, "windows steps"],
    covariates: Float[Any, "windows steps+horizon covariates"],
    seasons: tuple[int, ...],
    leads: Leads,
    counts: bool,
    today: Int[Any, " windows"] | None,
) -> Iterator[Views]:
    """The views of a few windows at a time. A series' views do not depend on the others."""
    steps = min(y.shape[1], NEAR) * (1 + covariates.shape[-1])
    size = max(min(_CELLS // len(leads), _STEPS // steps), 1)
    size = size if namespace(y) is np else len(y)
    for rows in (slice(first, first + size) for first in range(0, len(y), size)):
        dates = None if today is None else today[rows]
        yield describe(y[rows], seen[rows], covariates[rows], seasons, leads, counts, dates)


def forecaster(weights: Weights, batch: Batch, counts: bool) -> Callable[[Weights], Knots]:
    """Do the costly part of a forecast. The result finishes it with any weights of the top."""
    (plain, effect), xp = without_shared_effects(weights, batch), namespace(batch.y)
    leads = np.arange(batch.spec.horizon) + 1
    ends = {lead for lead, _ in batch.spec.past_leads} | set(
        range(0, len(leads) * (xp is np), _LEADS)
    )
    described = [
        [_described(weights, views) for views in views_in_parts(plain, some, counts)]
        for some in np.split(leads, sorted(end for end in ends if 0 < end < len(leads)))
    ]

    def finish(weights: Weights) -> Knots:
        parts = [[_top(weights, *part) for part in some] for some in described]
        both = _on_the_real_clock(batch, xp.concatenate([*map(xp.concatenate, parts)], 1))
        knots, mean = _with_new_series(weights, batch, both[..., :-1]), both[..., -1]
        if effect is not None:
            knots, mean = with_effect(knots, effect), mean * xp.exp(effect)
        return with_mean(knots, mean, gets_mean(batch)[:, None], counts)

    return finish


def _described(weights: Weights, views: Views) -> tuple[Any, Views]:
    """The body's output, and the views that the top still needs."""
    return network.body(weights, views), views._replace(window=None, lead=None)


def _top(weights: Weights, hidden: Any, views: Views) -> Float[Any, "windows leads knots+1"]:
    """The knots, and then the mean."""
    q = network.top(weights, hidden, *views[2:5])
    mean = views.demand * network.mean(weights, hidden, q, views.floor, views.rates)
    knots = network.knots_of(q, views.base, views.unit)
    return namespace(q).concatenate([knots, mean[..., None]], -1)


def gets_mean(batch: Batch) -> Bool[Any, " batch"]:
    """The windows whose intermittent steps are given the prior's mean."""
    y, seen, _ = prior_inputs(batch)
    return seen.any(1) & ~(seen & (y < 0)).any(1)


def prior_knots(weights: Weights, batch: Batch, counts: bool) -> Knots:
    """The prior's quantiles at ``LEVELS``, from the last origin."""
    return forecaster(weights, batch, counts)(weights)


def in_parts(
    work: Callable[[Batch, WindowIndex], np.ndarray], windows: Located, spec: Spec
) -> Knots:
    """``work(batch, rows)`` on a few windows at a time, on the host's cores.

    Windows with equal gaps are taken together, so that ``describe`` can share their work.
    """
    panel, series, origins = only_inputs(windows.panel, spec), windows.series, windows.origins
    count, windows = len(series), windows._replace(panel=panel)
    size = min(max(-(-count // threads.count()), _SHARED_FROM), _CELLS // spec.horizon)
    size = int(np.clip(size, *_THREAD_ROWS))
    order = np.arange(count)
    if count > size:
        ends, seen = panel.offsets[series] + origins, np.minimum(origins, spec.context)
        first, last = (ends - seen).min(), ends.max()
        gaps = first + np.flatnonzero(~(panel.observed[first:last] & panel.scored[first:last]))
        order = np.lexsort((seen, np.searchsorted(gaps, ends) - np.searchsorted(gaps, ends - seen)))

    found = threads.in_threads(
        lambda part: work(windows.batch(spec, order[part]), order[part]),
        [slice(first, first + size) for first in range(0, count, size)],
    )
    return np.concatenate(found)[np.argsort(order)]


def only_inputs(panel: Panel, spec: Spec) -> Panel:
    """Without the columns that the prior does not read, so that windows are quick to gather."""
    marks = panel.calendar[:, panel.calendar.shape[1] + panel.future.shape[1] - spec.drivers :]
    past, codes = panel.past[:, : len(spec.past_leads)], panel.past_codes[:, :0]
    return panel._replace(calendar=marks, past=past, past_codes=codes)


def _with_new_series(weights: Weights, batch: Batch, knots: Knots) -> Knots:
    """Forecast a series that has no history like the series with the same static covariates."""
    xp = namespace(batch.y)
    if "peers.level" in weights:
        features = static_features(batch.static, batch.static_codes, batch.spec.static_sizes)
        size = xp.exp(xp.minimum(features @ weights["peers.level"], 70))
        shape = weights["peers.knots"]
    else:  # no table has been seen
        size, shape = batch.level[:, batch.spec.history], np.exp(SCORES, dtype=np.float32)
    known = seen_in_context(batch).any(1)
    return xp.where(known[:, None, None], knots, size[:, None, None] * shape)
