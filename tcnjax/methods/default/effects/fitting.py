"""Learning what a table's series share: the effects of the calendar and of future covariates.

One window of one series is too little to measure Christmas or a price cut. So the logarithms of
many series, over many years, are regressed together. Each series then gets slopes of its own,
shrunk toward the common ones. ``applying.py`` applies the result.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy
from jaxtyping import Bool, Float, Int

from tcnjax.core.windows import windows_at
from tcnjax.data.panel import Panel, bucket
from tcnjax.data.slopes import pooled_slopes
from tcnjax.layers.batch import Spec
from tcnjax.methods.default.averages import moving_average
from tcnjax.methods.default.cycles import folded
from tcnjax.methods.default.effects import dates
from tcnjax.methods.default.effects.applying import date_features
from tcnjax.methods.default.forecasting import only_inputs, prior_inputs
from tcnjax.methods.default.network import Weights
from tcnjax.times.grid import DAY, Grid

Values = Float[np.ndarray, "steps series"]
Columns = Float[np.ndarray, "steps columns series"]
Seen = Bool[np.ndarray, "steps series"]

_MAX_SAMPLE_VALUES = 4_000_000
_MOST_STEPS = 100_000
_MOST_COVARIATES = 64
_FEWEST_SERIES = 4
_HALF_SHAPE = 30
_YEARS_AHEAD = 4
_ANGLES = np.outer(np.arange(24), [1, 2, 3, 4]) * 2 * np.pi / 24


class Sample(NamedTuple):
    """The latest steps of some series that are never negative. Time is the first axis."""

    y: Values
    seen: Seen
    held: Seen  # for validation
    covariates: Columns
    hours: Int[np.ndarray, "steps series"]
    ids: Int[np.ndarray, " series"]


class _Pace(NamedTuple):
    """How a grid's steps lie in the calendar."""

    days_each: int  # in a row of the curves; 0 if there can be none
    year: float  # in steps
    week: int = 1  # in steps, if they are days or shorter

    @classmethod
    def of(cls, grid: Grid) -> "_Pace":
        if grid.unit == "clock" and DAY % grid.count == 0:
            return cls(1, 365.25 * DAY / grid.count, 7 * DAY // grid.count)
        if grid.unit == "month" and grid.count in (1, 2, 3, 4, 6):
            return cls(28, 12 / grid.count)
        paces = {
            ("day", 1): (1, 365.25, 7),
            ("business", 1): (1, 261, 5),
            ("day", 7): (7, 52.18, 1),
        }
        return cls(*paces.get((grid.unit, grid.count), (0, 52, 1)))


def draw_sample(panel: Panel, spec: Spec, grid: Grid, ends: Int[np.ndarray, " series"]) -> Sample:
    """Up to nine years of series. The steps from ``ends`` on are marked as held."""
    longest, pace = panel.lengths.max(), _Pace.of(grid)
    columns = 8 + spec.drivers + min(sum(spec.future_sizes), _MOST_COVARIATES) + 8 * (pace.week > 7)
    steps = int(min(longest, max(9 * pace.year, 300), _MOST_STEPS))
    count = max(_MAX_SAMPLE_VALUES // (steps * columns), _FEWEST_SERIES)
    series = np.random.default_rng(0).permutation(np.flatnonzero(panel.lengths))[:count]
    # Windows may reach further back than the calendar does; those steps are never seen.
    panel = only_inputs(panel, spec)
    padded = panel._replace(
        calendar=np.pad(panel.calendar, ((steps, 0), (0, 0))),
        calendar_offsets=panel.calendar_offsets + steps,
        hours=np.pad(panel.hours, (steps, len(panel.calendar) - len(panel.hours))),
    )
    whole = replace(spec, context=steps, origins=1, horizon=1, lookahead=0)
    batch = windows_at(padded, whole, series, panel.lengths[series], series.astype(np.uint32))
    y, seen, covariates = prior_inputs(batch)
    held = np.arange(-steps, 0) >= (ends - panel.lengths)[series, None]
    kept = (y >= 0).all(1) & ((y > 0) & seen).any(1)
    covariates, hours = covariates[:, :steps, :_MOST_COVARIATES], np.asarray(batch.hours)[:, :steps]
    parts = (y * seen, seen, held, covariates, hours, np.asarray(batch.static_codes)[:, 0])
    return Sample(*(np.moveaxis(part[kept], 0, -1).copy() for part in parts))


def fit_shared(sample: Sample, seen: Seen, spec: Spec, grid: Grid) -> Weights:
    """The weights named ``shared``, from the steps ``seen``; none if nothing can be learned."""
    pace = _Pace.of(grid)
    season = pace.week if len(seen) > 3 * pace.week else 1
    span = 4 * season if season > 1 else max(round(min(pace.year, 52)), 12)
    # Out of its season an item says nothing of a date, and the season's edges are no special days.
    seen = seen & (scipy.ndimage.grey_closing(sample.y * seen, (span + 1, 1)) > 0)
    if seen.sum() < 100:
        return {}
    size = np.maximum((sample.y * seen).sum(0) / np.maximum(seen.sum(0), 1), 1e-30)
    logs = np.log(sample.y / size + 0.05 + 0.3 * spec.counts / np.maximum(size, 1e-3)) * seen
    fit = _Fit(seen, season, span)
    covariates = sample.covariates[:, : None if len(size) >= _FEWEST_SERIES else 0]
    logs = logs.astype(np.float32)
    common = fit.common_slopes(covariates, logs)
    inside = covariates.swapaxes(1, 2)[seen]
    effect, every = _times(covariates, common), sample.covariates
    if not len(common):  # few series share no slopes, but a heat wave is still no special day
        bent = np.concatenate([every, np.abs(every), np.maximum(every - 1, 0)], 1)
        effect = _times(bent, fit.common_slopes(bent, logs))
    weights, fixed = fit.curves(logs - effect, sample.hours, pace)
    weights["shared.range"] = np.stack([inside.min(0), inside.max(0)])
    if "shared.curves" in weights:
        by_date = date_features(weights, sample.hours).swapaxes(1, 2)
        covariates = np.concatenate([covariates, by_date], 1)
        common = np.concatenate([common, np.arange(by_date.shape[1]) < fixed])
    elif not len(common):
        return {}
    free = np.arange(len(common)) >= inside.shape[1] + fixed
    common, own = fit.slopes(covariates, logs, common, free, sample.hours // 24, pace)
    weights["shared.slopes"] = np.tile(common, (spec.static_sizes[0] + 1, 1))
    weights["shared.slopes"][sample.ids] += own * (sample.ids > 0)[:, None]
    weights["shared.steps"] = np.array(seen.any(1).sum())
    return {name: np.nan_to_num(array).astype(np.float32) for name, array in weights.items()}


def _times(columns: Columns, slopes: Float[np.ndarray, " columns"]) -> Values:
    return slopes.astype(np.float32) @ columns


class _Fit(NamedTuple):
    """Regressions of what is left of each series without its level and its weekly pattern."""

    seen: Seen
    season: int
    span: int  # of the moving average that gives the level

    def rest(self, x: Values | Columns, **changes: int) -> np.ndarray:
        _, season, span = self._replace(**changes)  # type: ignore[arg-type]
        seen = (self.seen[:, None] if x.ndim == 3 else self.seen).astype(np.float32)
        rest = (x - moving_average(x, seen, span)) * seen
        if season > 1:
            rest, mask = folded(rest, season), folded(seen, season)
            rest = (rest - rest.sum(0) / (mask.sum(0) + 1e-3)) * mask
        return rest.reshape(-1, *x.shape[1:])[-len(x) :]

    def variance(self, rest: Values) -> Float[np.ndarray, " series"]:
        return (rest**2).sum(0) / np.maximum(self.seen.sum(0), 1).astype(np.float32) + 1e-8

    def precision(self, rest: Values) -> Values:
        """A weight for each value. Calm series count for more, within a limit."""
        variance = self.variance(rest)
        return self.seen / (variance + np.median(variance[self.seen.any(0)]) / 2)

    def common_slopes(self, covariates: Columns, logs: Values) -> Float[np.ndarray, " columns"]:
        """One slope for each covariate, for all series."""
        if not covariates.shape[1]:
            return np.zeros(0)
        span = self.span if self.season > 1 else max(self.span // 2, 13)
        x, y = self.rest(covariates, span=span), self.rest(logs, span=span)
        blocks = np.arange(len(y))[::-1, None] // (2 * self.season)
        return self.pooled(x, y, self.precision(y), np.broadcast_to(blocks, y.shape))

    def pooled(
        self, x: Columns, y: Values, precision: Values, times: Int[np.ndarray, "steps series"]
    ) -> Float[np.ndarray, " columns"]:
        return pooled_slopes(
            *(v[self.seen] for v in (x.swapaxes(1, 2), y, precision, times))
        ).shrunk()

    def curves(self, logs: Values, hours: np.ndarray, pace: _Pace) -> tuple[Weights, int]:
        """The curves of the calendar, and how many, from the first, are effects as they stand.

        The others are only columns, whose slopes have yet to be found.
        """
        seen, each = self.seen, max(pace.days_each, 1)
        rows = hours // 24 // each
        first, known = rows[seen].min(), np.ptp(rows[seen]) + 1
        if not pace.days_each or known > 200 * 365 // each:
            return {}, 0
        rows = np.where(seen, rows - first, 0)
        days = each * (first + np.arange(bucket(known + _YEARS_AHEAD * 365 // each), dtype="i8"))

        def mean(x: Values, **changes: int) -> pd.Series:
            rest = self.rest(x, **changes)
            weights = self.precision(rest)
            total, count = (
                np.bincount(rows[seen], v[seen], len(days)) for v in (rest * weights, weights)
            )
            return pd.Series(total / np.where(count > 0, count, np.nan))

        curves, waves, special = [], np.zeros((24, 0)), False
        if self.season > 1 and known > 100:
            daily = mean(logs)
            weekdays = (mean(logs, season=1) - daily).groupby(days % 7).transform("mean").fillna(0)
            residual = (daily - daily.rolling(29, 1, center=True).median()).to_numpy()
            if special := known > (730 if pace.week > 7 else 300):
                curves.append(dates.special_days(residual, weekdays.to_numpy(), days))
                waves = np.hstack([np.sin(_ANGLES), np.cos(_ANGLES)]) if pace.week > 7 else waves
            curves.append(dates.days_of_the_month(residual - sum(curves), days))
        series = seen.any(0).sum()
        # Months have few phases and many years, so a series' own shape is better than the table's.
        if each < 28 and pace.week <= 7 and known * each > 370 and series >= _FEWEST_SERIES:
            rest = logs - sum(curve[rows] for curve in curves)
            shape = mean(rest.astype(np.float32), span=52 * pace.week)
            if each == 1:
                shape = shape.rolling(13, 1, True, "triang").mean().where(shape.notna())
            curve = dates.shape_of_the_year(shape.to_numpy(), 365.25 / each)
            curves.append(curve * series / (series + _HALF_SHAPE))
        fixed = len(curves)
        if each == 28 and known > 26:
            curves += list(dates.trading_days(days, round(12 / pace.year)).T)
        if not curves:
            return {}, 0
        found = {"curves": np.stack(curves, 1), "waves": waves, "rows": np.array([first, each])}
        if special:  # which of `date_features` they are
            found["special"] = np.r_[1, np.zeros(len(curves) - 1), np.ones(waves.shape[1])]
        return {f"shared.{name}": x.astype(np.float32) for name, x in found.items()}, fixed

    def slopes(
        self,
        columns: Columns,
        logs: Values,
        common: Float[np.ndarray, " columns"],
        free: Bool[np.ndarray, " columns"],
        days: Int[np.ndarray, "steps series"],
        pace: _Pace,
    ) -> tuple[Float[np.ndarray, " columns"], Float[np.ndarray, "series columns"]]:
        """Fill in the ``free`` ones of the ``common`` slopes, and find how each series differs."""
        fit, seen = self._replace(span=182) if 1 < pace.week <= 7 else self, self.seen
        if pace.days_each == 28 and len(seen) > 2 * pace.year:
            fit = self._replace(season=round(pace.year), span=round(pace.year))
        x, y = fit.rest(columns), fit.rest(logs - _times(columns, common))
        variance = fit.variance(y)
        memory = np.clip((y[1:] * y[:-1]).sum(0) / np.maximum(seen.sum(0), 1) / variance, 0, 0.9)
        noise = variance * ((1 + memory) / (1 - memory) if pace.week > 1 else 1)
        weights = seen / noise / np.maximum(y * y / (9 * variance), 1)
        weighted = x * weights.astype(np.float32)[:, None]
        gram = (weighted.T.copy() @ x.transpose(2, 0, 1).copy()).astype(float)
        cross, whole = (weighted * y[:, None]).sum(0, float).T, gram.sum(0)
        whole += np.diag(1e-3 * np.diag(whole) + 1)
        if free.any():
            common = common.copy()
            common[free] = self.pooled(x[:, free], y, weights, days)
        cross -= gram @ np.linalg.solve(whole, cross.sum(0))
        diagonal = np.einsum("sii->si", gram) + 1e-12
        excess = np.minimum(cross**2 / diagonal, 50) - 1.3 * (diagonal > 1e-6)
        # Between series. A column that hardly varies says nothing, however well its noise fits.
        spread = 0.4 * np.maximum(excess.sum(0), 0) / (diagonal.sum(0) + len(gram)) + 1e-12
        return common, np.linalg.solve(gram + np.diag(1 / spread), cross[..., None])[..., 0]
