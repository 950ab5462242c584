"""The record of how a model's forecasts did, with and without overrides, and the test for drift."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import takewhile
from typing import Any

import numpy as np
import pandas as pd
import scipy
from jaxtyping import Float

from tcnjax import metrics
from tcnjax.cleaning.rivals import among
from tcnjax.data.appending import values_of
from tcnjax.data.history import History
from tcnjax.data.origins import span_of, values_after
from tcnjax.errors import listing
from tcnjax.forecast.overrides import Overrides, in_turn
from tcnjax.forecast.result import Forecast
from tcnjax.forecast.scores import Scores
from tcnjax.methods.naive import seasonal_naive
from tcnjax.notes import Note, info, warning
from tcnjax.pipeline.fitted import FittedModel
from tcnjax.uncertainty.changes import ByStep
from tcnjax.uncertainty.levels import DECILES, decile_loss
from tcnjax.uncertainty.marginals import Marginals

RECORD_COLUMNS = (
    "dates", "values", "wql", "naive_wql", "bias", "coverage80", "drift", "adjusted_wql",
)  # fmt: skip
OVERRIDE_COLUMNS = (
    "dates", "override", "reason", "series", "actual", "mean", "adjusted_mean", "loss",
    "adjusted_loss", "helped",
)  # fmt: skip
_MOST_SERIES = 2000  # that are scored, so that an update is quick
_LARGEST = 100  # that are always looked at for drift
_SHARED = 0.1  # the correlation that is assumed between the errors of two series
_POOLED = 8  # the latest updates that are tested together
_DEVIATIONS = 3  # the test's bar
# For each sign of drift: what an honest forecast gives, the deviation of one value, and the least
# difference that matters. A value's rank is the level of the quantile that it fell on.
_SIGNS = {"rank": (0.5, 12**-0.5, 0.1), "coverage80": (0.8, 0.4, 0.15)}


def recorded(
    fitted: FittedModel, history: History, sheet: Overrides | None
) -> tuple[list[dict[str, Any]], list[Note]]:
    """The record with a line on the new values of ``history``, if it has any to score."""
    line, notes = _score(fitted, history, sheet)
    if not line:
        return [*fitted.record], notes
    line["drift"] = _has_drifted([*fitted.record, line])
    return [*fitted.record, line], _verdict(line) + notes


def calls_for_refit(fitted: FittedModel) -> bool:
    """Whether the latest update found drift, and the model has not been trained since."""
    return any(line["drift"] and "refitted" not in line for line in fitted.record[-1:])


def _score(
    fitted: FittedModel, history: History, sheet: Overrides | None
) -> tuple[dict[str, Any], list[Note]]:
    """Forecast from the end of the old history, under the covariates that then came about."""
    old, horizon = fitted.history, fitted.config.horizon
    own = old.positions(history.names)
    origins = (old.first_ticks + old.lengths)[own] - history.first_ticks
    borrows = pd.Index(history.names).isin([link.name for link in fitted.look_alikes.links])
    has_forecast = (own >= 0) & (origins + borrows > 0)
    series = np.flatnonzero(has_forecast & (origins < history.lengths))
    if not len(series):
        return {}, []
    drawn = np.random.default_rng(0).permutation(series)[: None if sheet else _MOST_SERIES]
    recent = np.abs(history.window(history.y, origins - horizon, horizon)[series])
    largest = series[np.argsort(-np.nansum(recent, 1), kind="stable")[:_LARGEST]]
    stands_for, series = len(series) / len(drawn), np.union1d(drawn, largest)
    if sheet:  # a group shares an amount with its series that have no new value too
        series = np.flatnonzero(has_forecast)
    past = history.select(series, origins[series] + horizon).until(origins[series])
    past = replace(past, y=values_of(old, past))
    if history.covariates.rivals:
        past = fitted.cleaner.with_rivals(past, among(past, history, horizon))
        history = fitted.cleaner.with_rivals(history)
    every = values_after(fitted.cleaned(history.select(series)).history, past, horizon)
    y = np.where(np.isin(series, drawn)[:, None], every, np.nan)
    if not (seen := ~np.isnan(y)).any():
        return {}, []
    forecast = fitted.base_forecast(fitted.cleaned(past), fitted.config.training.seed)
    scores = Scores(forecast.name, forecast._marginals, forecast._mean, y, np.ones(len(y)))
    knots = seasonal_naive(past, fitted.configured.summary.season, horizon)
    naive = Marginals(knots, forecast._marginals.floor).quantiles(DECILES)
    (rows, leads), steps = np.nonzero(seen), np.flatnonzero(seen.any(0))
    alike = np.take(fitted.residuals.correlation, np.abs(steps[:, None] - steps)).clip(0).mean()
    volume = np.abs(forecast._mean).mean(1) * np.where(np.isin(series, largest), 1, stands_for)
    line = {
        "dates": span_of(past.times_ahead(rows, leads)),
        "values": len(rows),
        "steps": int(history.end - old.end),
        "naive_wql": metrics.wql(y, naive, DECILES),
        **{k: v for k, v in scores.summary().items() if k in RECORD_COLUMNS},
        **_signs(scores, np.ones(len(y)), alike),
        "by volume": _signs(replace(scores, y=every), volume + 1e-30, alike),
    }
    if not sheet:
        return line, []
    scored, notes = _score_overrides(sheet, forecast, scores.deciles, y)
    return line | scored, notes


def _score_overrides(
    sheet: Overrides, forecast: Forecast, deciles: Float[np.ndarray, "series horizon 9"], y: ByStep
) -> tuple[dict[str, Any], list[Note]]:
    """Each override is judged on its own steps, against the forecast as those above left it."""
    history, mean, rows = forecast._history, forecast._mean, list[dict[str, Any]]()
    overrides, notes = sheet.placed(history, forecast.horizon)
    change, turns = in_turn(overrides, mean, forecast._marginals.floor < 0)
    for override, (before, after) in zip(overrides, turns, strict=True):
        own = override.series
        if not (cells := override.cells & ~np.isnan(y[own])).any():
            continue
        errors = [y[own, :, None] - each.of(deciles[own]) for each in (before, after)]
        losses = [float(decile_loss(error)[cells].sum()) for error in errors]
        sums = [float(x[cells].sum()) for x in (y[own], before.of(mean[own]), after.of(mean[own]))]
        dates = span_of(history.times_ahead(own[cells.nonzero()[0]], cells.nonzero()[1]))
        names = f"{override.kind} {override.amount:g} for {listing(history.ids(own), 3)}"
        row = (dates, names, override.reason, len(own), *sums, *losses, losses[1] < losses[0])
        rows.append(dict(zip(OVERRIDE_COLUMNS, row, strict=True)))
    wql = metrics.wql(y, change.of(deciles), DECILES)
    text = (
        f"With the overrides, its WQL was {wql:.3f}. {sum(row['helped'] for row in rows):,} of "
        f"the {len(rows):,} that could be scored helped; model.override_record lists them."
    )
    return {"adjusted_wql": wql, "overrides": rows}, [info("override_scores", text), *notes]


def _signs(scores: Scores, weights: Float[np.ndarray, " series"], alike: float) -> dict[str, float]:
    """The signs of drift, and for how many independent values they stand. ``alike`` is the mean
    correlation of a series' errors."""
    seen = ~np.isnan(scores.y)
    each = np.broadcast_to(weights[:, None], seen.shape)[seen].astype(float)
    rank = scipy.special.ndtr(scores.marginals.bounds(scores.y)).mean(-1)
    series = each.sum() ** 2 / (each**2).sum() / seen.any(0).sum()
    return {
        "rank": float(np.average(rank[seen], weights=each)),
        "coverage80": float(np.average(scores.inside[seen], weights=each)),
        "evidence": float(1 / alike / (_SHARED + (1 - _SHARED) / series)),
    }


