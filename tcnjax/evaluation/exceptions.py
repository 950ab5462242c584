"""The few series that a planner should look at: missed, changed, or with a warning."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from tcnjax.cleaning.screen import Anomalies
from tcnjax.data.history import History
from tcnjax.data.origins import span_of
from tcnjax.errors import check_whole
from tcnjax.forecast.changing import adjusted
from tcnjax.forecast.overrides import Overrides
from tcnjax.forecast.prices import prices_of
from tcnjax.forecast.result import Forecast
from tcnjax.notes import Note
from tcnjax.pipeline.fitted import FittedModel
from tcnjax.uncertainty.paths import USUAL_PATHS, Paths

_RANGE = (0.005, 0.995)  # of the forecast of a total; beyond it, the forecast has missed
_LEAST_MOVE = 0.2  # of a forecast, as a share of the larger of the two
_USUAL_SPANS = 8  # so many times the steps looked at show a series' usual volume
_WARNINGS = {
    "no_new_value": "Its latest values are missing.",
    "no_history": "It has no history, and no look-alike.",
    "not_planned": "It has no forecast, since the plan lacks it.",
    "short_plan": "It has no forecast, since its plan has a gap.",
    "plan_out_of_range": "Its plan is far outside what it has seen.",
    "carried": "Its latest values are missing.",
    "differing_ends": "Its latest values are missing.",
    "ended": "It has long had no value, and is forecast as 0.",
}
_SET_ASIDE = {
    "spike": "far beyond all others",
    "outage": "0 while nearly the whole table was",
    "part period": "too low, as the whole table was",
    "last zero": "a sudden 0",
    "last dip": "a sudden drop",
}
_FIGURES = ["actual", "expected", "last_forecast", "forecast"]


class Week(NamedTuple):
    """The exceptions, and the forecasts that they were found in."""

    found: pd.DataFrame  # by the ids as text, the most important first
    table: History
    steps: int  # at the table's end that were looked at
    now: Forecast
    before: Forecast | None  # from the start of those steps
    in_money: bool

    @property
    def dates(self) -> str:
        """Of those steps."""
        series = np.full(2, np.argmax(self.table.first_ticks + self.table.valued_lengths()))
        return span_of(self.table.times_ahead(series, np.array([-self.steps, -1])))


def week_of(
    fitted: FittedModel, now: Forecast, steps: int | None, prices: Any, sheet: Overrides | None
) -> Week:
    """``now`` is the forecast from the stored table. The one before it is made again, by the same
    model, under the same plan and with the same overrides."""
    table, horizon = fitted.table, fitted.config.horizon
    if steps is None:
        week = 1 if table.grid.unit == "step" else round(7 / table.grid.days)
        steps = min(max(week, 1, *(line.get("steps", 1) for line in fitted.record[-1:])), horizon)
    check_whole("steps", steps, 1, horizon)
    now = adjusted(now, sheet)[0] if sheet else now
    planned, cleaned = now._history, fitted.cleaned(table)
    back = planned.first_ticks + planned.lengths - (table.end - steps)
    past, before = planned.before(back, horizon), None
    volume = table.window(
        cleaned.history.y, table.lengths - _USUAL_SPANS * steps, _USUAL_SPANS * steps
    )
    usual = pd.DataFrame(np.abs(volume), table.names).mean(axis=1)
    usual = usual.dropna().combine_first(pd.Series(np.abs(now._mean).mean(1), planned.names))
    reasons = _warnings([*fitted.update_notes, *now.notes], steps * usual)
    reasons += [_set_aside(cleaned.anomalies, table, steps, usual)]
    figures = pd.DataFrame(columns=_FIGURES, dtype=float)
    if past.lengths.any():
        before = fitted.forecast(past, fitted.config.training.seed)
        before = adjusted(before, sheet)[0] if sheet else before
        figures = _compared(before, now, _actuals(cleaned.history, past, steps, horizon))
        reasons[:0] = _missed_or_moved(figures)
    grouped = pd.concat(reasons).groupby(level=0)
    found = grouped["reason"].agg(lambda own: " ".join(dict.fromkeys(own))).to_frame()
    found["at_stake"] = grouped["at_stake"].sum().astype(float)
    if prices is not None:
        found["at_stake"] *= _first_prices(table, planned, prices, found.index)
    found = found.join(figures[_FIGURES]).sort_values("at_stake", ascending=False, kind="stable")
    return Week(found, table, steps, now, before, prices is not None)


def as_table(week: Week, count: int) -> pd.DataFrame:
    """The first so many, with their ids as the user has them."""
    keys = pd.concat([h.keys.set_axis(h.names) for h in (week.table, week.now._history)])
    found = week.found[:count]
    return keys[~keys.index.duplicated()].loc[found.index].join(found).reset_index(drop=True)


def _actuals(cleaned: History, past: History, steps: int, horizon: int) -> np.ndarray:
    """The believed values of the first ``steps`` after ``past``, and NaN for the rest."""
    y, own = np.full((len(past), horizon), np.nan), cleaned.positions(past.names)
    stored = cleaned.select(own[own >= 0])
    begins = (past.first_ticks + past.lengths)[own >= 0] - stored.first_ticks
    y[own >= 0, :steps] = stored.window(np.where(stored.scored, stored.y, np.nan), begins, steps)
    return y


def _compared(
    before: Forecast, now: Forecast, y: Float[np.ndarray, "series horizon"]
) -> pd.DataFrame:
    """Totals of the steps that have a value, and of those that both forecasts cover."""
    old, new, leads = before._history, now._history, np.arange(before.horizon)
    own = new.positions(old.names)
    apart = ((new.first_ticks + new.lengths)[own] - old.first_ticks - old.lengths)[:, None]
    seen, shared = ~np.isnan(y), (leads >= apart) & (leads < len(leads) + apart)
    ends, error = np.empty((len(y), 2)), np.empty(len(y))

    def measure(rows: slice, paths: Paths) -> None:
        totals = paths @ np.stack([seen[rows], shared[rows]], -1).astype(paths.dtype)
        ends[rows] = np.quantile(totals[..., 0], _RANGE, 1, method="inverted_cdf").T
        error[rows] = np.diff(np.quantile(totals[..., 1], [0.16, 0.84], 1), axis=0)[0] / 2

    def total(values: np.ndarray, cells: Bool[np.ndarray, "series horizon"]) -> np.ndarray:
        return np.where(cells.any(1), np.sum(values, 1, where=cells), np.nan)

    before._source().each(measure, USUAL_PATHS, slice(0, len(leads)))
    later = np.take_along_axis(now._mean[own], (leads - apart).clip(0, leads[-1]), 1)
    sums = (
        total(y, seen),
        total(before._mean, seen),
        total(before._mean, shared),
        total(later, shared),
    )
    frame = pd.DataFrame(dict(zip(_FIGURES, sums, strict=True)), old.names)
    return frame.assign(low=ends[:, 0], high=ends[:, 1], error=error, steps=shared.sum(1))


def _missed_or_moved(figures: pd.DataFrame) -> list[pd.DataFrame]:
    miss, move = (
        figures["actual"] - figures["expected"],
        figures["forecast"] - figures["last_forecast"],
    )
    beyond = (figures["actual"] - figures["actual"].clip(figures["low"], figures["high"])).abs()
    missed = figures[beyond > 1e-5 * figures["actual"].abs()]  # less is rounding
    size = figures[["last_forecast", "forecast"]].abs().max(axis=1)
    moved = figures[move.abs() > np.maximum(_LEAST_MOVE * size, figures["error"])]
    misses = [
        f"It came to {amount(row.actual)}, {'above' if row.actual > row.high else 'below'} the "
        f"{amount(row.expected)} that was forecast ({amount(row.low)} to {amount(row.high)})."
        for row in _rows(missed)
    ]
    moves = [
        f"Its forecast for the next {row.steps} step{'s' * (row.steps > 1)} "
        f"{'rose' if row.forecast > row.last_forecast else 'fell'} from "
        f"{amount(row.last_forecast)} to {amount(row.forecast)}."
        for row in _rows(moved)
    ]
    return [_reasons(misses, miss[missed.index].abs()), _reasons(moves, move[moved.index].abs())]


def _rows(frame: pd.DataFrame) -> Iterator[Any]:
    return iter(frame.itertuples())


def _warnings(notes: list[Note], volume: pd.Series) -> list[pd.DataFrame]:
    """A series' volume is at stake once, however many warnings it has."""
    words: dict[str, dict[str, None]] = {}
    for note in notes:
        for name in note.ids if note.kind in _WARNINGS else ():
            words.setdefault(name, {})[_WARNINGS[note.kind]] = None
    return [_reasons([" ".join(own) for own in words.values()], volume.reindex([*words]).fillna(0))]


