"""The encoding that is learned from the training table, and turns any history into a Panel."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from tcnjax.config import CovariateRoles, Preparation, filled
from tcnjax.data import diagnostics, ragged
from tcnjax.data.calendar.features import Calendar, hours_of, reachable_times
from tcnjax.data.history import Column, History, as_column
from tcnjax.data.leads import Lead, find_lead
from tcnjax.data.panel import Panel
from tcnjax.errors import InputError, listing
from tcnjax.io.parsing.columns import checked_numbers
from tcnjax.io.raw import RawTable, as_text, positions, usual_spelling
from tcnjax.notes import Note, warning
from tcnjax.times.grid import Grid

DEFAULT_PREPARATION = Preparation(
    fill="mask", short="pad", date_features=True, log="never", zscore="global"
)
_SMALL_COUNTS = 100
_LARGEST_COUNT = 1e7
_ABOVE_MINUS_ONE = np.float32(1e-7 - 1)
_FARTHEST = 1e4  # standard deviations
_SKEWED = 1.25  # a mean over a median
_LOG_OFFSET = 0.05  # of the median


@dataclass(frozen=True)
class Preprocessor:
    """Vocabularies, moments and choices. All of it can be written as JSON."""

    grid: Grid
    covariates: CovariateRoles
    calendar: Calendar
    seasons: Sequence[int]
    ids: list[str]
    vocabularies: dict[str, list[str]]
    moments: dict[str, list[float]]  # the mean and deviation of each numeric covariate
    series_moments: dict[str, list[list[float]]]  # the same for each id; always has "y"
    typical: float  # the median series' mean |y|
    counts: bool
    never_negative: bool
    log: bool
    fill: bool
    constants: dict[str, float] = field(default_factory=dict)  # covariates that never varied
    by_id: bool = True  # whether a model is told which series a window is of
    logged: dict[str, float] = field(default_factory=dict)  # covariates taken as log(x + this)

    @classmethod
    def fit(
        cls,
        history: History,
        preparation: Preparation | None = None,
        season: int | None = None,
    ) -> "Preprocessor":
        """Learn from ``history``."""
        preparation = filled(preparation or Preparation(), DEFAULT_PREPARATION)
        y, grid, roles = history.y, history.grid, history.covariates
        if not (steps := int(history.scored.sum())):
            raise InputError("The target has no values to train on.")
        lowest, highest = (float(np.nan_to_num(f.reduce(y, initial=0))) for f in (np.fmin, np.fmax))
        never_negative = lowest >= 0
        seasons = grid.seasons if season is None else (season,) * (season > 1)
        if grid.unit == "step" and season is None and not grid.pattern:
            seasons = diagnostics.seasons_in(diagnostics.autocorrelation(history), steps)
        log = preparation.log == "always"
        if preparation.log == "auto" and never_negative:
            log = diagnostics.wants_log(diagnostics.spread_and_level(history, (*seasons, 1)[0]))
        y = _transformed(history, log)
        sizes = ragged.means(np.abs(y), history.extents)
        typical = float(np.median(sizes[sizes > 0])) if (sizes > 0).any() else 1e-3
        whole = highest < _LARGEST_COUNT and not (y > np.floor(y)).any()
        vocabularies, moments = {}, {}
        by_series = {"y": np.nan_to_num(_moments(y, history.extents)).tolist()}
        for name in roles.future + roles.past + roles.static:
            column, extents = _column(history, name)
            if name in roles.categorical or isinstance(column, pd.Categorical):
                used = as_text(pd.Series(column).drop_duplicates())
                vocabularies[name] = _vocabulary(set(used))
                continue
            each = _moments(numbers_of(column, name), extents)
            moments[name] = _pooled(each)
            if preparation.zscore == "series" and name not in roles.static:
                by_series[name] = np.where(each[:, 1:] > 0, each, moments[name]).tolist()
        ends = history.first_ticks + history.lengths
        span = int(min(ends.max() - history.first_ticks.min(), 2 * history.lengths.max()))
        calendar = Calendar.choose(history, span, seasons, preparation)
        return cls(
            grid, roles, calendar.with_stored_holidays(history), seasons, history.names,
            vocabularies, moments, by_series, typical,
            whole and never_negative and typical < _SMALL_COUNTS and not log,
            never_negative, log, preparation.fill == "forward", _constants(history, moments),
            not history.is_part,
        )  # fmt: skip

    def with_leads(self, history: History) -> tuple["Preprocessor", tuple[Lead, ...]]:
        """The lead of each numeric past covariate. One that is skewed to the right is taken in
        logarithms, so that a new record is not far beyond all that a network has seen."""
        logged, moments, leads = {}, dict(self.moments), []
        for name in (name for name in self.covariates.past if name in moments):
            x = numbers_of(history.columns[name], name)
            usual = float(np.median(x[x > 0])) if (x > 0).any() and not (x < 0).any() else np.inf
            if moments[name][0] > _SKEWED * usual and name not in self.series_moments:
                logged[name] = _LOG_OFFSET * usual
                moments[name] = _pooled(_moments(np.log(x + logged[name]), history.extents))
            leads.append(find_lead(history, x, (*self.seasons, 1)[0]))
        return replace(self, logged=logged, moments=moments), tuple(leads)

    def refreshed(self, history: History) -> "Preprocessor":
        """For further training on ``history``, in which a constant covariate may now vary."""
        still = _constants(history, self.constants).items()
        return replace(self, constants=dict(still & self.constants.items()))

    def sizes(self, names: Sequence[str]) -> tuple[int, ...]:
        """The number of categories of each categorical column among ``names``."""
        return tuple(len(self.vocabularies[name]) for name in names if name in self.vocabularies)

    def unknown_labels(self, history: History) -> list[Note]:
        """A note for each covariate that has labels which training never saw, or that varies
        though it never did there."""
        notes = []
        for name, known in self.vocabularies.items():
            labels = as_text(pd.Series(_column(history, name)[0]).dropna().drop_duplicates())
            if len(unknown := np.array(labels)[positions(known, labels) < 0]):
                text = (
                    f"The model knows no effect of {listing(unknown, 5)} in {name!r}. It was "
                    f"trained on {listing(known)}."
                )
                notes.append(warning("unknown_labels", text, name))
        for name in (name for name in self.covariates.future if name in self.constants):
            if (np.abs(numbers_of(history.columns[name], name) - self.constants[name]) > 0).any():
                text = (
                    f"{name!r} was always {self.constants[name]:g} in training, so its other "
                    "values have no effect. Fit again once the history has some."
                )
                notes.append(warning("unknown_labels", text, name))
        return notes

    def transform(self, values: np.ndarray) -> np.ndarray:
        """Forecasts in the user's units, on the scale that the model is trained on."""
        return np.log1p(np.maximum(values, _ABOVE_MINUS_ONE)) if self.log else values

    def restore(self, values: Any) -> Any:
        """The inverse of ``transform``, for NumPy or JAX."""
        xp = values.__array_namespace__()
        return xp.expm1(xp.minimum(values, 70)) if self.log else values

    def encode(self, history: History, before: int, after: int, dated: bool = False) -> Panel:
        """The arrays for windows that reach ``before`` a series' start and ``after`` its end.

        With ``dated``, they include the hour of each time.
        """
        extents, roles = history.extents, self.covariates
        code = pd.Index(self.ids * self.by_id).get_indexer(pd.Index(history.names))
        y = _transformed(history, self.log)
        moments = np.array(self.series_moments["y"])[code]
        if (code < 0).any():
            moments[code < 0] = np.nan_to_num(_moments(y, extents))[code < 0]
        level = self._levels(y, extents)
        y = y.astype(np.float32)
        if self.fill:
            y = y[ragged.last_known(~np.isnan(y), extents)]
        observed = ~np.isnan(y)
        y[~observed] = 0
        static, static_codes = self._covariates(history, roles.static, code, len(history))
        ticks, anchors, calendar_offsets = reachable_times(history, before, after)
        calendar, hours = self.calendar.features(history.grid, ticks, anchors), np.zeros(0, "i4")
        if history.no_holidays_ahead and self.calendar.marks:
            ahead = (calendar_offsets + history.lengths)[:, None] + np.arange(after)
            calendar[ahead, -self.calendar.marks :] = 0
        if dated and history.grid.unit != "step":
            hours = hours_of(history.grid, ticks, anchors)
        past, past_codes = self._covariates(history, roles.past, code, len(y))
        future, future_codes = self._covariates(history, roles.future, code, len(y))
        offsets, lengths, extents = np.array([history.offsets, history.lengths, extents], np.int32)
        return Panel(
            y, observed, history.scored, level, past, past_codes, future, future_codes, calendar,
            offsets, lengths, extents, calendar_offsets, static,
            np.column_stack([code + 1, static_codes]).astype(np.int32), moments.astype(np.float32),
            hours,
        )  # fmt: skip

    def _levels(self, y: Float[np.ndarray, " rows"], sizes: ragged.Sizes) -> np.ndarray:
        """Running mean sizes, summed series by series so that small ones keep their digits."""
        level = np.full(len(y), self.typical, np.float32)

        def of_block(series: slice, rows: slice) -> None:
            seen = ~np.isnan(y[rows])
            size = np.where(seen, np.abs(y[rows], dtype=np.float32), 0).astype(float)
            for own in ragged.spans(sizes[series]):
                np.add.accumulate(size[own], out=size[own])
            count = np.append(0, np.cumsum(seen))
            count = count[:-1] - np.repeat(count[ragged.starts(sizes[series])], sizes[series])
            known, out = count[1:] > 0, level[rows][1:]
            np.divide(size[:-1], count[1:], where=known, out=out, casting="same_kind")

        ragged.in_blocks(of_block, sizes)
        level[level < 1e-30] = 0.01 * self.typical  # nothing but zeros so far
        return level

    def _covariates(
        self, history: History, names: Sequence[str], code: np.ndarray, rows: int
    ) -> tuple[Float[np.ndarray, "rows numeric"], Int[np.ndarray, "rows categorical"]]:
        labelled = [name for name in names if name in self.vocabularies]
        numeric = [name for name in names if name not in self.vocabularies]
        values = np.empty((rows, len(numeric)), np.float32)
        codes = np.empty((rows, len(labelled)), np.int32)
        for position, name in enumerate(labelled):
            codes[:, position] = self.codes(name, _column(history, name)[0])
            if len(self.vocabularies[name]) == 1 and name in history.columns:
                codes[:, position] = 1
        for position, name in enumerate(numeric):
            raw, extents = _column(history, name)
            number = numbers_of(raw, name)
            if np.isnan(number).any():
                number = number[ragged.last_known(~np.isnan(number), extents)]
            moments: Any = self.moments[name]
            if name in self.series_moments:
                moments = np.repeat(self.moments_of(name, code), extents, axis=0).T
            values[:, position] = self.standardised(name, number, *moments)
        return values, codes

    def moments_of(
        self, name: str, code: Int[np.ndarray, " series"]
    ) -> Float[np.ndarray, "series 2"]:
        """Of a numeric covariate, for the ids at these positions. -1 is an unknown one."""
        own = self.series_moments.get(name, [])
        return np.array([*own, self.moments[name]])[code if own else 0 * code]

    def standardised(self, name: str, number: Any, mean: Any, deviation: Any) -> Any:
        """A numeric covariate as a network reads it, with 0 for NaN. NumPy or JAX."""
        xp = number.__array_namespace__()
        missing = xp.isnan(number)
        # Nothing was learned about a constant, so it must move nothing.
        number = xp.where(missing | (name in self.constants), self.constants.get(name, 0), number)
        if name in self.logged:
            number = xp.log(xp.maximum(number, 0) + self.logged[name])
        return xp.where(missing, 0, xp.clip((number - mean) / deviation, -_FARTHEST, _FARTHEST))

    def codes(self, name: str, column: Column) -> Int[np.ndarray, " rows"]:
        """Each label's place in its vocabulary, from 1; 0 for an unknown one."""
        labels = pd.Categorical(column)
        known = positions(self.vocabularies[name], [*as_text(labels.categories), ""]) + 1
        return known[labels.codes]