def _has_drifted(record: Sequence[dict[str, Any]]) -> bool:
    """Whether the updates since the fit are off: counting each value alike, or by volume."""
    lines = [*takewhile(lambda line: "refitted" not in line, record[::-1])][:_POOLED]
    weighed = [line["by volume"] for line in lines if "by volume" in line]
    return _is_off(pd.DataFrame(lines)) or _is_off(pd.DataFrame(weighed))


def _is_off(latest: pd.DataFrame) -> bool:
    """Whether some run of the ``latest`` updates is off by much, and by more than luck."""
    evidence = latest["evidence"].cumsum()
    for name, (honest, deviation, least) in _SIGNS.items():
        off = (((latest[name] - honest) * latest["evidence"]).cumsum() / evidence).abs()
        if ((off > least) & (off * np.sqrt(evidence) > _DEVIATIONS * deviation)).any():
            return True
    return False


def _verdict(line: dict[str, Any]) -> list[Note]:
    errors = (
        f"a WQL of {line['wql']:.3f} (seasonal naive: {line['naive_wql']:.3f}) and a bias of "
        f"{line['bias']:+.1%}"
    )
    report = (
        f"On {line['values']:,} values of {line['dates']}, the last forecast had "
        f"{errors if np.isfinite(line['bias']) else 'no WQL, since they sum to 0'}. Its 80% "
        f"intervals held {line['coverage80']:.0%}."
    )
    advice = (
        "The errors have drifted by more than luck explains. Fit again: model.refit() "
        "(tcnjax update --refit always)."
    )
    return [info("last_forecast", report), *[warning("drift", advice)] * line["drift"]]
