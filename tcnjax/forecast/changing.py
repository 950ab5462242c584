"""A forecast after a planner's overrides, or in money."""

from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

from tcnjax.errors import InputError
from tcnjax.forecast import prices as pricing
from tcnjax.forecast.overrides import Overrides, in_turn, on_change
from tcnjax.notes import Note
from tcnjax.uncertainty.changes import Change

if TYPE_CHECKING:
    from tcnjax.forecast.result import Forecast, FromToday


def adjusted(forecast: "Forecast", sheet: Overrides) -> tuple["Forecast", list[Note]]:
    """The forecast with the overrides, and its further notes."""
    _refuse_sums(forecast, "adjust")
    history, mean = forecast._history, forecast._mean
    overrides, notes = sheet.placed(history, forecast.horizon)
    change, _ = in_turn(overrides, mean, forecast._marginals.floor < 0)
    notes += on_change(history, mean, change)
    again = forecast._from_today and partial(_adjusted_from_today, forecast, sheet)
    result = replace(_changed(forecast, change), notes=(*forecast.notes, *notes), _from_today=again)
    return result, notes


def _adjusted_from_today(forecast: "Forecast", sheet: Overrides) -> "FromToday":
    assert forecast._from_today is not None
    today, notes = forecast._from_today()
    return today and adjusted(today, sheet)[0], notes


def priced(forecast: "Forecast", prices: Any) -> "Forecast":
    """The forecast times ``opened`` prices. So is its history, for charts and for what was sold."""
    _refuse_sums(forecast, "times")
    history = forecast._history.with_steps_ahead(horizon := forecast.horizon)
    rows = pricing.prices_of(history, prices)
    result = _changed(forecast, Change.times(history.window(rows, history.lengths, horizon)))
    if levels := result._levels:
        cleaned = pricing.in_money(levels.tree.history.with_steps_ahead(horizon), rows)
        levels = replace(levels, tree=replace(levels.tree, history=cleaned))
    return replace(result, _history=pricing.in_money(history, rows), _levels=levels, _is_money=True)


def _changed(forecast: "Forecast", change: Change) -> "Forecast":
    change = forecast._change.then(change) if forecast._change else change
    levels = forecast._levels and replace(forecast._levels, change=change)
    return replace(forecast, _change=change, _levels=levels)


def _refuse_sums(forecast: "Forecast", method: str) -> None:
    if forecast._level:
        raise InputError(f"Call {method} on the forecast of the series, and then by.")