def _set_aside(anomalies: Anomalies, table: History, steps: int, usual: pd.Series) -> pd.DataFrame:
    """One step's volume is at stake for each such value."""
    ticks = anomalies.rows + (table.first_ticks - table.offsets)[anomalies.series]
    recent = ticks >= table.end - steps
    words = [
        f"A value was set aside: it was {_SET_ASIDE[kind]}." for kind in anomalies.reasons[recent]
    ]
    return _reasons(words, usual.reindex(table.ids(anomalies.series[recent])).fillna(0))


def _reasons(words: list[str], stakes: pd.Series) -> pd.DataFrame:
    return pd.DataFrame(
        {"reason": np.array(words, object), "at_stake": stakes.to_numpy()}, stakes.index
    )


def _first_prices(table: History, planned: History, prices: Any, names: pd.Index) -> np.ndarray:
    """Each series' price at the first step that is forecast, or that follows its last value."""
    found = pd.Series(np.nan, names)
    for history in (planned, table):
        if (own := history.positions(found.index[found.isna()])).max(initial=-1) >= 0:
            ahead = history.select(own[own >= 0]).with_steps_ahead(1)
            found[ahead.names] = prices_of(ahead, prices)[ahead.offsets + ahead.lengths]
    return found.to_numpy()


def amount(value: Any) -> str:
    """A number for a sentence."""
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value + 0:.3g}"