def _vocabulary(labels: set[str]) -> list[str]:
    """Of 1 and 1.0, only the first. But 1.1 and 1.10 may well be two versions."""
    spellings = {label: usual_spelling(label) for label in labels}
    return sorted(a for a, b in spellings.items() if a == b or b not in labels or "." in b)


def _transformed(history: History, log: bool) -> Float[np.ndarray, " rows"]:
    if log:
        history.refuse(history.y < 0, "The log transform needs values of at least 0")
    return np.log1p(history.y) if log else history.y


def _column(history: History, name: str) -> tuple[Column, ragged.Sizes]:
    if name in history.columns:
        return history.columns[name], history.extents
    return as_column(history.labels[name]), np.ones(len(history), int)


def numbers_of(column: Column, name: str) -> Float[np.ndarray, " rows"]:
    raw = RawTable(pd.DataFrame({name: column}, copy=False), "step")
    return checked_numbers(raw, name, None).to_numpy()


def _constants(history: History, names: Iterable[str]) -> dict[str, float]:
    """The one value of each of these numeric covariates that has only one."""
    found = {}
    for name in names:
        number = numbers_of(_column(history, name)[0], name)
        low, high = (float(f.reduce(number, initial=np.nan)) for f in (np.fmin, np.fmax))
        if low == high:
            found[name] = low
    return found


def _moments(values: np.ndarray, sizes: ragged.Sizes) -> Float[np.ndarray, "series 2"]:
    def of_block(series: slice, rows: slice) -> Float[np.ndarray, "series 2"]:
        mean = ragged.means(values[rows], sizes[series])
        centred = values[rows] - np.repeat(mean, sizes[series])
        return np.stack([mean, np.sqrt(ragged.means(centred * centred, sizes[series]))], 1)

    return np.concatenate(ragged.in_blocks(of_block, sizes))


def _pooled(moments: Float[np.ndarray, "series 2"]) -> list[float]:
    means, deviations = moments[~np.isnan(moments[:, 0])].T
    if not len(means):
        return [0.0, 1.0]
    deviation = np.sqrt(means.var() + np.mean(deviations**2))
    return [float(means.mean()), float(deviation if deviation > 1e-9 * abs(means.mean()) else 1)]
