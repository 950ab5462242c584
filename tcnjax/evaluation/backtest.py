"""Forecasts of past windows beside what happened: their scores, tables and charts."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from tcnjax.cleaning.screen import Anomalies
from tcnjax.data import ragged
from tcnjax.data.history import History
from tcnjax.errors import InputError
from tcnjax.evaluation.blemishes import blemished_scores
from tcnjax.evaluation.comparing import report_data
from tcnjax.evaluation.scores import NAIVE, ScoredWindows
from tcnjax.forecast.frames import by_step
from tcnjax.forecast.result import Forecast
from tcnjax.forecast.scores import Scores
from tcnjax.hierarchy.levels import SERIES, Level, level_name
from tcnjax.hierarchy.tree import Tree
from tcnjax.methods.naive import seasonal_changes, seasonal_naive
from tcnjax.notes import Note
from tcnjax.pipeline.fitted import FittedModel
from tcnjax.uncertainty.levels import LEVELS
from tcnjax.uncertainty.marginals import Marginals

_MEDIAN = LEVELS.index(0.5)


@dataclass(frozen=True, eq=False, repr=False)
class Backtest:
    """Forecasts of past windows beside what happened, from ``backtest`` or ``evaluate``.

    Attributes:
        windows: A ``Forecast`` for each window, the earliest first.
        actuals: For each window, an array ``[series, step]``, with NaN where nothing is scored.
        notes: What was not scored, and whether the cutoffs differ.

    Example:
        >>> backtest.windows, backtest.actuals[0].shape
        ([Forecast(MLP, 6 series, horizon 7)], (6, 7))
    """

    windows: list[Forecast]
    actuals: list[Float[np.ndarray, "series horizon"]]
    notes: tuple[Note, ...]
    _fitted: FittedModel | None  # the latest fit; None for a table from elsewhere
    _history: History
    _season: int
    _quantiles: Sequence[float]
    _naive: list[Float[np.ndarray, "series horizon knots"]] | None = None  # of a level's sums
    _series: "Backtest | None" = None  # that they are the sums of

    def __repr__(self) -> str:
        return f"Backtest({len(self.windows)} windows)\n{self.metrics.round(4)}"

    @cached_property
    def forecasts(self) -> Any:
        """A frame of the scored rows. ``cutoff`` is the last time that the forecast saw.

        Example:
            >>> list(backtest.forecasts)[:6]
            ['unique_id', 'ds', 'cutoff', 'y', 'mean', 'q0.1']
        """
        frames = []
        for forecast, y in zip(self.windows, self.actuals, strict=True):
            frame, past = by_step(forecast, self._quantiles), forecast._history
            cutoffs = past.times_ahead(..., -1).repeat(forecast.horizon)
            frame.insert(past.keys.shape[1] + 1, "cutoff", cutoffs)
            frame.insert(past.keys.shape[1] + 2, "y", y.ravel())
            frames.append(frame[frame["y"].notna()])
        return self.windows[0]._kind.convert(pd.concat(frames, ignore_index=True))

    @cached_property
    def metrics(self) -> pd.DataFrame:
        """A frame of scores, with a row for the model and, given a past, for seasonal naive.

        Example:
            >>> print(*backtest.metrics)
            wql ql50 ql90 nd nrmse smape mase mae rmse coverage80 tail bias
        """
        rows = {scores.name: scores.summary() for scores in self._scores}
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis("model")

    @cached_property
    def by_window(self) -> pd.DataFrame:
        """A frame of scores with a row for each window. ``y`` and ``mean`` are sums.

        Example:
            >>> print(*backtest.by_window)
            first last values y mean wql naive_wql bias coverage80 loss_share
        """
        return self._rows.by_window(*self._scores)

    @cached_property
    def by_series(self) -> Any:
        """A frame of the same for each series, from the largest share of the loss down.

        Example:
            >>> print(*backtest.by_series)
            unique_id values y mean wql naive_wql bias coverage80 loss_share
        """
        return self.windows[0]._kind.convert(self._rows.by_series(*self._scores))

    @cached_property
    def blemished(self) -> pd.DataFrame:
        """A frame of what one wrong value costs: a last value of 0, or a recent one times 1,000.

        A fifth of the steady series get it, and are forecast again by the same fitted model.
        ``over_clean`` is their WQL over that without it; NaN if no series is steady.

        Example:
            >>> backtest.blemished.index.tolist(), list(backtest.blemished)
            (['last zero', 'spike'], ['forecasts', 'wql', 'over_clean'])
        """
        if (root := self._series or self)._fitted is None:
            raise InputError("A table of forecasts cannot be made again with a wrong value.")
        assert root._fitted is not None
        return blemished_scores(root._fitted, [w._history for w in root.windows], root.actuals)

    @cached_property
    def levels(self) -> pd.DataFrame:
        """A frame of scores with a row for each level of the hierarchy, and one for the series.

        Example:
            >>> backtest.levels.index.tolist(), list(backtest.levels)
            (['series'], ['series', 'wql', 'coverage80', 'naive_wql'])
        """
        rows = {}
        for name, one in self._by_level.items():
            own, *naive = (scores.grouped(np.zeros((1, 1), int)).iloc[0] for scores in one._scores)
            rival = naive[0]["wql"] if naive else np.nan
            rows[name] = (len(one._history), own["wql"], own["coverage80"], rival)
        columns = ["series", "wql", "coverage80", "naive_wql"]
        return pd.DataFrame.from_dict(rows, "index", columns=columns).rename_axis("level")

    def by(self, columns: Sequence[str] | str) -> "Backtest":
        """Score the sums of one level of the hierarchy.

        Where a series has no value to score, it is left out of both the sum and its forecast.

        Args:
            columns: As for ``Forecast.by``.

        Returns:
            A ``Backtest`` of those sums.

        Raises:
            InputError: There is no hierarchy, or a column is not in it.

        Example:
            >>> summing = tj.Forecaster(horizon=7, hierarchy=[], training=tj.Training(steps=0))
            >>> summing.backtest(sales[["unique_id", "ds", "y"]]).by([]).windows
            [Forecast(ForkTCN, 1 series, horizon 7)]
        """
        root = self._series or self
        if (chosen := root._history.covariates.level(columns)) is None:
            return root
        windows, actuals, naive = [], [], []
        points = root._scores[1].marginals.knots[..., _MEDIAN]
        spans = ragged.spans(np.array([len(y) for y in root.actuals]))
        for forecast, y, rows in zip(root._counted, root.actuals, spans, strict=True):
            windows.append(forecast.by(chosen))
            matrix, seen = Level.of(forecast._history, chosen).matrix, ~np.isnan(y)
            actuals.append(np.where(matrix @ seen > 0, matrix @ np.nan_to_num(y), np.nan))
            knots = seasonal_naive(windows[-1]._history, self._season, forecast.horizon)
            middle = matrix @ (points[rows] * seen) - knots[..., _MEDIAN]
            naive.append(knots + middle[..., None])
        history = root._tree.history_of(Level.of(root._history, chosen))
        sums: Any = {"_history": history, "_naive": naive, "_series": root}
        return replace(self, windows=windows, actuals=actuals, **sums)

    def plot(self, ids: Sequence[Any] | None = None, *, history: int | None = None) -> Any:
        """Draw fan charts of the last window, with what happened.

        Args:
            ids: The series to draw. Default: six, from large to small.
            history: Steps of history to show. Default: three horizons, and at least 30.

        Returns:
            A Matplotlib figure.

        Raises:
            InputError: An id is unknown.

        Example:
            >>> backtest.plot(["item_0"]).savefig("backtest.png")
        """
        from tcnjax.charts.forecasts import fan_charts

        last, y = self.windows[-1], self.actuals[-1]
        past = last._history
        return fan_charts(past, last._quantiles, past.find(ids), y, history, last._set_aside)

    def plot_calibration(self) -> Any:
        """Plot the share of values that fell below each quantile against its level.

        Returns:
            A Matplotlib figure.

        Example:
            >>> backtest.plot_calibration().savefig("calibration.png")
        """
        from tcnjax.evaluation.charts import calibration_curves

        return calibration_curves(self._scores)

    def plot_errors(self) -> Any:
        """Plot the WQL at each step of the horizon.

        Returns:
            A Matplotlib figure.

        Example:
            >>> backtest.plot_errors().savefig("errors.png")
        """
        from tcnjax.evaluation.charts import errors_by_step

        return errors_by_step(self._scores)

    def report(self, path: str | PathLike[str], *others: "Backtest") -> None:
        """Write the scores and the charts as one HTML page that needs no other file.

        Args:
            path: The file.
            *others: Backtests to compare with: of other models on the same windows, or from
                ``evaluate``. All are scored on the values that each has a forecast of.

        Raises:
            InputError: The backtests differ in their data, or the file cannot be written.

        Example:
            >>> backtest.report("report.html")
        """
        from tcnjax.evaluation.report import write_report

        write_report(Path(path).expanduser(), report_data(self, others))

    @cached_property
    def _tree(self) -> Tree:
        return Tree(self._history, self.windows[0].horizon, self._season)

    @cached_property
    def _counted(self) -> list[Forecast]:
        """The windows' forecasts, whose sums are of the scored cells alone."""
        return [
            replace(w, _levels=w._levels and w._levels.counting(~np.isnan(y)))
            for w, y in zip(self.windows, self.actuals, strict=True)
        ]

    @cached_property
    def _by_level(self) -> dict[str, "Backtest"]:
        root = self._series or self
        roles = root._history.covariates
        levels = () if roles.hierarchy is None else roles.levels
        return {**{level_name(level): root.by(level) for level in levels}, SERIES: root}

    @cached_property
    def _scores(self) -> list[Scores]:
        """The model's, and those of seasonal naive unless no series has a past."""
        season, first = self._season, self.windows[0]
        pasts, own = [w._history for w in self.windows], [w._marginals for w in self.windows]
        scales = np.concatenate(
            [ragged.means(np.abs(seasonal_changes(h, season)), h.extents) for h in pasts]
        )
        model, y = Marginals.joined(own), np.concatenate(self.actuals)
        mean, point = np.concatenate([w._mean for w in self.windows]), self._is_point
        scores = Scores(first.name, model, mean, y, scales, point)
        if not any(past.lengths.any() for past in pasts):
            return [scores]
        knots = self._naive or [seasonal_naive(h, season, first.horizon) for h in pasts]
        naive = Marginals(np.concatenate(knots), model.floor)
        rival = f"{NAIVE} baseline" if first.name == NAIVE else NAIVE
        return [scores, Scores(rival, naive, naive.mean(), y, scales)]

    @property
    def _is_point(self) -> bool:
        return self._fitted is None and len(self._quantiles) < 2

    @cached_property
    def _rows(self) -> ScoredWindows:
        pasts = [window._history for window in self.windows]
        names = pd.Index([name for past in pasts for name in past.names])
        series = self._history.positions(names)
        lengths = np.concatenate([past.lengths for past in pasts])
        return ScoredWindows(
            self._history, series, lengths, ragged.ranges(np.array([*map(len, pasts)]))[0]
        )

    def _anomalies(self) -> pd.DataFrame:
        table = (self._series or self)._history
        found = self._fitted.cleaned(table).anomalies if self._fitted else Anomalies.none()
        return found.to_frame(table)
