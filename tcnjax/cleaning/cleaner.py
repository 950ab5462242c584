"""The rules that stand between a real table and any method. docs/screening.md describes them."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from tcnjax.cleaning.ceilings import find_ceilings, is_yes_or_no
from tcnjax.cleaning.closures import Closure, closed_by, fit_closures, from_takings, prices_among
from tcnjax.cleaning.extrapolation import CovariateRange, fit_ranges, within_range
from tcnjax.cleaning.kinds import as_large_counts, has_fractions, running_totals, without_returns
from tcnjax.cleaning.rivals import Rivals, without_share
from tcnjax.cleaning.screen import Anomalies, Screen, without
from tcnjax.config import FitConfig, filled
from tcnjax.data.history import History
from tcnjax.data.opening_hours import closed_ahead
from tcnjax.errors import listing
from tcnjax.notes import Note, about, info
from tcnjax.uncertainty.levels import SCORES, values_at

DOUBTED_SCORES = np.minimum(SCORES, 1.25 * SCORES)  # after a last value that was set aside


class Cleaned(NamedTuple):
    """A history without its unavailable steps and its anomalies."""

    history: History
    anomalies: Anomalies = Anomalies.none()
    notes: list[Note] = []  # noqa: RUF012
    doubt: Any = 0.0  # about the level of each series, where that is borrowed; as a share of it


class ForForecast(NamedTuple):
    """What a method is given, and what is then done to its forecast."""

    history: History
    factor: Float[np.ndarray, "series horizon"]  # for a plan beyond the history; 0 where closed
    doubted: np.ndarray  # the series whose last value was set aside
    whole: Any  # whether the forecast is rounded: for all series, or for each
    reached: Float[np.ndarray, " series"]  # by a running total; minus infinity for other series
    units: Float[np.ndarray, " series"]  # in which the model is given each, as a part of `factor`
    notes: list[Note]

    def finish(
        self, knots: Float[np.ndarray, "series horizon knots"]
    ) -> Float[np.ndarray, "series horizon knots"]:
        """The forecast, widened downward where a dip may be real, extrapolated, and 0 if closed."""
        knots, rising = knots * self.factor[..., None], np.isfinite(self.reached)
        knots[self.doubted] = values_at(knots[self.doubted], DOUBTED_SCORES)
        knots[rising] = np.maximum.accumulate(knots[rising], 1)
        return knots


def closed_hours(history: History, horizon: int) -> Bool[np.ndarray, "series horizon"]:
    """The steps to forecast at whose time of the day or the week a shop has never had a row."""
    closed = closed_ahead(history, horizon)
    closed[prices_among(history, np.flatnonzero(closed.any(1)))] = False
    return closed


@dataclass(frozen=True)
class Cleaner:
    """What the rules learned from the training table. With the defaults, it changes nothing."""

    active: bool = False  # whether the rules other than the screen apply
    screen: Screen | None = None
    closures: Sequence[Closure] = ()
    ranges: dict[str, CovariateRange] = field(default_factory=dict)
    yes_or_no: bool = False  # whether every value was 0 or 1
    returns: bool = False  # whether negative sales count as no demand
    unpriced: Sequence[str] = ()  # the covariates in which 0 stands for a missing value
    rivals: Rivals = field(default_factory=Rivals)

    @classmethod
    def fit(
        cls, config: FitConfig, history: History, rivals: Rivals | None = None
    ) -> tuple["Cleaner", Cleaned]:
        """The rules, and what they believe of ``history``.

        A ``faithful`` model gets no rule that it did not ask for. Given ``rivals`` are kept.
        """
        model, ours = config.model, not config.model.faithful
        given = history.grid.seasons if config.season is None else (config.season,)
        seasons, screen = [season for season in given if season > 1], None
        if filled(config.preparation, model.preparation()).screen:
            screen = Screen.of(history, seasons, config.preparation)
        is_told = config.allow_negative or bool(model.head and model.head.domain)
        cleaner = cls(ours, screen, returns=ours and not is_told)
        if ours and history.covariates.future:
            seen = without(history, ~history.scored)
            cleaner = replace(cleaner, unpriced=from_takings(seen))
            cleaner = replace(cleaner, closures=fit_closures(cleaner._priced(seen)))
        cleaned, season = cleaner.cleaned(history), (*seasons, 1)[0]
        if history.covariates.rivals:
            seen = cleaner.while_open(cleaned.history)
            rivals, notes = (rivals, []) if rivals else Rivals.fit(seen, season)
            cleaned = (cleaner := replace(cleaner, rivals=rivals)).cleaned(history)
            cleaned.notes.extend(notes)
        if ours:
            seen = without(cleaned.history, closed_by(cleaned.history, cleaner.closures))
            ranges, yes_or_no = fit_ranges(seen, season), is_yes_or_no(cleaned.history)
            cleaner = replace(cleaner, ranges=ranges, yes_or_no=yes_or_no)
        return cleaner, cleaned

    def cleaned(self, history: History) -> Cleaned:
        """The user's history is not changed."""
        given, found, history = history, Anomalies.none(), self._priced(self.with_rivals(history))
        if self.active and history.covariates.available:
            history = without(history, ~history.scored)
        if self.screen is not None:
            found = self.screen.find(self.while_open(history), given.activity())
        text = "{!r} was 0 just where nothing sold, so its zeros are taken as missing."
        notes = [info("missing_prices", text.format(name), name) for name in self.unpriced]
        history = without(history, found.rows)
        if self.returns:
            history, series = without_returns(history)
            text = (
                "Took the negative values of $count series as returns, and their demand then as 0: "
                "$ids. allow_negative=True (--allow-negative) keeps them."
            )
            notes += about(history.ids(series), "returns", text, "info")
        return Cleaned(history, found, notes + found.notes(history))

    def with_rivals(self, history: History, table: History | None = None) -> History:
        """As ``Rivals.with_shares``. Call it before taking some of a table's series."""
        if not self.rivals.terms:
            return history
        shared = self.rivals.with_shares(self._priced(history), table and self._priced(table))
        return replace(shared, columns=shared.columns | without_share(history).columns)

    def _priced(self, history: History) -> History:
        given = {name: history.columns[name] for name in self.unpriced if name in history.columns}
        emptied = {name: np.where(column == 0, np.nan, column) for name, column in given.items()}
        return replace(history, columns=history.columns | emptied) if given else history

    def while_open(self, history: History) -> History:
        """The zeros of a closed shop say nothing of its other days."""
        if not self.closures:
            return history
        return without(history, closed_by(history, self.closures) & (history.y == 0))

    def for_forecast(self, cleaned: Cleaned, horizon: int, counts: bool) -> ForForecast:
        """The history must hold the plan. ``counts`` is whether the model gives whole numbers."""
        history, found = cleaned.history, cleaned.anomalies
        reached = running_totals(history) if self.active else np.full(len(history), -np.inf)
        closed = closed_hours(history, horizon)
        notes = about(
            history.ids(np.any(closed, 1)),
            "closed_hours",
            f"Forecast 0 for {closed.sum():,} steps at hours or on weekdays for which their series "
            "has never had a row. If it is not closed then, add such rows with an empty target.",
            "info",
        )
        if self.closures:
            ahead = history.window(closed_by(history, self.closures), history.lengths, horizon) == 1
            names = listing(dict.fromkeys(closure.name for closure in self.closures))
            text = (
                f"Forecast 0 for {ahead.sum():,} steps with a value of {names} under which the "
                "target was always 0."
            )
            notes += about(history.ids(ahead.any(1)), "closed", text, "info")
            closed |= ahead
        history, factor, far = within_range(self.while_open(history), self.ranges, closed)
        fractional = has_fractions(history) & counts
        history, units = as_large_counts(history, fractional)
        factor, whole = (
            factor * ~closed * units[:, None],
            ~fractional if fractional.any() else counts,
        )
        doubted = found.series[found.may_last]
        return ForForecast(history, factor, doubted, whole, reached, units, notes + far)

    def ceilings(self, history: History) -> Float[np.ndarray, " series"]:
        """The most that each series can be; mostly infinity."""
        if not self.active:
            return np.full(len(history), np.inf)
        return find_ceilings(history, self.yes_or_no)
