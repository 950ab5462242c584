"""Learning on the validation windows how the series err together, and how far to trust the sums."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy
from jaxtyping import Float

from tcnjax.data.history import History
from tcnjax.data.origins import common_cut, values_after
from tcnjax.hierarchy.levels import levels_of
from tcnjax.hierarchy.reconciling import (
    MIDPOINTS,
    USUAL_PULL,
    Comparison,
    Reconciliation,
    most_errors,
    shifted,
)
from tcnjax.hierarchy.tree import Tree
from tcnjax.pipeline.fitted import FittedModel
from tcnjax.training.choosing import Belief
from tcnjax.uncertainty.levels import DECILES, decile_loss, normal_scores, values_at
from tcnjax.uncertainty.marginals import Marginals

_PULL = Belief((0, 0.15, 0.35, 0.6, 0.85, 0.97), USUAL_PULL, doubt=0.25)
_MOST_WINDOWS = 12
_FORECASTS = 3000
_FARTHEST = 0.003
_MOST_SERIES = 4000
_MANY_SUMS = 200
_PER_WINDOW = 8  # in independent values
_FOR_WIDTH = 100  # in independent values
_IN_SAMPLE = 1.05  # the copula has seen these windows' errors, so it covers them too easily
_SCORES = normal_scores(DECILES)


class _Window(NamedTuple):
    tree: Tree
    forecast: Marginals  # of each series on its own
    y: Float[np.ndarray, "series horizon"]


def learn_reconciliation(model: FittedModel, span: int) -> Reconciliation:
    """``model`` never saw the last ``span`` steps of its history. The series are forecast from the
    same origins within them."""
    history, horizon = _sample(model.cleaned(model.history).history), model.config.horizon
    ids, windows = pd.Index(model.configured.preprocessor.ids), []
    count = int(np.clip(min(span // horizon, _FORECASTS // len(history)), 1, _MOST_WINDOWS))
    for back in np.minimum(horizon * np.arange(1, count + 1), span) if span else ():
        tree = model.tree(common_cut(history, back, horizon))
        y = np.where(tree.idle[:, None], np.nan, values_after(history, tree.history, horizon))
        windows.append(
            _Window(tree, model.base_forecast(model.cleaned(tree.history), 0)._marginals, y)
        )
    scores = np.zeros((len(ids) + 1, len(windows), horizon), np.float32)  # the last is unknown ids'
    for number, window in enumerate(windows):
        scores[ids.get_indexer(pd.Index(window.tree.history.names)), number] = _scores(window)
    errors = scores[:-1].reshape(len(ids), -1)
    useful = np.flatnonzero(errors.any(0))
    kept = min(len(useful), most_errors(len(model.history), horizon))
    pairs = 1 - np.arange(horizon) / horizon  # the share of steps that have one so far after them
    redundancy = 2 * np.sum(np.square(model.residuals.correlation) * pairs) - 1
    learned = Reconciliation(
        errors[:, useful[np.linspace(0, len(useful) - 1, kept).astype(int)]],
        max(float(redundancy) * kept / max(len(useful), 1), 1.0),
    )
    if model.sums is None or not kept:
        return learned
    model = replace(model, reconciliation=learned)
    tried = [_tried(w, model.compared(w.tree, w.forecast)) for w in windows if len(w.tree.sums)]
    return _chosen(learned, tried, len(useful) / np.sqrt(horizon)) if tried else learned


def _sample(history: History) -> History:
    """Some of the series of a large table. They are whole sums, if a level has enough of them."""
    if len(history) <= _MOST_SERIES:
        return history
    fine = [level.owners for level in levels_of(history) if len(level.labels) >= _MANY_SUMS]
    owners = min(fine, key=np.max, default=np.arange(len(history)))
    ranks = np.random.default_rng(0).permutation(owners.max() + 1)
    order = np.argsort(ranks[owners], kind="stable")
    return history.select(np.sort(order[:_MOST_SERIES]))


def _scores(window: _Window) -> Float[np.ndarray, "series horizon"]:
    """Each value's normal score under its forecast. A tie gets the middle of its levels."""
    levels = scipy.special.ndtr(window.forecast.bounds(window.y)).mean(-1)
    scores = scipy.special.ndtri(np.clip(levels, _FARTHEST, 1 - _FARTHEST))
    return np.where(np.isnan(window.y), 0, scores)


class _Tried(NamedTuple):
    """What each of ``_PULL.grid`` would have given in one window."""

    losses: Float[np.ndarray, " pulls"]  # WQL, summed over the levels
    inside: Float[np.ndarray, " pulls"]  # the weight of the sums within their 80% intervals
    weight: float  # of all scored sums; each level has 1


def _tried(window: _Window, comparison: Comparison) -> _Tried:
    """The sums' quantiles move as their series do, to first order, so nothing is drawn again."""
    sums, (_, forecast, y) = comparison.sums, window
    deciles = values_at(comparison.summed, _SCORES, normal_scores(MIDPOINTS))
    # A series without a value stands in with its median, in sums of which it is a small part.
    unknown = np.isnan(y)
    actual = sums.matrix @ np.where(unknown, forecast.quantiles([0.5])[..., 0], y)
    scored = sums.matrix @ (comparison.spreads * unknown) < 0.2 * (sums.matrix @ comparison.spreads)
    sizes, counts = (
        np.bincount(sums.level, x.sum(1))[sums.level, None] for x in (abs(actual) * scored, scored)
    )
    weights, losses, inside = scored / np.maximum(counts, 1), [], []
    for pull in _PULL.grid:
        shifts = comparison.shifts(pull)
        errors = (actual - sums.matrix @ (comparison.spreads * shifts))[..., None] - deciles
        own = (y[..., None] - shifted(forecast, shifts).at(_SCORES))[~unknown]
        loss = np.sum(decile_loss(errors) * scored / np.where(sizes > 0, sizes, np.inf))
        losses.append(loss + decile_loss(own).sum() / (np.abs(y[~unknown]).sum() or np.inf))
        inside.append(np.sum(weights * (errors[..., 0] >= 0) * (errors[..., -1] <= 0)))
    return _Tried(np.array(losses), np.array(inside), weights.sum())


def _chosen(learned: Reconciliation, tried: list[_Tried], times: float) -> Reconciliation:
    """The pull, then a width that moves the sums' 80% intervals toward their coverage."""
    losses, inside, weight = (np.sum(part, 0) for part in zip(*tried, strict=True))
    evidence = _PER_WINDOW * times
    pull = _PULL.after(losses, evidence)
    if not weight:
        return replace(learned, pull=pull)
    coverage = np.clip(np.interp(pull, _PULL.grid, inside) / weight, 0.45, 0.97)
    needed = _SCORES[-1] / scipy.special.ndtri(0.5 + coverage / 2)
    width = _IN_SAMPLE * needed ** (evidence / (evidence + _FOR_WIDTH))
    return replace(learned, pull=pull, width=float(width))
