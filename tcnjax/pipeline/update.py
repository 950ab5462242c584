"""Updating a fitted model's history, and keeping the record of how its forecasts did."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import takewhile
from typing import Any

import numpy as np
import pandas as pd
import scipy
from jaxtyping import Float

from tcnjax import metrics
from tcnjax.config import Reading
from tcnjax.data.appending import updated, values_of
from tcnjax.data.history import History
from tcnjax.data.logs import Overlap
from tcnjax.data.origins import refuse_other_times, span_of, values_after
from tcnjax.errors import InputError, check_choice
from tcnjax.forecast.scores import Scores
from tcnjax.io.files import Source
from tcnjax.methods.naive import seasonal_naive
from tcnjax.notes import Note, info, warning
from tcnjax.pipeline.fitted import FittedModel
from tcnjax.uncertainty.levels import DECILES
from tcnjax.uncertainty.marginals import Marginals

RECORD_COLUMNS = ("dates", "values", "wql", "naive_wql", "bias", "coverage80", "drift")
_MOST_SERIES = 2000  # that are scored, so that an update is quick
_LARGEST = 100  # that are always looked at for drift
_SHARED = 0.1  # the correlation that is assumed between the errors of two series
_POOLED = 8  # the latest updates that are tested together
_DEVIATIONS = 3  # the test's bar
# For each sign of drift: what an honest forecast gives, the deviation of one value, and the least
# difference that matters. A value's rank is the level of the quantile that it fell on.
_SIGNS = {"rank": (0.5, 12**-0.5, 0.1), "coverage80": (0.8, 0.4, 0.15)}


def update(
    fitted: FittedModel, rows: Source, reading: Reading, ended: Any, overlap: Overlap
) -> FittedModel:
    """The model with ``rows`` in its history, and a line more in its record."""
    if rows is None and ended is None:
        raise InputError("Give the new rows, or the series that have ended.")
    check_choice("overlap", overlap, (None, "add", "replace"))
    old, record = fitted.table, [*fitted.record]
    history, notes = updated(old, rows, reading, ended, overlap)
    if history.covariates.hierarchy is not None:
        refuse_other_times(history)
    guesses = tuple(note for note in old.source.notes if note.kind == "guess")
    history = replace(history, source=replace(history.source, notes=guesses))
    if line := _score(fitted, history):
        record.append(line | {"drift": _has_drifted([*record, line])})
        notes += _verdict(record[-1])
    return replace(fitted, history=history, record=record, update_notes=notes)


def is_unchanged(old: FittedModel, new: FittedModel) -> bool:
    """Whether an update brought nothing new, as when a job is run again."""
    if old.variables is not new.variables or len(old.history.y) != len(new.history.y):
        return False
    logged = {0 if each.history.log is None else len(each.history.log) for each in (old, new)}
    steps = [
        pd.DataFrame({"y": h.y, "row": h.present, **h.columns}) for h in (old.history, new.history)
    ]
    same_series = old.history.labels.astype(str).equals(new.history.labels.astype(str))
    return len(logged) == 1 and same_series and steps[0].equals(steps[1])


def with_record(new: FittedModel, old: FittedModel) -> FittedModel:
    """A model that was trained again, with the track record of the one before it."""
    return replace(new, record=[{**line, "refitted": True} for line in old.record])


def calls_for_refit(fitted: FittedModel) -> bool:
    """Whether the latest update found drift, and the model has not been trained since."""
    return any(line["drift"] and "refitted" not in line for line in fitted.record[-1:])


def _score(fitted: FittedModel, history: History) -> dict[str, Any] | None:
    """Forecast from the end of the old history, under the covariates that then came about."""
    old, horizon = fitted.history, fitted.config.horizon
    own = old.positions(history.names)
    origins = (old.first_ticks + old.lengths)[own] - history.first_ticks
    series = np.flatnonzero((own >= 0) & (origins > 0) & (origins < history.lengths))
    if not len(series):
        return None
    drawn = np.random.default_rng(0).permutation(series)[:_MOST_SERIES]
    recent = np.abs(history.window(history.y, origins - horizon, horizon)[series])
    largest = series[np.argsort(-np.nansum(recent, 1), kind="stable")[:_LARGEST]]
    stands_for, series = len(series) / len(drawn), np.union1d(drawn, largest)
    past = history.select(series, origins[series] + horizon).until(origins[series])
    past = replace(past, y=values_of(old, past))
    every = values_after(fitted.cleaned(history.select(series)).history, past, horizon)
    y = np.where(np.isin(series, drawn)[:, None], every, np.nan)
    if not (seen := ~np.isnan(y)).any():
        return None
    forecast = fitted.base_forecast(fitted.cleaned(past), fitted.config.training.seed)
    scores = Scores(forecast.name, forecast._marginals, forecast._mean, y, np.ones(len(y)))
    knots = seasonal_naive(past, fitted.configured.summary.season, horizon)
    naive = Marginals(knots, forecast._marginals.floor).quantiles(DECILES)
    (rows, leads), steps = np.nonzero(seen), np.flatnonzero(seen.any(0))
    alike = np.take(fitted.residuals.correlation, np.abs(steps[:, None] - steps)).clip(0).mean()
    volume = np.abs(forecast._mean).mean(1) * np.where(np.isin(series, largest), 1, stands_for)
    return {
        "dates": span_of(past.times_ahead(rows, leads)),
        "values": len(rows),
        "naive_wql": metrics.wql(y, naive, DECILES),
        **{k: v for k, v in scores.summary().items() if k in RECORD_COLUMNS},
        **_signs(scores, np.ones(len(y)), alike),
        "by volume": _signs(replace(scores, y=every), volume + 1e-30, alike),
    }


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
